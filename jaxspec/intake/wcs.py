"""What a FITS header says about the size and the orientation of the pixels."""

import re
import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxspec.geometry.sphere.grids import Cylindrical
from jaxspec.intake.curvature import Curvature
from jaxspec.intake.units import parse_lengths, parse_unit
from jaxspec.runtime.notes import note, option

if TYPE_CHECKING:
    from astropy.io.fits import Header
    from astropy.wcs import WCS

Box = tuple[slice, slice]
_CYLINDRICAL = 2  # wcslib's number for that family of projections
_MOST_SHEAR = 8  # degrees; this much changes a pixel's area, and so the power, by 1%
_EVEN_ROWS = {"CAR": False, "CEA": True}  # whether they are even in the sine of the latitude
_SAME_PLACE = 0.01  # pixels
# The unit that each has by definition, and whether it gives the side of the whole map, as in simulated lensing maps.
_SIZE_CARDS = {"PIXSCALE": ("", False), "SECPIX": ("arcsec", False), "ANGLE": ("deg", True)}


class Geometry(NamedTuple):
    """Two celestial axes. Positions are (row, column), counted from 0."""

    wcs: "WCS"

    @classmethod
    def of(cls, wcs: "WCS") -> "Geometry":
        """Cylindrical maps may run on past 180 degrees from their reference point, as pixell's cut-outs do."""
        wcs.wcs.set()
        if wcs.wcs.cel.prj.category == _CYLINDRICAL:
            wcs.wcs.bounds_check(False, False)
        return cls(wcs)

    def directions(self, rows: np.ndarray | float, columns: np.ndarray | float) -> np.ndarray:
        """Unit vectors, along a last axis."""
        world = np.radians(self.wcs.all_pix2world(*np.broadcast_arrays(columns, rows), 0))
        longitude = world[self.wcs.wcs.lng]
        latitude = world[self.wcs.wcs.lat]
        return np.stack(
            [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1
        )

    def steps(self, rows: np.ndarray | float, columns: np.ndarray | float) -> np.ndarray:
        """[axis, ..., 3]: the change of direction over one pixel along each array axis."""
        half = 0.05
        down = self.directions(rows + half, columns) - self.directions(rows - half, columns)
        across = self.directions(rows, columns + half) - self.directions(rows, columns - half)
        return np.stack([down, across]) / (2 * half)

    def spacing(self, box: Box) -> np.ndarray:
        """The true angular steps at the centre of a patch, in radians."""
        steps = self.steps(*_centre(box))
        spacing = np.linalg.norm(steps, axis=-1)
        if not np.all(spacing > 0):
            raise ValueError(
                "the centre of the map is not on the sky in its WCS; mend the header, or give "
                f"{option('spacing=', '--pixel')}."
            )
        check_shear(np.dot(*steps) / spacing.prod())
        return spacing

    def rows_of_latitude(self, box: Box) -> Cylindrical | None:
        """The pixels of a box, if they are those of a CAR or a CEA map whose rows are parallels."""
        shape = tuple(part.stop - part.start for part in box)
        if (kind := self.wcs.wcs.cel.prj.code) not in _EVEN_ROWS or min(shape) < 5:
            return None
        rows, columns = (np.unique(np.linspace(0, size - 1, 9).astype(int)) for size in shape)
        found = self.directions(rows[:, None] + box[0].start, columns + box[1].start)
        middle = found[len(rows) // 2]
        latitudes = np.arctan2(found[[0, -1], 0, 2], np.hypot(*found[[0, -1], 0, :2].T))
        if not np.isfinite(found).all() or latitudes[0] == latitudes[1]:
            return None
        longitudes = np.unwrap(np.arctan2(middle[:, 1], middle[:, 0]))[[0, -1]]
        grid = Cylindrical(shape, latitudes, longitudes, _EVEN_ROWS[kind])
        misses = np.linalg.norm(grid.vectors(rows[:, None] * shape[1] + columns) - found, axis=-1)
        return grid if misses.max() < _SAME_PLACE * grid.spacing[0] else None

    def curvature(self, box: Box) -> Curvature:
        def steps_at(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return self.steps(rows + box[0].start, columns + box[1].start)

        shape = [part.stop - part.start for part in box]
        return Curvature.of(shape, steps_at, self.spacing(box), self.rows_of_latitude(box))

    def is_mirrored(self, box: Box) -> bool:
        """Whether the array shows the sky from outside: with north up, east to the right."""
        down, across = self.steps(*_centre(box))
        return bool(np.cross(across, down) @ self.directions(*_centre(box)) > 0)

    def north(self, box: Box) -> np.ndarray:
        """The direction of north at each pixel, as an angle from the x axis towards the y axis."""
        is_constant = self.rows_of_latitude(box) is not None
        rises = self.steps(*(np.reshape(_centre(box), (2, 1, 1)) if is_constant else np.mgrid[box].astype(float)))
        down, across = rises[..., 2] / np.linalg.norm(rises, axis=-1)
        return np.arctan2(down, across)

    def offset_from(self, other: "Geometry", shape: tuple[int, ...]) -> float:
        """The largest distance, in pixels, between the places that two headers give to one pixel."""
        if {self.wcs.wcs.lngtyp, self.wcs.wcs.lattyp} != {other.wcs.wcs.lngtyp, other.wcs.wcs.lattyp}:
            return np.inf
        points = np.meshgrid(*(np.linspace(0, size - 1, 5) for size in shape), indexing="ij")
        distance = np.linalg.norm(self.directions(*points) - other.directions(*points), axis=-1)
        return float(np.nanmax(distance) / self.spacing(whole(shape)).min())


def whole(shape: tuple[int, ...]) -> Box:
    return slice(0, shape[-2:][0]), slice(0, shape[-1])


def _centre(box: Box) -> list[float]:
    return [(part.start + part.stop - 1) / 2 for part in box]


def check_shear(cosine: float) -> None:
    """Refuse pixels whose axes meet at an angle with this cosine, if they cannot be taken as rectangles."""
    if (shear := np.degrees(np.arcsin(min(abs(cosine), 1)))) > _MOST_SHEAR:
        raise ValueError(
            f"the pixels are sheared by {shear:.0f} deg, so they cannot be taken as rectangles. Reproject the map onto "
            "a local grid, for example with reproject or gdalwarp."
        )


def _is_celestial(kind: str) -> bool:
    return bool(re.match(r"RA(-|$)|DEC(-|$)|.LON|.LAT|..LN|..LT", kind.strip().upper()))


def _neutralise_other_axes(header: "Header", shape: tuple[int, ...]) -> None:
    """Give plain unit steps to the axes that do not matter, so that careless cards there do not spoil the rest."""
    described = [int(key[-1]) for key in header if re.fullmatch(r"(CTYPE|CDELT|CUNIT|CRVAL)[1-9]", key)]
    axes = range(1, max([len(shape), *described]) + 1)
    sky = [axis for axis in axes if _is_celestial(str(header.get(f"CTYPE{axis}", "")))]
    needed = sky if len(sky) == 2 else [axis for axis in axes if axis <= len(shape) and shape[-axis] > 1]
    has_matrix = any(re.fullmatch(r"CD\d_\d", key) for key in header)
    for axis in set(axes) - set(needed):
        own = rf"(CTYPE|CUNIT|CRVAL|CDELT|CROTA){axis}|(CD|PC)(0*{axis}_?0*\d|0*\d_?0*{axis})|PV{axis}_\d+"
        for key in [key for key in header if re.fullmatch(own, key)]:
            header.remove(key, ignore_missing=True, remove_all=True)
        if has_matrix:
            header[f"CD{axis}_{axis}"] = 1.0
    header.remove("WCSAXES", ignore_missing=True)


def parse_wcs(header: "Header", shape: tuple[int, ...], name: str) -> "WCS | None":
    """The header's WCS, or None if it gives no pixel size."""
    import astropy.wcs

    if not any(key.startswith(("CDELT", "CD1_", "CD2_", "PC1_", "PC2_")) for key in header):
        return None
    header = header.copy()
    _neutralise_other_axes(header, shape)
    for key in [key for key in header if key.startswith("CUNIT")]:
        if (unit := parse_unit(str(header[key]).lower())) is not None and unit.is_equivalent("rad"):
            header[key] = str(unit)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about keywords that astropy mends by itself
        try:
            wcs = astropy.wcs.WCS(header)
            wcs.wcs.set()
        except (ValueError, KeyError, MemoryError) as error:
            note(f"the WCS of {name} cannot be used ({str(error).strip().splitlines()[-1]}).")
            return None
    for axis in (wcs.wcs.lng + 1, wcs.wcs.lat + 1) if wcs.has_celestial else ():
        # A missing step defaults to one degree, which is never what was meant.
        if not any(
            key in header
            for key in (f"CDELT{axis}", *(f"{kind}{axis}_{j}" for kind in ("CD", "PC") for j in range(1, 5)))
        ):
            return None
    return wcs


def linear_spacing(wcs: "WCS", axes: list[int], name: str) -> tuple[list[float], str] | None:
    """The steps along FITS axes (counted from 0) that are not celestial, and their unit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        steps = np.linalg.norm(wcs.pixel_scale_matrix[np.ix_(axes, axes)], axis=0)
    units = [wcs.wcs.cunit[axis] for axis in axes]
    if not any(map(str, units)):
        if np.all(steps == 1) or len(axes) != 2:
            return None
        example = option(f"spacing='{steps[-1]:.10g}deg'", f"--pixel {steps[-1]:.10g}deg")
        raise ValueError(f"the header of {name} gives no unit for its pixel size; if that is degrees, give {example}.")
    if not all(unit.is_equivalent(units[0]) for unit in units):
        return None
    common = "rad" if units[0].is_equivalent("rad") else str(units[0])
    return [step * unit.to(common) for step, unit in zip(steps, units, strict=True)], common


def stated_spacing(header: "Header", shape: tuple[int, ...], name: str) -> tuple[list[float], str] | None:
    """The pixel size in a card that is no part of the WCS. A unit in the card's comment, as `[arcmin]`, is believed."""
    for keyword, (usual_unit, is_side) in _SIZE_CARDS.items():
        value = header.get(keyword)
        if not isinstance(value, int | float) or value <= 0 or len(shape) < 2 or (is_side and shape[-1] != shape[-2]):
            continue
        stated = re.search(r"arcsec|arcmin|deg|\brad", header.comments[keyword].lower())
        unit = stated[0] if stated else usual_unit
        if not unit:
            example = option(f"spacing='{value:.10g}arcsec'", f"--pixel {value:.10g}arcsec")
            raise ValueError(f"{keyword} in {name} has no unit; if that is arcseconds, give {example}.")
        note(
            f"{keyword} in {name} is taken as the side of {'the map' if is_side else 'a pixel'}, in {unit}; "
            f"{option('spacing=', '--pixel')} changes that."
        )
        return parse_lengths(f"{value / (shape[-1] if is_side else 1)!r}{unit}", keyword)
    return None
