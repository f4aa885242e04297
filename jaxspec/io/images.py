"""Opening an image of any format: FITS, NumPy or text."""

import contextlib
import dataclasses
import math
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxspec.io.files import PathLike, check_input, reading
from jaxspec.io.fits import open_fits, unpacked
from jaxspec.io.image import Extension, Image, Part, check_size, choose_extension
from jaxspec.io.netcdf import open_netcdf
from jaxspec.io.roles import Role, role_of, stokes_in
from jaxspec.io.text import TextTable, read_table
from jaxspec.io.text.cells import Decimal
from jaxspec.runtime.limits import check_memory
from jaxspec.runtime.notes import note


def _in_memory(path: Path, array: np.ndarray) -> Image:
    array = array.squeeze()
    return Image(path, array.shape, array.__getitem__)


def _open_npz(path: Path, part: Part, roles: Sequence[Role]) -> Image:
    with reading(path), zipfile.ZipFile(path) as archive:
        shapes = {}
        for member in archive.namelist():
            with archive.open(member) as file:
                is_first_version = np.lib.format.read_magic(file) == (1, 0)
                read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
                shapes[member.removesuffix(".npy")] = read(file)[0]
    arrays = [Extension(name, name, role_of(name), stokes_in(name)) for name in shapes]
    maps = [entry for entry in arrays if len(shapes[entry.name]) >= min(2, max(map(len, shapes.values())))]
    fitting = [entry for entry in maps if entry.role in roles] or maps
    is_polarized = {"Q", "U"} <= {entry.stokes for entry in fitting}
    if not arrays or (part is None and len(fitting) != 1 and not is_polarized):
        raise ValueError(
            f"{path} holds the arrays {', '.join(shapes) or '(none)'}; choose one with --hdu or --mask-hdu (hdu=)."
        )
    chosen = choose_extension(maps if part is None else arrays, part, roles, path)
    check_size(shapes[chosen.name], path)
    check_memory(f"Reading {path}", 8.0 * math.prod(shapes[chosen.name]), "store it as .npy or FITS, and use --patch")
    with reading(path), np.load(path, allow_pickle=False) as stored:
        image = _in_memory(path, stored[chosen.name])
    stokes = chosen.stokes if len(image.shape) == 2 and is_polarized else ""
    return dataclasses.replace(image, stokes=stokes, extension=chosen, extensions=tuple(maps))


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


def kind_of(path: Path) -> str:
    """`"fits"`, `"npy"`, `"npz"`, `"netcdf"` or `"text"`, judged by the first bytes."""
    with reading(path), unpacked(path) as file:
        start = file.read(9)
    marks = {b"SIMPLE": "fits", b"\x93NUMPY": "npy", b"PK": "npz", b"\x89HDF": "netcdf"}
    marks |= {b"CDF" + bytes([version]): "netcdf" for version in (1, 2, 5)}
    by_name = "fits" if ".fit" in path.name.lower() and not start.isascii() else "text"
    return next((kind for mark, kind in marks.items() if start.startswith(mark)), by_name)


@contextlib.contextmanager
def open_image(
    path: PathLike, part: Part = None, *, roles: Sequence[Role] = ("data",), decimal: Decimal | None = None
) -> Iterator[Image]:
    """`part` is a FITS extension's number or name, or the name of an array in an `.npz` file.

    Without it, the first image in one of the `roles` is taken.
    """
    path = check_input(path)
    kind = kind_of(path)
    with contextlib.ExitStack() as stack:
        if kind == "fits":
            image = open_fits(path, part, roles, stack)
        elif kind == "netcdf":
            image = open_netcdf(path, part, roles, stack)
        elif kind == "npz":
            image = _open_npz(path, part, roles)
        elif kind == "npy":
            with reading(path):
                image = _in_memory(path, np.load(path, mmap_mode="r", allow_pickle=False))
        else:
            image = _in_memory(path, _text_pixels(read_table(path, decimal), path))
        check_size(image.shape, path)
        yield image


def note_other_images(image: Image, option: str = "--hdu (hdu=)") -> None:
    if len(image.extensions) > 1:
        note(f"{image.path.name} holds {len(image.extensions)} images; {image.label} is read. Choose with {option}.")
