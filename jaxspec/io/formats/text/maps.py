"""Maps in text: rows of pixels, ESRI's ASCII grids, and lists of x, y and z."""

import itertools
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxspec.intake.fill import equals_fill
from jaxspec.intake.labelled import Coordinate, Labelled, direction_of
from jaxspec.intake.projections import Placement, system_of, unit_of_system, unknown_system
from jaxspec.io.formats.image import Image, from_labelled, in_memory
from jaxspec.io.formats.text.cells import Decimal
from jaxspec.io.formats.text.dialect import read_lines
from jaxspec.io.formats.text.reading import table_in
from jaxspec.io.formats.text.table import Table
from jaxspec.runtime.arrays import check_choice
from jaxspec.runtime.notes import note, option

_GRID_CARDS = {
    "ncols",
    "nrows",
    "xllcorner",
    "yllcorner",
    "xllcenter",
    "yllcenter",
    "cellsize",
    "dx",
    "dy",
    "nodata_value",
}
_LEAST_LISTED = 0.2  # a list that has a smaller fraction of its grid's points is one of scattered points


def _assumed_unit(path: Path, y: np.ndarray, x: np.ndarray) -> tuple[str, str]:
    """The unit of an ASCII grid without a .prj file, and what to say of that. It is empty if it is in doubt."""
    step = x[1] - x[0]
    override = option("spacing=", "--pixel")
    remark = f"no .prj file gives the unit of {path.name}, "
    is_local = max(abs(x[0]), abs(y[-1])) <= step and step >= 0.1  # it begins at 0, and has cells that suit metres
    if np.abs(y).max() > 90 or np.abs(x).max() > 360 or is_local:
        return "m", f"{remark}so metres are assumed; {override} changes that."
    if step < 0.1:
        return "deg", f"{remark}so degrees of latitude and longitude are assumed; {override} changes that."
    return "", f"{remark}and it may be metres or degrees; add that file, or give the pixel size with {override}."


def _ascii_grid(lines: Sequence[str], path: Path) -> Labelled | None:
    rows = (line.replace(",", ".").split() for line in lines)
    header = list(itertools.takewhile(lambda words: not words or words[0].lower() in _GRID_CARDS, rows))
    spelled = {words[0].lower(): words[-1] for words in header if words}
    if not {"ncols", "nrows"} <= set(spelled):
        return None
    try:
        cards = {name: float(value) for name, value in spelled.items()}
        shape = int(cards["nrows"]), int(cards["ncols"])
        with warnings.catch_warnings(action="error"):
            pixels = np.fromstring(" ".join(lines[len(header) :]).replace(",", "."), sep=" ").reshape(shape)
    except (ValueError, DeprecationWarning):
        raise ValueError(
            f"{path} does not hold the {spelled['nrows']} by {spelled['ncols']} numbers that its header declares; "
            "fetch or write it again."
        ) from None
    pixels[equals_fill(pixels, cards.get("nodata_value", np.nan))] = np.nan
    coordinates = []
    for letter, size in zip("yx", shape, strict=True):
        step = cards.get("cellsize", cards.get(f"d{letter}", np.nan))
        first = cards.get(f"{letter}llcenter", cards.get(f"{letter}llcorner", 0) + step / 2)
        coordinates.append(first + step * np.arange(size))
    y = coordinates[0][::-1]  # the rows run from north to south
    x = coordinates[1]
    if min(shape) < 2 or np.isnan([y[0], x[0]]).any():
        return Labelled(pixels, ("y", "x"), (None, None))
    declaration = path.with_suffix(".prj")
    system = system_of(" ".join(read_lines(declaration))) if declaration.is_file() else None
    if system:
        unit, factor = unit_of_system(system)
        assumption = ""
        down = Coordinate("y", factor * y, unit, placement=Placement(system, (0, 1 / factor)))
        across = Coordinate("x", factor * x, unit, placement=Placement(system, (1 / factor, 0)))
    else:
        unit, assumption = (
            ("", unknown_system(declaration.name)) if declaration.is_file() else _assumed_unit(path, y, x)
        )
        down = Coordinate("y", y, unit)
        across = Coordinate("x", x, unit)
    if unit == "deg":
        down = down._replace(direction="latitude")
        across = across._replace(direction="longitude")
    return Labelled(pixels, ("y", "x"), (down, across), assumption=assumption, doubt="" if unit else assumption)


