"""Maps in text files, with one row of pixels on each line."""

from pathlib import Path

import numpy as np

from jaxspec.io.formats.image import Image, in_memory
from jaxspec.io.formats.text import TextTable, read_table
from jaxspec.io.formats.text.cells import Decimal
from jaxspec.runtime.notes import note


def _is_axis(values: np.ndarray, beside: np.ndarray) -> bool:
    """Whether a row or a column holds coordinates: it rises or falls evenly, and the data beside it do not."""

    def is_even(steps: np.ndarray) -> bool:
        return len(steps) > 3 and bool(np.all(np.abs(steps - steps.mean()) < 0.02 * np.abs(steps.mean())))

    return is_even(np.diff(values)) and not is_even(np.diff(beside))


def _text_pixels(table: TextTable, path: Path) -> np.ndarray:
    """The pixels, without a header row of coordinates and an index column."""
    pixels = table.values
    if inner := set(table.labels) - {0}:
        raise ValueError(f"column {min(inner) + 1} of {path} holds text; a map is a table of numbers alone.")
    if pixels.shape[1] <= 4 and len(pixels) > 4 * pixels.shape[1] > 4:
        raise ValueError(
            f"{path} is a list in {pixels.shape[1]} columns, not rows of pixels; for a series use jaxspec psd."
        )
    if min(pixels.shape) < 3:
        return pixels[:, len(table.labels) :]
    if _is_axis(pixels[0, 1:], pixels[1, 1:]):
        note(f"{table.place(0)} of {path} counts evenly, and is taken as a header. For pixels, save the map as .npy.")
        pixels = pixels[1:]
    if 0 in table.labels or _is_axis(pixels[:, 0], pixels[:, 1]):
        note(f"the first column of {path} is taken as an index. For pixels, save the map as .npy.")
        pixels = pixels[:, 1:]
    return pixels


def open_text(path: Path, decimal: Decimal | None) -> Image:
    return in_memory(path, _text_pixels(read_table(path, decimal), path))
