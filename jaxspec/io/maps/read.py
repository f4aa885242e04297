"""Maps with their pixel size."""

import numpy as np

from jaxspec.fields.grid import Grid
from jaxspec.fields.maps import Map
from jaxspec.intake.coordinates import check_same_coordinates
from jaxspec.io.files import PathLike
from jaxspec.io.formats.image import Image, Part
from jaxspec.io.formats.opening import note_other_images, open_image
from jaxspec.io.formats.text.cells import Decimal
from jaxspec.io.formats.wcs import Box, warn_of_strain, whole
from jaxspec.io.units import parse_lengths
from jaxspec.runtime.arrays import in_radians, unit_of
from jaxspec.runtime.notes import option
from jaxspec.runtime.types import ArrayLike


def grid_of(image: Image, spacing: ArrayLike | None = None, box: Box | None = None) -> tuple[Grid, str]:
    """The grid of the last two axes, or of as many as `spacing` has entries, and the unit of its spacing."""
    shape = image.shape[-2:] if box is None else tuple(part.stop - part.start for part in box)
    if isinstance(spacing, str):
        steps, unit = parse_lengths(spacing, option("spacing", "--pixel"))
    elif spacing is not None:
        steps = np.atleast_1d(in_radians(spacing)).tolist()
        unit = unit_of(spacing[0] if isinstance(spacing, list | tuple) else spacing, angles_in_radians=True)
    elif image.geometry is not None:
        steps = image.geometry.spacing(box or whole(shape)).tolist()
        unit = "rad"
    elif (linear := image.linear()) is not None:
        steps, unit = linear
    else:
        raise ValueError(
            f"{image.path} does not give its pixel size; give it, for example as "
            + option("spacing='2arcmin'.", "--pixel 2arcmin.")
        )
    return Grid(image.shape[-3:] if len(steps) == 3 else shape, steps[0] if len(steps) == 1 else steps), unit


def check_flatness(image: Image) -> None:
    if image.geometry is not None:
        warn_of_strain(*image.geometry.strain(whole(image.shape)), image.path.name)


def check_aligned(image: Image, other: Image, ndim: int, what: str) -> None:
    """Require that two files sample the same points."""
    if other.shape[-ndim:] != image.shape[-ndim:]:
        raise ValueError(
            f"{what} {other.path} has shape {other.shape}, but the map's shape is {image.shape}; reproject it onto "
            "the map's pixels, for example with reproject.reproject_interp."
        )
    if image.coordinates is not None and other.coordinates is not None:
        first, second = (entry.coordinates[(0,) * (len(entry.shape) - ndim)] for entry in (image, other))  # type: ignore[index]
        check_same_coordinates(first, second, f"{what} {other.path}")
    if (
        image.geometry
        and other.geometry
        and (offset := image.geometry.offset_from(other.geometry, image.shape[-2:])) > 0.2
    ):
        size = f"by up to {offset:.3g} pixels" if np.isfinite(offset) else "in its coordinate system"
        raise ValueError(
            f"the WCS of {what} {other.path} differs from the map's {size}; reproject it onto the map's pixels, "
            "for example with reproject.reproject_interp."
        )


def read_map(
    path: PathLike,
    *,
    hdu: Part = None,
    plane: int | None = None,
    spacing: ArrayLike | None = None,
    decimal: Decimal | None = None,
) -> Map:
    """Read a map from a FITS, NetCDF, `.npy`, `.npz` or text file. The values are as stored: Q and U are not rotated.

    The pixel size is the true angular step at the centre. An `AssumptionWarning` gives the size of any
    shear or change of scale that strains the flat-sky approximation.

    Args:
        path: The file.
        hdu: The FITS extension's number or name, or the array's name in an `.npz` file. By default, the first
            image that is not an error, a weight or a mask.
        plane: One plane of a cube, counted from 0. By default all are read.
        spacing: The pixel size, in place of the header's: as for `Grid`, or text such as `"2arcmin"`.
        decimal: `"point"` or `"comma"`: the decimal mark of a text file whose numbers do not show it.

    Returns:
        The pixels with their grid and units, which `estimate` takes as they are.

    Raises:
        FileNotFoundError: If the file does not exist.
        ValueError: If it is damaged, holds no image, or does not give the pixel size while `spacing` is left out.
    """
    with open_image(path, hdu, decimal=decimal) as image:
        grid, spacing_unit = grid_of(image, spacing)
        data = image.read(plane)
        if hdu is None:
            note_other_images(image)
        check_flatness(image)
        return Map(data, grid, image.unit, spacing_unit)