def _listed_grid(table: Table) -> Labelled | None:
    """Three columns of numbers, of which two are the coordinates of a grid. They come first, unless they are named."""
    columns = table.numeric_columns
    if len(columns) != 3:
        return None
    names, units = zip(*(_name_and_unit(name) for name in table.names or [""] * table.width), strict=True)
    *axes, height = sorted(columns, key=lambda n: not (names[n].lower() in ("x", "y") or direction_of(names[n])))
    places = {column: table.peek(column) for column in axes}
    # The one that is named y or a latitude goes down the map, or else the one that changes less often.
    order = sorted(
        axes,
        key=lambda n: (
            names[n].lower() != "y" and direction_of(names[n]) != "latitude",
            np.count_nonzero(np.diff(places[n])),
            -n,
        ),
    )
    (y, down_rows), (x, across_rows) = (np.unique(places[column], return_inverse=True) for column in order)
    is_grid = min(len(y), len(x)) > 2 and len(np.unique(down_rows * len(x) + across_rows)) == table.length
    if not is_grid or table.length < max(_LEAST_LISTED * len(y) * len(x), 2 * max(len(y), len(x))):
        return None
    pixels = np.full((len(y), len(x)), np.nan)
    pixels[down_rows, across_rows] = table.samples(height)
    down, across = (
        Coordinate(names[column] or letter, values, units[column], direction_of(names[column], units[column]))
        for column, letter, values in zip(order, "yx", (y, x), strict=True)
    )
    return Labelled(pixels, (down.name, across.name), (down, across), units[height])


def _name_and_unit(title: str) -> tuple[str, str]:
    name, _, unit = title.replace("[", "(").partition("(")
    return name.strip(), unit.strip(")] ")


def _is_axis(values: np.ndarray, beside: np.ndarray) -> bool:
    """Whether a row or a column holds coordinates: it rises or falls evenly, and the data beside it do not."""

    def is_even(steps: np.ndarray) -> bool:
        return len(steps) > 3 and bool(np.all(np.abs(steps - steps.mean()) < 0.02 * np.abs(steps.mean())))

    with np.errstate(invalid="ignore"):
        return is_even(np.diff(values)) and not is_even(np.diff(beside))


def _rows_of_pixels(table: Table, path: Path) -> np.ndarray:
    """The pixels, without a header row of coordinates and an index column."""
    if inner := [n for n in table.labels if n > 0 and np.isnan(table.peek(n)).all()]:
        raise ValueError(f"column {inner[0] + 1} of {path} holds text; a map is a table of numbers alone.")
    if table.width <= 4 and table.length > 4 * table.width > 4:
        raise ValueError(
            f"{path} is a list in {table.width} columns, and neither rows of pixels nor x, y and z on a grid; for a "
            "series use jaxspec psd."
        )
    pixels = np.transpose([table.peek(n) for n in range(table.width)])
    has_labels = 0 in table.labels
    table.note_text(range(has_labels, table.width))
    if min(pixels.shape) < 3:
        return pixels[:, has_labels:]
    if _is_axis(pixels[0, 1:], pixels[1, 1:]):
        note(f"{table.place(0)} of {path} counts evenly, and is taken as a header. For pixels, save the map as .npy.")
        pixels = pixels[1:]
    if has_labels or _is_axis(pixels[:, 0], pixels[:, 1]):
        note(f"the first column of {path} is taken as an index. For pixels, save the map as .npy.")
        pixels = pixels[:, 1:]
    return pixels


def open_table(table: Table, path: Path) -> Image:
    listed = _listed_grid(table)
    return in_memory(path, _rows_of_pixels(table, path)) if listed is None else from_labelled(path, listed)


def open_text(path: Path, decimal: Decimal | None) -> Image:
    check_choice(decimal, "decimal", (None, "point", "comma"))
    lines = read_lines(path)
    grid = _ascii_grid(lines, path)
    return open_table(table_in(lines, path, decimal), path) if grid is None else from_labelled(path, grid)
