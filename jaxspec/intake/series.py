"""Series as `psd` and its kin are given them, put on one even grid of times."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from jaxspec.intake.coordinates import Axis, is_measurable, read_axis, rows_at
from jaxspec.intake.fill import Fill, without_marks
from jaxspec.intake.labelled import Coordinate, Labelled
from jaxspec.intake.lazy import rearranged
from jaxspec.intake.sampling import filled_steps
from jaxspec.intake.sources import label
from jaxspec.runtime.arrays import as_lazy_float, parameter
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.notes import note
from jaxspec.runtime.types import Array, ArrayLike, Scalar

_SAME_STEP = 1e-3  # times are rounded, so steps within this fraction count as equal


class Timed(NamedTuple):
    values: list[Array]  # of one shape, in the order of time, with NaN in the gaps
    fs: Scalar
    axis: int  # that of time, counted from 0
    unit: str = ""
    time_unit: str = ""
    dims: tuple[str, ...] = ()  # the names of the spectrum's axes


def _given_rate(fs: Scalar) -> tuple[Scalar, str]:
    """The rate, and the unit of time whose inverse is its unit."""
    if not hasattr(fs, "unit"):
        return parameter(fs, "fs"), ""
    if fs.unit.is_equivalent("Hz"):
        return parameter(fs.to_value("Hz"), "fs"), "s"  # type: ignore[union-attr]
    if fs.unit.is_equivalent("s"):
        raise ValueError(f"fs is a frequency, but {fs} is a time; give 1 / that.")
    return parameter(fs.value, "fs"), str(fs.unit**-1)  # type: ignore[union-attr]


def _note_ignored_times(times: Sequence[Coordinate | None]) -> None:
    dates = [
        time.values for time in times if time is not None and len(time.values) > 1 and time.values.dtype.kind == "M"
    ]
    if dates and (np.diff(dates[0]) < np.timedelta64(0, "s")).any():
        note("since fs is given, the rows are taken in their order, which is not that of their dates; leave out fs.")
    elif len(dates) == 2 and not np.array_equal(dates[0], dates[1]):
        note("since fs is given, the series are matched by row, although their dates differ; leave out fs.")
    elif dates and np.diff(dates[0]).max() > 1.5 * np.median(np.diff(dates[0])):
        note("since fs is given, the rows are taken as evenly spaced, although dates are absent; leave out fs.")


def _on_common_grid(arrays: list[Array], times: list[Coordinate], axis: int) -> tuple[list[Array], Axis]:
    """Each array with NaN at the times that it lacks, over the stretch that all of them span."""
    own = [read_axis(time, "fs=") for time in times]
    common = own[0]
    places = [common.sampling.positions] * len(arrays)
    if not np.array_equal(times[0].values, times[-1].values):
        if times[0].values.dtype.kind != times[1].values.dtype.kind or own[0].unit != own[1].unit:
            raise ValueError("the two series tell the time in different ways; convert one index to that of the other.")
        both, rows = np.unique(np.concatenate([time.values for time in times]), return_inverse=True)
        if np.allclose(own[0].sampling.step, own[1].sampling.step, rtol=_SAME_STEP, atol=0):
            common = read_axis(times[0]._replace(values=both), "fs=")
        if len(common.sampling.positions) != len(both) or not all(
            np.isclose(one.sampling.step, common.sampling.step, rtol=_SAME_STEP, atol=0) for one in own
        ):
            raise ValueError("the two series are not sampled on one grid of times; resample one onto the other's.")
        places = np.split(common.sampling.positions[rows], [len(times[0].values)])
    first = max(positions.min() for positions in places)
    last = min(positions.max() for positions in places)
    if last - first < 2:
        raise ValueError("the two series share no stretch of time; to match them by row, give their .to_numpy().")
    if any(np.ptp(positions) != last - first for positions in places):
        note(f"the two series are matched by their times, and measured in the {last - first + 1} steps that both span.")
    gridded: list[Array] = []
    for array, positions in zip(arrays, places, strict=True):
        along = rearranged(np.moveaxis(np.asarray(array), axis, -1), [rows_at(positions)[first : last + 1]])
        gridded.append(np.moveaxis(np.asarray(along), -1, axis))
    return gridded, common


def _times(sources: Sequence[Labelled], axis: int) -> list[Coordinate]:
    """One coordinate for each series, or none. A series that has none of its own takes that of the other."""
    own = [source.coordinates[axis] if source.dims else None for source in sources]
    if any(time is not None and not is_measurable(time) for time in own):
        note("the index holds neither numbers nor times, so the rows are taken as they are; give fs, or convert it.")
        return []
    known = sorted((time for time in own if time is not None), key=lambda time: time.is_count)
    return [known[0] if time is None or time.is_count else time for time in own] if known else []


def _without_fill(array: Array, fill: Fill) -> Array:
    """Traced values cannot be searched for marks, and a JAX array that has none stays on its devices."""
    if is_traced(array):
        if fill is not None and not isinstance(fill, str):
            raise ValueError("the gaps of a traced series cannot be measured; leave out fill, or call it outside jit.")
        return array
    samples = np.asarray(array)
    cleaned = without_marks(samples, fill, "the series")
    return array if cleaned is samples else cleaned


def take_series(given: Sequence[ArrayLike], fs: Scalar | None, axis: int | None, fill: Fill) -> Timed:
    """One series or two, or batches of them. A given `fs` says that the rows are evenly spaced."""
    first, *others = (label(series) for series in given)
    if axis is None:
        dated = [n for n, time in enumerate(first.coordinates) if time is not None and time.values.dtype.kind == "M"]
        axis = dated[-1] if dated else -1
    sources = [first, *(other.transposed_like(first) for other in others)]
    values = [as_lazy_float(cast(ArrayLike, source.values), "the series", allow_complex=True) for source in sources]
    values = [_without_fill(array, fill) for array in values]
    shapes = [array.shape for array in values]
    unlike = ValueError(f"the series must be arrays of one shape that have an axis {axis}, not of the shapes {shapes}.")
    if any(len(shape) != len(shapes[0]) or not -len(shape) <= axis < len(shape) for shape in shapes):
        raise unlike
    axis %= len(shapes[0])
    rate, time_unit = _given_rate(1.0 if fs is None else fs)
    times = _times(sources, axis) if fs is None else []
    if fs is not None:
        _note_ignored_times([source.coordinates[axis] for source in sources if source.dims])
    elif times and all(len(time.values) == shape[axis] > 2 for time, shape in zip(times, shapes, strict=True)):
        values, time = _on_common_grid(values, times, axis)
        rate = 1 / time.sampling.step
        time_unit = time.unit
    if len({array.shape for array in values}) > 1:
        raise unlike
    if not is_traced(values) and (
        steps := filled_steps([np.moveaxis(np.asarray(array), axis, -1) for array in values])
    ):
        note(f"only one sample in {steps.step} is filled, so the series is measured with that step.")
        values = [array[(slice(None),) * axis + (steps,)] for array in values]
        rate = rate / steps.step
    dims = tuple("frequency" if n == axis else name for n, name in enumerate(first.dims))
    return Timed(values, rate, axis, first.unit, time_unit, dims)
