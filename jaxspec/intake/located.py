"""Data on their even grid, and their mask, noise, templates and second field brought onto it by their labels."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeGuard, TypeVar, cast

import numpy as np

from jaxspec.fields.masks import check_mask
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.geometry.sphere.grids import Healpix, SphereGrid
from jaxspec.intake.coordinates import SAME_PIXELS, Axis, curvature_of_swath, read_axis, spacing_of
from jaxspec.intake.curvature import Curvature
from jaxspec.intake.healpix import check_same_frame, converted, mask_on, usual_nside
from jaxspec.intake.labelled import Coordinate, Labelled, StatedGrid, check_same_sky
from jaxspec.intake.lazy import LazyArray, Sliceable, rearranged
from jaxspec.intake.maps import Map, with_stokes
from jaxspec.intake.projections import Placement, displacement
from jaxspec.intake.sources import label
from jaxspec.intake.stokes_axis import in_stokes_order
from jaxspec.intake.units import conversion, factor_to_first, wavenumbers_per
from jaxspec.intake.wcs import whole
from jaxspec.runtime.arrays import as_float, in_radians, unit_of
from jaxspec.runtime.notes import note, option
from jaxspec.runtime.types import ArrayLike

Options = TypeVar("Options", bound=Mapping[str, object])

_SAME_PLACE = 0.1  # coordinates are rounded, so those within this fraction of a step count as equal
_REPROJECT = "reproject it onto the data's pixels, for example with reproject.reproject_interp or interp_like"


def _declares(entry: object) -> bool:
    """Whether something is an array with labels or a unit."""
    if not (isinstance(entry, Map) or len(getattr(entry, "shape", ()))):
        return False
    source = label(entry)
    return bool(source.dims or source.unit or source.stated or any(source.declared))


def _holds_labelled(data: object) -> TypeGuard[Sequence[object]]:
    """Whether this is a list of such arrays, or a list of lists of them."""
    return isinstance(data, list | tuple) and len(data) > 0 and (any(map(_declares, data)) or _holds_labelled(data[0]))


def _stack(parts: Sequence[Sliceable], name: str) -> LazyArray:
    shape = (len(parts), *parts[0].shape)
    if any(np.shape(cast(ArrayLike, part)) != shape[1:] for part in parts):
        raise ValueError(f"{name} has another shape than the others; {_REPROJECT}.")
    return LazyArray(shape, lambda box: [as_float(part[box[1:]], name) for part in parts[box[0]]])


def _scaled(array: Sliceable, factor: float) -> Sliceable:
    return array if factor == 1 else LazyArray(array.shape, lambda box: factor * as_float(array[box]).astype(float))


def _matching_rows(ours: Coordinate, theirs: Coordinate) -> np.ndarray | None:
    """The row of `theirs` that has each of our labels, or None if one of them is not there."""
    if np.array_equal(ours.values, theirs.values):
        return np.arange(len(ours.values))
    if {ours.values.dtype.kind, theirs.values.dtype.kind} <= set("iuf"):
        wanted = ours.values.astype(float)
        held = theirs.values.astype(float)
        tolerance = _SAME_PLACE * np.abs(np.diff(wanted)).min()
        if ours.direction == "longitude":  # the cut is put between two pixels
            origin = wanted[0] - 5 * tolerance
            wanted = (wanted - origin) % 360
            held = (held - origin) % 360
        order = np.argsort(held)
        rows = order[np.minimum(np.searchsorted(held[order], wanted - tolerance), len(held) - 1)]
        return rows if np.abs(held[rows] - wanted).max() <= tolerance else None
    if ours.values.dtype.kind != theirs.values.dtype.kind:
        return None
    order = np.argsort(theirs.values)
    rows = order[np.minimum(np.searchsorted(theirs.values[order], ours.values), len(order) - 1)]
    return rows if np.array_equal(theirs.values[rows], ours.values) else None


def _check_same_system(ours: Sequence[Coordinate | None], theirs: Sequence[Coordinate | None], name: str) -> None:
    """Equal coordinates in two projections are different places."""
    own, other = ([axis for axis in axes if axis and axis.placement] for axes in (ours, theirs))
    if len(own) != 2 or not other:
        return
    placements = [cast(Placement, axis.placement) for axis in (*own, other[0])]
    step = np.hypot(*placements[0].direction) * abs(float(own[0].values[1] - own[0].values[0]))
    if not displacement(placements[:2], placements[2], [float(axis.values[0]) for axis in own]) < _SAME_PLACE * step:
        first, _, second = (placement.system.name for placement in placements)
        raise ValueError(
            f"{name} is in {second}, but the data are in {first}; {_REPROJECT}. If its pixels do match, give it as a "
            "plain array."
        )


def _rows_of_companion(ours: Coordinate | None, theirs: Coordinate | None, size: int, name: str) -> np.ndarray:
    """For each stored row of the data, that of the companion, which has `size` rows."""
    if ours is None or theirs is None or (ours.is_count != theirs.is_count and len(ours.values) == size):
        return np.arange(size)
    is_in_another_unit = ours.unit and theirs.unit and ours.unit != theirs.unit and not ours.direction
    if is_in_another_unit and (factor := conversion(theirs.unit, ours.unit)):
        theirs = theirs._replace(values=theirs.values * factor)
    rows = _matching_rows(ours, theirs)
    if rows is None:
        raise ValueError(f"{name} is on another grid: its coordinate {theirs.name} differs; {_REPROJECT}.")
    return rows


@dataclasses.dataclass(frozen=True)
class Located:
    """`values` are on an even grid, with NaN where a coordinate skips. They are still lazy if the data were."""

    source: Labelled
    spacing: AnyGrid | ArrayLike
    spacing_unit: str
    leading: int  # the number of axes, such as splits, that come before those of space or time
    axes: tuple[Axis, ...] = ()  # if the spacing came from them
    is_on_earth: bool = False
    curvature: Curvature | None = None  # if the spacing came from places on a sphere

    @property
    def values(self) -> ArrayLike:
        rows = [axis.rows for axis in self.axes]
        return cast(ArrayLike, rearranged(self.source.values, rows) if rows else self.source.values)

    @property
    def unit(self) -> str:
        return self.source.unit

    @property
    def beam(self) -> tuple[float, float] | None:
        """The widths of the beam that a map declares, in the unit of the spacing."""
        geometry, beam = self.source.declared.geometry, self.source.declared.beam
        steps = np.ravel(self.spacing.spacing if isinstance(self.spacing, AnyGrid) else in_radians(self.spacing))
        if beam is None or len(np.shape(self.values)) - self.leading != 2:
            return None
        if geometry is None or self.spacing_unit == "rad":
            return beam if self.spacing_unit in ("", "rad") else None
        scale = float(steps.mean() / geometry.spacing(whole(self.source.values.shape)).mean())
        return beam[0] * scale, beam[1] * scale

    def _check_pixels(self, companion: StatedGrid, name: str) -> None:
        stated = self.source.stated.grid if self.curvature and self.source.stated else self.spacing
        if isinstance(stated, Grid) and isinstance(companion.grid, Grid) and companion.unit == self.spacing_unit:
            ours = stated.spacing
            theirs = companion.grid.spacing
            if len(ours) == len(theirs) and not np.allclose(ours, theirs, rtol=SAME_PIXELS, atol=0):
                raise ValueError(f"{name} has pixels of {theirs}, not of {ours}; {_REPROJECT}.")

    def aligned(self, companion: object, name: str, absent: float = np.nan) -> ArrayLike:
        """An array that goes with the data, on their grid. One without labels is taken in the data's stored order."""
        if _holds_labelled(companion):
            parts = [cast(Sliceable, self.aligned(entry, name, absent)) for entry in companion]
            return cast(ArrayLike, _stack(parts, name))
        other = label(companion).squeezed()
        if other.declared.healpix and isinstance(self.spacing, Healpix):
            check_same_frame(self.source.declared.frame, other.declared.frame, name)
            pixels = np.asarray(as_float(other.values, name))
            return converted(pixels, other.declared.healpix, self.spacing, name, is_mask=name.startswith("the mask"))
        if other.declared.geometry and other.values.shape[-2:] == self.source.values.shape[-2:]:
            check_same_sky(self.source.declared.geometry, other.declared.geometry, other.values.shape[-2:], name)
        if other.stated is not None:
            self._check_pixels(other.stated, name)
        if not self.source.dims:
            return cast(ArrayLike, other.values)
        stored = self.source.values.shape[self.leading :]
        values = other.values if hasattr(other.values, "shape") else as_float(other.values, name)
        if len(other.dims) >= len(stored):
            other = other.transposed_like(self.source)
            _check_same_system(self.source.coordinates, other.coordinates, name)
            trailing = slice(-len(stored), None)
            pairs = zip(
                self.source.coordinates[trailing],
                other.coordinates[trailing],
                other.values.shape[trailing],
                strict=True,
            )
            values = rearranged(other.values, [_rows_of_companion(*pair, name) for pair in pairs])
        if self.axes and values.shape[-len(stored) :] == stored:
            values = rearranged(values, [axis.rows for axis in self.axes], absent)
        return cast(ArrayLike, values)

    def mask(self, mask: object, name: str = "the mask") -> ArrayLike | None:
        return None if mask is None else mask_on(self.spacing, self.aligned(mask, name))

    def on(self, grid: AnyGrid | None) -> "Located":
        return self if grid is None else dataclasses.replace(self, spacing=grid)

    def usable(self, mask: object) -> np.ndarray:
        """Roughly, the pixels that hold data."""
        values = np.asarray(as_float(self.values))
        plane = values.reshape(-1, *values.shape[-2:])[0]
        return np.isfinite(plane) & (plane != 0) & (check_mask(self.mask(mask), plane.shape) > 0)

    def edges(self, edges: ArrayLike | None) -> ArrayLike | None:
        return None if edges is None else wavenumbers_per(self.spacing_unit, edges, "the bin edges")

    def second(self, data: object, name: str = "the second map") -> ArrayLike:
        """Another field, which must cover the same points."""
        values = self.aligned(data, name)
        shape = np.shape(self.values)[self.leading :]
        if np.shape(values)[-len(shape) :] != shape:
            raise ValueError(f"{name} has shape {np.shape(values)}, but the first has {shape}; {_REPROJECT}.")
        return values

    def noise(self, noise: object, unit: str) -> object:
        """A function is kept. Variances are aligned, and converted to the square of their map's `unit`."""
        if isinstance(noise, Mapping) and not hasattr(noise, "data_vars"):
            return {component: self.noise(entry, unit) for component, entry in noise.items()}
        if noise is None or callable(noise):
            return noise
        source = gathered(noise)
        is_a_map = bool(np.shape(cast(ArrayLike, source.values)))
        variances = self.aligned(source, "the noise", absent=0) if is_a_map else noise
        stated = source.unit
        if not stated or not unit:
            return variances
        factor = conversion(stated, unit, 2)
        if factor is None:
            raise ValueError(
                f"the noise is in {stated}, but a variance is needed, in ({unit})^2; square an rms, or invert an "
                "inverse variance. If it is the variance and its label is wrong, give it as a plain array."
            )
        return _scaled(cast(Sliceable, variances), factor) if is_a_map else factor * float(as_float(noise))

    def options(self, options: Options, unit: str | None = None) -> Options:
        """The options of `estimate`, with their noise and templates on the grid. `unit` is that of a second field."""
        aligned = dict(options)
        if "noise" in options:
            aligned["noise"] = self.noise(options["noise"], self.unit if unit is None else unit)
        if options.get("templates") is not None:
            aligned["templates"] = self.aligned(options["templates"], "the template", absent=0)
        return cast(Options, aligned)


