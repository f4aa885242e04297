"""Maps with their pixel size."""

import dataclasses
from typing import Any

import numpy as np

from jaxspec.fields.grid import Grid
from jaxspec.io.files import PathLike, note
from jaxspec.io.geometry import Box, Geometry, warn_of_strain, whole
from jaxspec.io.images import Image, Part, note_other_images, open_image
from jaxspec.io.units import parse_lengths
from jaxspec.runtime.arrays import check_choice, in_radians, unit_of

CONVENTIONS = ("iau", "cosmo", "array")


@dataclasses.dataclass(frozen=True)
class Map:
    """What `read_map` returns.

    Attributes:
        data: The pixels, NaN where they are missing. The planes of a cube lie along leading axes.
        grid: The grid of one plane.
        unit: The header's BUNIT, or empty.
        spacing_unit: The unit of the grid's spacing: `"rad"` for angles.
    """

    data: np.ndarray
    grid: Grid
    unit: str
    spacing_unit: str


def grid_of(image: Image, spacing: Any = None, box: Box | None = None) -> tuple[Grid, str]:
    """The grid of the last two axes, or of as many as `spacing` has entries, and the unit of its spacing."""
    shape = image.shape[-2:] if box is None else tuple(part.stop - part.start for part in box)
    if isinstance(spacing, str):
        steps, unit = parse_lengths(spacing, "--pixel")
    elif spacing is not None:
        steps = np.atleast_1d(in_radians(spacing)).tolist()
        unit = unit_of(spacing[0] if isinstance(spacing, list | tuple) else spacing, angles_in_radians=True)
    elif image.geometry is not None:
        steps, unit = image.geometry.spacing(box or whole(shape)).tolist(), "rad"
    elif image.linear is not None:
        steps, unit = image.linear
    else:
        raise ValueError(
            f"{image.path} does not give its pixel size; give it with --pixel, such as --pixel 2arcmin (spacing=)."
        )
    return Grid(image.shape[-3:] if len(steps) == 3 else shape, steps[0] if len(steps) == 1 else steps), unit


def check_flatness(image: Image) -> None:
    if image.geometry is not None:
        warn_of_strain(*image.geometry.strain(whole(image.shape)), image.path.name)


def check_aligned(image: Image, other: Image, ndim: int, what: str) -> None:
    """Require that two files sample the same points."""
    if other.shape[-ndim:] != image.shape[-ndim:]:
        raise ValueError(
            f"{what} {other.path} has shape {other.shape}, but the map's shape is {image.shape}; they must match."
        )
    if (
        image.geometry
        and other.geometry
        and (offset := image.geometry.offset_from(other.geometry, image.shape[-2:])) > 0.2
    ):
        size = f"by up to {offset:.3g} pixels" if np.isfinite(offset) else "in its coordinate system"
        raise ValueError(
            f"the WCS of {what} {other.path} differs from the map's {size}; reproject it onto the map's pixels."
        )


def to_array_axes(maps: np.ndarray, geometry: Geometry | None, convention: str) -> tuple[np.ndarray, bool]:
    """Maps [..., component, y, x] that end in Q and U, in the convention of `PolarizedEstimator`.

    Also returns whether x was reversed, as it is for a mirrored sky so that B keeps its sign.
    """
    check_choice(convention, "the convention", CONVENTIONS)
    if convention == "array":
        return maps, False
    shape = maps.shape[-2:]
    north = np.full(shape, np.pi / 2) if geometry is None else geometry.north(shape)
    mirrored = geometry is not None and geometry.is_mirrored(whole(shape))
    maps, north = (maps[..., ::-1], np.pi - north[:, ::-1]) if mirrored else (maps, north)
    # IAU angles run from north through east, and the estimator's from +x towards -y.
    q, u = maps[..., -2, :, :], maps[..., -1, :, :] * (1 if convention == "iau" else -1)
    cos, sin = np.cos(2 * north), np.sin(2 * north)
    return np.concatenate([maps[..., :-2, :, :], np.stack([q * cos - u * sin, -q * sin - u * cos], -3)], -3), mirrored


def choose_convention(image: Image, given: str | None) -> str:
    """The convention of Q and U, which is always announced."""
    stated = {"iau": "iau", "cosmo": "cosmo", "healpix": "cosmo"}.get(image.convention)
    convention = given or stated or ("iau" if image.geometry else "array")
    reason = (
        "as asked" if given else "as the header says" if stated else "as the file does not say; --convention changes it"
    )
    if given and stated and given != stated:
        reason += f", although the header says {stated.upper()}"
    note(f"Q and U are taken in the {convention.upper()} convention, {reason}.")
    return convention


def read_map(path: PathLike, *, hdu: Part = None, plane: int | None = None, spacing: Any = None) -> Map:
    """Read a map from a FITS, `.npy`, `.npz` or text file. The values are as stored: Q and U are not rotated.

    The pixel size is the true angular step at the centre. An `AssumptionWarning` gives the size of any
    shear or change of scale that strains the flat-sky approximation.

    Args:
        path: The file.
        hdu: The FITS extension's number or name, or the array's name in an `.npz` file. By default, the first image.
        plane: One plane of a cube, counted from 0. By default all are read.
        spacing: The pixel size, in place of the header's: as for `Grid`, or text such as `"2arcmin"`.
    """
    with open_image(path, hdu) as image:
        grid, spacing_unit = grid_of(image, spacing)
        data = image.read(plane)
        if hdu is None:
            note_other_images(image)
        check_flatness(image)
        return Map(data, grid, image.unit, spacing_unit)
