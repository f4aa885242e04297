"""Maps with their pixel size."""

import contextlib
import dataclasses
import functools
from pathlib import Path
from typing import cast

import numpy as np

from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.intake.curvature import Curvature
from jaxspec.intake.headers import stokes_axes
from jaxspec.intake.healpix import check_same_frame, converted, usual_nside
from jaxspec.intake.labelled import Coordinate, check_same_sky
from jaxspec.intake.lazy import LazyArray, Sliceable
from jaxspec.intake.located import locate
from jaxspec.intake.maps import Map
from jaxspec.intake.units import factor_to_first, parse_lengths
from jaxspec.intake.wcs import Box, whole
from jaxspec.io.files import PathLike
from jaxspec.io.formats.image import Image, Index, Part
from jaxspec.io.formats.opening import note_other_images, open_image
from jaxspec.io.formats.text.cells import Decimal
from jaxspec.io.maps.stokes_planes import Opener, find_layers
from jaxspec.runtime.arrays import in_radians, unit_of
from jaxspec.runtime.notes import option
from jaxspec.runtime.types import ArrayLike


def on_grid(image: Image, spacing: ArrayLike | None) -> Image:
    """The image with its rows in the places that its coordinates give. With a `spacing`, they stay as stored."""
    if image.labelled is None:
        return image
    ndim = 3 if len(spacing.split(",") if isinstance(spacing, str) else np.atleast_1d(in_radians(spacing))) == 3 else 2
    placement = locate(image.labelled, spacing, max(len(image.shape) - ndim, 0))
    return dataclasses.replace(_with_values(image, placement.values), placement=placement)


def _with_values(image: Image, values: ArrayLike) -> Image:
    lazy = LazyArray(np.shape(values), cast(Sliceable, values).__getitem__)
    return dataclasses.replace(image, shape=lazy.shape, fetch=lazy.__getitem__)


def curvature_in(image: Image, spacing: ArrayLike | None, box: Box | None = None) -> Curvature | None:
    if spacing is None and image.geometry is not None:
        return image.geometry.curvature(box or whole(image.shape))
    return image.placement.curvature if image.placement else None


def grid_of(image: Image, spacing: ArrayLike | None = None, box: Box | None = None) -> tuple[AnyGrid, str]:
    """The grid of the last two axes, or of as many as `spacing` has entries, and the unit of its spacing.

    That of a box is flat.
    """
    shape = image.shape[-2:] if box is None else tuple(part.stop - part.start for part in box)
    if image.declared.healpix is not None:
        if spacing is not None:
            raise ValueError(f"{image.path} is a HEALPix map, whose nside gives its pixel size; leave that out.")
        return image.declared.healpix, "rad"
    if (curvature := curvature_in(image, spacing, box)) is not None:
        unit = image.placement.spacing_unit if image.placement else "rad"
        return curvature.grid if box is None else (curvature if image.geometry else curvature.within(box)).flat(), unit
    if isinstance(spacing, str):
        steps, unit = parse_lengths(spacing, option("spacing", "--pixel"))
    elif spacing is not None:
        steps = np.atleast_1d(in_radians(spacing)).tolist()
        unit = unit_of(spacing[0] if isinstance(spacing, list | tuple) else spacing, angles_in_radians=True)
    elif image.placement is not None:
        steps = np.ravel(cast(ArrayLike, image.placement.spacing)).tolist()
        unit = image.placement.spacing_unit
    elif (linear := image.linear()) is not None:
        steps, unit = linear
    else:
        hint = " If it is a HEALPix map, write it with healpy.write_map." if usual_nside(shape) else ""
        raise ValueError(
            f"{image.path} does not give its pixel size; give it, for example as "
            + option("spacing='2arcmin'.", "--pixel 2arcmin.")
            + hint
        )
    return Grid(image.shape[-3:] if len(steps) == 3 else shape, steps[0] if len(steps) == 1 else steps), unit


def _listed_axes(image: Image) -> tuple[tuple[str, Coordinate | None], ...]:
    """The names and the coordinates of the axes of an image that `on_grid` has placed."""
    if image.placement is None:
        return stokes_axes(image.stokes, len(image.shape))
    source = image.placement.source
    placed = [axis.on_grid() for axis in image.placement.axes]
    return tuple(zip(source.dims, [*source.coordinates[: len(source.dims) - len(placed)], *placed], strict=True))