def gathered(data: object) -> Labelled:
    """One labelled array. The splits or Stokes maps in a list are aligned with the first, and converted to its unit."""
    if not _holds_labelled(data):
        return label(data).squeezed()
    sources = [gathered(part) for part in data]
    first = sources[0]
    unit = next((source.unit for source in sources if source.unit), "")
    like_first = Located(first, 1.0, "", 0) if first.stated is None else Located(first, *first.stated[:2], 0)
    name = "one of the maps"
    parts = []
    for source in sources:
        values = cast(Sliceable, like_first.aligned(source, name))
        values = values if hasattr(values, "shape") else as_float(values, name)
        parts.append(_scaled(values, factor_to_first(source.unit, unit, name, "the first")))
    conventions = [source.declared.convention for source in sources if source.declared.convention]
    if len(set(conventions)) > 1 and len(parts[0].shape) > 2:
        raise ValueError("the splits state different conventions for Q and U; give their files to js.survey instead.")
    # U comes last, and it alone depends on the convention.
    declared = first.declared._replace(convention=conventions[-1] if conventions else "")
    stack = dataclasses.replace(first, values=_stack(parts, name), unit=unit, declared=declared)
    if not first.dims:
        return stack
    return dataclasses.replace(stack, dims=("", *first.dims), coordinates=(None, *first.coordinates))


