"""Data on their even grid, and their mask, noise, templates and second field brought onto it by their labels."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeGuard, TypeVar, cast

import numpy as np

from jaxspec.fields.grid import Grid
from jaxspec.fields.maps import Map
from jaxspec.intake.coordinates import SAME_PIXELS, Axis, read_axis, spacing_of, spacing_of_swath
from jaxspec.intake.labelled import Coordinate, Labelled
from jaxspec.intake.lazy import LazyArray, Sliceable, rearranged
from jaxspec.intake.sources import label
from jaxspec.intake.units import conversion
from jaxspec.runtime.arrays import as_float, unit_of
from jaxspec.runtime.notes import note, option
from jaxspec.runtime.types import ArrayLike

Options = TypeVar("Options", bound=Mapping[str, object])

_SAME_PLACE = 0.1  # coordinates are rounded, so those within this fraction of a step count as equal
_REPROJECT = "reproject it onto the data's pixels, for example with reproject.reproject_interp or interp_like"


def _holds_labelled(data: object) -> TypeGuard[Sequence[object]]:
    return isinstance(data, list | tuple) and any(hasattr(entry, "shape") and label(entry).dims for entry in data)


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
    spacing: Grid | ArrayLike
    spacing_unit: str
    leading: int  # the number of axes, such as splits, that come before those of space or time
    axes: tuple[Axis, ...] = ()  # if the spacing came from them
    is_on_earth: bool = False

    @property
    def values(self) -> ArrayLike:
        rows = [axis.rows for axis in self.axes]
        return cast(ArrayLike, rearranged(self.source.values, rows) if rows else self.source.values)

    @property
    def unit(self) -> str:
        return self.source.unit

    def _check_pixels(self, companion: Map, name: str) -> None:
        if isinstance(self.spacing, Grid) and companion.spacing_unit == self.spacing_unit:
            ours = self.spacing.spacing
            theirs = companion.grid.spacing
            if len(ours) == len(theirs) and not np.allclose(ours, theirs, rtol=SAME_PIXELS, atol=0):
                raise ValueError(f"{name} has pixels of {theirs}, not of {ours}; {_REPROJECT}.")

    def aligned(self, companion: object, name: str, absent: float = np.nan) -> ArrayLike:
        """An array that goes with the data, on their grid. One without labels is taken in the data's stored order."""
        if _holds_labelled(companion):
            parts = [cast(Sliceable, self.aligned(entry, name, absent)) for entry in companion]
            shape = (len(parts), *parts[0].shape)
            if any(np.shape(cast(ArrayLike, part)) != shape[1:] for part in parts):
                raise ValueError(f"{name} has another shape than the others; {_REPROJECT}.")
            return cast(ArrayLike, LazyArray(shape, lambda box: [part[box[1:]] for part in parts[box[0]]]))
        if isinstance(companion, Map):
            self._check_pixels(companion, name)
        other = label(companion).squeezed()
        if not self.source.dims:
            return cast(ArrayLike, other.values)
        stored = self.source.values.shape[self.leading :]
        values = other.values if hasattr(other.values, "shape") else as_float(other.values, name)
        if len(other.dims) >= len(stored):
            other = other.transposed_like(self.source)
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
        return None if mask is None else self.aligned(mask, name)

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
        variances = self.aligned(noise, "the noise", absent=0) if np.ndim(cast(ArrayLike, noise)) else noise
        stated = label(noise).unit
        if not stated or not unit:
            return variances
        factor = conversion(stated, unit, 2)
        if factor is None:
            note(
                f"the noise is labelled {stated}, but is taken as a variance in ({unit})^2; if it is an rms, square it."
            )
        if factor in (None, 1):
            return variances
        if not np.ndim(cast(ArrayLike, noise)):
            return factor * float(as_float(noise))
        array = cast(Sliceable, variances)
        return LazyArray(array.shape, lambda box: factor * as_float(array[box]))

    def options(self, options: Options, unit: str | None = None) -> Options:
        """The options of `estimate`, with their noise and templates on the grid. `unit` is that of a second field."""
        aligned = dict(options)
        if "noise" in options:
            aligned["noise"] = self.noise(options["noise"], self.unit if unit is None else unit)
        if options.get("templates") is not None:
            aligned["templates"] = self.aligned(options["templates"], "the template", absent=0)
        return cast(Options, aligned)


def _stacked(parts: Sequence[object]) -> Labelled:
    """Splits or Stokes maps, each aligned with the first."""
    first = label(parts[0]).squeezed()
    values = cast(Sliceable, Located(first, 1.0, "", 0).aligned(parts, "one of the maps"))
    if not first.dims:
        return Labelled(values, unit=first.unit)
    return dataclasses.replace(first, values=values, dims=("", *first.dims), coordinates=(None, *first.coordinates))


def locate(data: object, spacing: Grid | ArrayLike | None, leading: int = 0) -> Located:
    """With a `spacing`, the samples are taken as they are stored. The first `leading` axes are not space or time."""
    source = _stacked(data) if _holds_labelled(data) else label(data).squeezed()
    if spacing is not None:
        first = spacing[0] if isinstance(spacing, list | tuple) else spacing
        return Located(source, spacing, unit_of(first, angles_in_radians=True), leading)
    if isinstance(data, Map):
        return Located(source, data.grid, data.spacing_unit, leading, is_on_earth=data.is_on_earth)
    if not source.dims:
        raise TypeError(
            "the spacing is needed, unless the data are a Map, or a DataArray or a Series with coordinates."
        )
    dims = source.dims[leading:]
    coordinates = source.coordinates[leading:]
    if source.assumption:
        note(source.assumption)
    has_units = all(entry is not None and (entry.unit or entry.direction) for entry in coordinates)
    if source.swath is not None and set(source.swath.dims) == set(dims) and not has_units:
        return Located(source, spacing_of_swath(source.swath, dims), "rad", leading, is_on_earth=True)
    if None in coordinates:
        name = dims[coordinates.index(None)]
        raise ValueError(
            f"the dimension {name} has no coordinate, so the pixel size is not known; give "
            + option("the spacing.", "it, for example as --pixel 2arcmin.")
        )
    axes = tuple(read_axis(entry) for entry in coordinates if entry is not None)
    steps, unit = spacing_of(axes)
    return Located(source, steps, unit, leading, axes, len(axes) == 2 and axes[0].coordinate.is_on_earth)