def is_on_earth(image: Image) -> bool:
    return image.placement is not None and image.placement.is_on_earth


def aligned(image: Image, other: Image, ndim: int, what: str) -> Image:
    """The other image on the pixels of the first, which `on_grid` has placed. Both must sample the same points."""
    if (ours := image.declared.healpix) and (theirs := other.declared.healpix):
        name = f"{what} {other.path}"
        check_same_frame(image.declared.frame, other.declared.frame, name)
        stored = other

        def fetch(index: Index) -> np.ndarray:
            return converted(stored.read(), theirs, ours, name, is_mask=what == "the mask")[index]

        declared = other.declared._replace(healpix=ours)
        return other if ours == theirs else dataclasses.replace(other, shape=ours.shape, fetch=fetch, declared=declared)
    if image.placement is not None:
        source = other.labelled or LazyArray(other.shape, other.fetch)
        other = _with_values(other, image.placement.aligned(source, f"{what} {other.path}"))
        other = dataclasses.replace(other, placement=image.placement)
    if other.shape[-ndim:] != image.shape[-ndim:]:
        raise ValueError(
            f"{what} {other.path} has shape {other.shape}, but the map's shape is {image.shape}; reproject it onto "
            "the map's pixels, for example with reproject.reproject_interp."
        )
    check_same_sky(image.geometry, other.geometry, image.shape[-2:], f"{what} {other.path}")
    return other


def _stokes_columns(path: Path, first: Map, components: str) -> np.ndarray:
    with contextlib.ExitStack() as stack:
        opener = Opener(stack, None)
        image = opener(path, None)
        if not np.array_equal(image.read(), first.data, equal_nan=True):
            raise ValueError(
                f"this map differs from that in {path}; pass a list of its Stokes maps, from read_map(hdu=)."
            )
        layers = find_layers([image], components, opener)[0]
        factors = [factor_to_first(own.image.unit, first.unit, own.image.label, image.label) for own in layers]
        return np.array([own.read(None, None) * factor for own, factor in zip(layers, factors, strict=True)])


def read_map(
    path: PathLike,
    *,
    hdu: Part = None,
    plane: int | None = None,
    spacing: ArrayLike | None = None,
    decimal: Decimal | None = None,
) -> Map:
    """Read a map from FITS, NetCDF, HDF5, a GeoTIFF or its kin, NumPy, a workbook or text.

    The pixel size is the mean true step. A HEALPix file gives its first map, with NaN where nothing was observed;
    `estimate` takes Q and U from the file too, if `components` asks for them.

    Args:
        path: The file.
        hdu: The FITS extension's number or name, or a HEALPix column's; or the name of a variable, such as
            `"scan/echo"`, an array or a sheet. By default, the first image that is not an error, a weight or a mask.
        plane: One plane of a cube, counted from 0. By default all are read.
        spacing: The pixel size, in place of the header's: as for `Grid`, or text such as `"2arcmin"`.
        decimal: `"point"` or `"comma"`: the decimal mark of a text file whose numbers do not show it.

    Returns:
        The pixels with their grid and units, which `estimate` takes as they are.

    Raises:
        FileNotFoundError: If the file does not exist.
        ValueError: If it is damaged, holds no image, or does not give the pixel size while `spacing` is left out.
    """
    with open_image(path, hdu, decimal=decimal) as stored:
        image = on_grid(stored, spacing)
        grid, spacing_unit = grid_of(image, spacing)
        data = image.read(plane)
        has_columns = bool(image.declared.healpix and hdu is None and image.extensions[1:])
        if hdu is None and not (has_columns and image.stokes == "T"):
            note_other_images(image)
        return Map(
            data,
            grid,
            image.unit,
            spacing_unit,
            is_on_earth=is_on_earth(image),
            _axes=_listed_axes(image),
            _declared=(image.declared, image.shape[-2:]),
            _curvature=(curvature_in(image, spacing), grid),
            _stokes=functools.partial(_stokes_columns, image.path.resolve()) if has_columns else None,
        )