def gathered_field(data: object, components: str, splits: bool = False) -> Labelled:
    """`gathered`, with the Stokes maps in the order of `components` if their axis is labelled."""
    if splits and isinstance(data, list | tuple):
        data = [with_stokes(own, components) for own in data]
    return in_stokes_order(gathered(with_stokes(data, components)), components, int(splits))


def locate(data: object, spacing: AnyGrid | ArrayLike | None, leading: int = 0) -> Located:
    """With a `spacing`, the samples are taken as they are stored. The first `leading` axes are not space or time."""
    source = gathered(data)
    if isinstance(spacing, SphereGrid):
        if source.declared.healpix not in (None, spacing):
            raise ValueError(f"the map's own grid is {source.declared.healpix}, not {spacing}; leave the grid out.")
        return Located(source, spacing, "rad", leading)
    if spacing is not None:
        first = spacing[0] if isinstance(spacing, list | tuple) else spacing
        return Located(source, spacing, unit_of(first, angles_in_radians=True), leading)
    if (stated := source.stated) is not None:
        return Located(
            source, stated.grid, stated.unit, leading, is_on_earth=stated.is_on_earth, curvature=stated.curvature
        )
    if not source.dims:
        nside = usual_nside(np.shape(cast(ArrayLike, source.values)))
        raise TypeError(
            "the spacing is needed, unless the data are a Map, or a DataArray or a Series with coordinates."
            + (f" For a HEALPix map, give js.Healpix({nside}) in its place." if nside else "")
        )
    dims = source.dims[leading:]
    coordinates = source.coordinates[leading:]
    if source.doubt:
        raise ValueError(source.doubt)
    if source.assumption:
        note(source.assumption)
    has_units = all(entry is not None and (entry.unit or entry.direction) for entry in coordinates)
    if source.swath is not None and set(source.swath.dims) == set(dims) and not has_units:
        curvature = curvature_of_swath(source.swath, dims)
        return Located(source, curvature.grid, "rad", leading, is_on_earth=True, curvature=curvature)
    if None in coordinates:
        name = dims[coordinates.index(None)]
        raise ValueError(
            f"the dimension {name} has no coordinate, so the pixel size is not known; give "
            + option("the spacing.", "it, for example as --pixel 2arcmin.")
        )
    axes = tuple(read_axis(entry) for entry in coordinates if entry is not None)
    steps, unit = spacing_of(axes)
    is_on_earth = len(axes) == 2 and axes[0].coordinate.is_on_earth
    if isinstance(steps, Curvature):
        return Located(source, steps.grid, unit, leading, axes, is_on_earth, steps)
    return Located(source, steps, unit, leading, axes, is_on_earth)
