"""Maps in GeoTIFF and the other rasters of GDAL, through rasterio."""

import contextlib
import logging
import logging.handlers
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxspec.intake.labelled import Coordinate, Labelled, code_of_system, strain_of_system
from jaxspec.intake.lazy import LazyArray, Slices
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
    is_rotated = bool(transform.b or transform.d)
    is_geographic = bool(raster.crs and raster.crs.is_geographic)
    if is_rotated and is_geographic:
        return None, None
    down = np.hypot(transform.b, transform.e) if is_rotated else transform.e
    across = np.hypot(transform.a, transform.d) if is_rotated else transform.a
    y = transform.f + down * (np.arange(raster.height) + 0.5)
    x = transform.c + across * (np.arange(raster.width) + 0.5)
    if is_geographic:
        return Coordinate("y", y, "deg", "latitude"), Coordinate("x", x, "deg", "longitude")
    metres = raster.crs.linear_units_factor[1] if raster.crs and raster.crs.is_projected else None
    unit = "m" if metres else ""
    system = code_of_system(raster.crs.to_wkt()) if raster.crs else ""
    return Coordinate("y", y * (metres or 1), unit, "", system), Coordinate("x", x * (metres or 1), unit, "", system)


def open_raster(path: Path, stack: contextlib.ExitStack) -> Image:
    """The bands are the planes of a cube."""
    require("raster", f"a raster such as {path.name}", "rasterio")
    import rasterio
    import rasterio.windows

    copy = plain_copy(path, stack)
    with reading(path), quiet(), _strictly():
        stack.enter_context(rasterio.Env())
        raster = stack.enter_context(rasterio.DatasetReader(copy.resolve(), driver=_DRIVERS))
        coordinates = _coordinates(raster)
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
    assumption = strain_of_system(raster.crs.to_wkt()) if raster.crs else ""
    values = LazyArray((len(bands), raster.height, raster.width), fetch)
    array = Labelled(values, ("band", "y", "x"), (None, *coordinates), raster.units[0] or "", assumption=assumption)
    return from_labelled(path, array)
