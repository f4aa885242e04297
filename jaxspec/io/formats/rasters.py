"""Maps in GeoTIFF and the other rasters of GDAL, through rasterio."""

import contextlib
import logging
import logging.handlers
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxspec.intake.labelled import Coordinate, Labelled, direction_of
from jaxspec.intake.lazy import LazyArray, Slices
from jaxspec.intake.projections import Placement, system_of, unit_of_system
from jaxspec.intake.wcs import check_shear
from jaxspec.io.files import reading
from jaxspec.io.formats.image import Image, from_labelled, quiet
from jaxspec.io.formats.kinds import plain_copy, require
from jaxspec.runtime.notes import note

if TYPE_CHECKING:
    from rasterio import DatasetReader

# Only formats that hold their own pixels. Others, such as VRT, can point to any file or address.
_DRIVERS = ["GTiff", "JP2OpenJPEG", "PNG", "JPEG", "HFA", "GSAG", "GSBG", "GS7BG", "SRTMHGT", "EHdr", "ENVI"]


@contextlib.contextmanager
def _strictly() -> Iterator[None]:
    """GDAL only logs a tag that is cut off, and goes on without the scale or the projection that it held."""
    log = logging.getLogger("rasterio")
    kept = logging.handlers.BufferingHandler(1000)
    log.addHandler(kept)
    try:
        yield
    finally:
        log.removeHandler(kept)
    if failures := [record.getMessage() for record in kept.buffer if "IO error" in record.getMessage()]:
        raise ValueError(failures[0].rpartition(":")[2])


def _coordinates(raster: "DatasetReader") -> tuple[Coordinate | None, Coordinate | None]:
    """Those of the pixels' centres. In a rotated raster they are distances along its own axes."""
    transform = raster.transform
    if transform.is_identity:
        return None, None
    system = system_of(raster.crs.to_wkt()) if raster.crs else None
    unit, size = unit_of_system(system) if system else ("", 1.0)
    is_rotated = bool(transform.b or transform.d)
    if is_rotated and unit == "deg":
        return None, None
    down, across = np.array([[transform.b, transform.e], [transform.a, transform.d]])
    if not (system and system.is_projected):
        check_shear(down @ across / np.hypot(*down) / np.hypot(*across))
    coordinates = []
    for name, along, start, count in (
        ("y", down, transform.f, raster.height),
        ("x", across, transform.c, raster.width),
    ):
        step = np.hypot(*along) if is_rotated else along.sum()
        origin = start * (np.array([name == "x", name == "y"]) - along / step)
        placement = Placement(system, tuple(along / step / size), tuple(origin)) if system else None
        direction = direction_of({"y": "lat", "x": "lon"}[name] * (unit == "deg"))
        coordinates.append(
            Coordinate(name, size * (start + step * (np.arange(count) + 0.5)), unit, direction, placement)
        )
    return coordinates[0], coordinates[1]


def open_raster(path: Path, stack: contextlib.ExitStack) -> Image:
    """The bands are the planes of a cube."""
    require("raster", f"a raster such as {path.name}", "rasterio")
    import rasterio
    import rasterio.windows

    copy = plain_copy(path, stack)
    with reading(path), quiet(), _strictly():
        stack.enter_context(rasterio.Env())
        raster = stack.enter_context(rasterio.DatasetReader(copy.resolve(), driver=_DRIVERS))
        bands = np.array([n for n, meaning in enumerate(raster.colorinterp) if meaning.name != "alpha"])
        scales = np.array(raster.scales)[:, None, None]
        offsets = np.array(raster.offsets)[:, None, None]

    def fetch(slices: Slices) -> np.ndarray:
        chosen = bands[slices[0]]
        window = rasterio.windows.Window.from_slices(*slices[1:])
        with quiet():
            stored = raster.read((chosen + 1).tolist(), window=window, masked=True)
        return stored * scales[chosen] + offsets[chosen] if (scales != 1).any() or offsets.any() else stored

    if raster.colorinterp[0].name == "palette":
        note(f"{path.name} has a palette. Its stored numbers are measured, and not the colours that they stand for.")
    coordinates = _coordinates(raster)
    values = LazyArray((len(bands), raster.height, raster.width), fetch)
    array = Labelled(values, ("band", "y", "x"), (None, *coordinates), raster.units[0] or "")
    return from_labelled(path, array)
