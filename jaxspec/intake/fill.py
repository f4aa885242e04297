"""Values that stand for missing data: the padding around a footprint, and marks such as -9999."""

import math
import re
from typing import Literal, TypeAlias

import numpy as np
import scipy.ndimage

from jaxspec.geometry.sphere.grids import Healpix
from jaxspec.geometry.sphere.laplacian import largest_nearby
from jaxspec.runtime.notes import note, option

Fill: TypeAlias = float | Literal["auto"] | None

_SAMPLE = 2**16  # pixels; enough to find a value that is far too common
_FEWEST_REPEATS = 6  # fewer equal pixels than this can be chance
_LIMITS_OF_INTEGERS = (-(2**15), 1 - 2**15, 2**15 - 1, 2**16 - 1, -(2**31), 1 - 2**31, 2**31 - 1)
_CLIFF = 5  # a step this many times the usual one between neighbours is the edge of padding, not a feature
_FAR = 2  # a value this many times the range of the data away from them is none of theirs
_LOW_RIM = 0.6  # data sink towards a region if they are below this fraction of their usual height at its rim
_MOST_TILES = 4  # a footprint is taken to have no more separate pieces than this
_CHANCE = 0.02  # a value that fills more of the data is theirs too, wherever it lies among them
_HUGE = 1e19  # fill values such as 1e20 and NetCDF's 9.97e36 lie above this


def _is_spelled_as_mark(value: float) -> bool:
    return bool(re.fullmatch(r"-?9{2,}(\.9+)?|-?9\.9+|-8{3,}", f"{value:.7g}")) or value in _LIMITS_OF_INTEGERS


def is_mark(value: float, others: np.ndarray) -> bool:
    """Whether a value is spelled like a mark for missing data (-999.9, 32767, 1e20) and lies apart from the rest."""
    spelled = _is_spelled_as_mark(value)
    if len(others) < 3 or not (spelled or abs(value) >= _HUGE):
        return False
    low = others.min()
    high = others.max()
    distance = max(low - value, value - high)
    if not spelled:
        return bool(distance > 1e6 * (high - low))
    return bool(distance > high - low or (value < -90 and low >= 0))


def find_marks(values: np.ndarray) -> list[float]:
    """The extreme values that are marks. Both ends are tried together too, since one mark can hide another."""
    # A large array is copied only if one of its extremes might be a mark.
    extremes = (float(extreme.reduce(values, None, initial=np.nan)) for extreme in (np.fmin, np.fmax))
    if not any(_is_spelled_as_mark(value) or abs(value) >= _HUGE for value in extremes):
        return []
    values = values[np.isfinite(values)]
    marks: list[float] = []
    while len(values) > 3:
        low = float(values.min())
        high = float(values.max())
        inner = values[(values != low) & (values != high)]
        found = [value for value in (low, high) if is_mark(value, inner)]
        if not found:
            break
        marks += found
        values = values[~np.isin(values, found)]
    return marks


def _solid(region: np.ndarray, *, outside: bool) -> np.ndarray:
    """A region without its parts that are under three pixels wide. `outside` says if it goes on past the edges."""
    padded = np.pad(region, 2, constant_values=outside)
    opened = scipy.ndimage.maximum_filter(scipy.ndimage.minimum_filter(padded, 3), 3)
    return opened[(slice(2, -2),) * region.ndim]


def _rim(pixels: np.ndarray, region: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The data next to a region, and the step from each of those pixels to the next one further in."""
    values = []
    steps = []
    for axis in range(pixels.ndim):
        for direction in (1, -1):
            along, inside, usable = (np.moveaxis(array, axis, 0)[::direction] for array in (pixels, region, data))
            crossing = inside[:-2] & usable[1:-1] & usable[2:]
            values.append(along[1:-1][crossing])
            steps.append(np.abs(along[2:][crossing] - values[-1]))
    return np.concatenate(values), np.concatenate(steps)


def _may_be_a_threshold(heights: np.ndarray, data: np.ndarray, rim: np.ndarray, steps: np.ndarray) -> bool:
    """Whether the data sink to their lowest at the rim, or lie in scattered islands. A footprint does neither.

    `heights` and `rim` are the values of all the data and of those at the rim, counted from that lowest one.
    """
    labels = scipy.ndimage.label(_solid(data, outside=False))[0]
    islands = np.bincount(labels.ravel())[1:]
    is_scattered = len(islands) > _MOST_TILES and islands.max() < 0.9 * islands.sum()
    return bool(is_scattered or np.median(rim) < min(1.5 * np.median(steps), _LOW_RIM * np.median(heights)))


def _commonest(values: np.ndarray) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[np.argmax(counts)])


def _padding(pixels: np.ndarray, usable: np.ndarray, value: float, sample: np.ndarray) -> np.ndarray | None:
    """The pixels in which `value` is padding, or None if it is data.

    Three kinds of data repeat a value without being padded: sparse maps, whose other pixels form no solid
    footprint; quantised ones, whose plateaus end in an ordinary step; and clipped ones, which run smoothly
    into their floor.
    """
    levels, counts = np.unique(sample[sample != value], return_counts=True)
    same = usable & (pixels == value)
    if len(levels) < 3 or same.sum() < _FEWEST_REPEATS:
        return None
    quantum = np.diff(levels).min()
    quantised = len(levels) < 0.9 * counts.sum() or np.array_equal(levels, np.round(levels))
    share = same.sum() / usable.sum()
    rival = counts.max() / len(sample)
    if not quantised and share < 3 * rival:
        return None
    data = usable & ~same
    apart = max(levels[0] - value, value - levels[-1]) > max(np.ptp(levels) / 2, 2 * quantum)
    if share > 0.5 and not apart and _solid(data, outside=False).sum() < data.sum() / 2:
        return None
    region = same
    if quantised and not (apart and value == 0):
        solid = _solid(same | ~usable, outside=True)
        labels = scipy.ndimage.label(np.pad(solid, 1, constant_values=True))[0]
        region = same & (labels == labels.flat[0])[(slice(1, -1),) * pixels.ndim]
        # Chance alone lines up a few equal pixels along an edge.
        stray = (same.sum() - region.sum()) / (usable.sum() - region.sum())
        if region.sum() < max(_FEWEST_REPEATS, min(pixels.shape) / 2 if pixels.ndim > 1 else 0) or stray > 0.2:
            return None
    rim, steps = _rim(pixels, region, data)
    if not len(rim):
        return None
    jump = np.median(np.abs(rim - value))
    if quantised and jump < 1.5 * quantum:
        return None
    if quantised and value != 0 and not apart and jump < _CLIFF * np.median(steps):  # such as a lake
        return None
    is_floor = not levels[0] < value < levels[-1] and not apart
    sinks = jump < min(np.median(steps), _LOW_RIM * np.median(np.abs(sample[sample != value] - value)))
    if is_floor and (sinks or _solid(region, outside=True).sum() < 0.9 * region.sum()):
        return None
    nearest = levels[0 if value < levels[0] else -1]
    is_just_outside = 0 < max(levels[0] - value, value - levels[-1]) < _FAR * np.ptp(levels)
    if is_just_outside and _may_be_a_threshold(np.abs(pixels[data] - nearest), data, np.abs(rim - nearest), steps):
        given = option(f"fill={value:.7g}", f"--fill={value:.7g}")
        raise ValueError(
            f"{value:.7g} fills {share:.0%} of the map, and may be data, as where rain is below a threshold, or "
            f"padding. Give {option('fill=None', '--fill none')} if it is data, and {given} if it is missing."
        )
    return same if apart or np.abs(levels - value).min() > 20 * quantum else region


def _padding_on_healpix(grid: Healpix, usable: np.ndarray, same: np.ndarray) -> np.ndarray | None:
    """Regions of one value that are too solid for chance, beside data that are solid too."""

    def solid(region: np.ndarray) -> np.ndarray:
        return largest_nearby(grid, ~largest_nearby(grid, ~region))

    if same.mean() < _CHANCE / 100:
        return None
    region = solid(same | ~usable) & same
    data = usable & ~region
    share = np.count_nonzero(same & data) / max(data.sum(), 1)
    if region.mean() <= 100 * share**9 or share > 0.5 or solid(data).sum() < data.sum() / 2:
        return None
    return region if share > _CHANCE else same


def _guess(pixels: np.ndarray, usable: np.ndarray, grid: object) -> list[tuple[float, np.ndarray]]:
    values = pixels[usable]
    found = [(mark, usable & (pixels == mark)) for mark in find_marks(values)]
    for _, region in found:
        usable = usable & ~region
        values = pixels[usable]
    if len(values) < 2 * _FEWEST_REPEATS:
        return found
    sample = values if len(values) <= _SAMPLE else np.random.default_rng(0).choice(values, _SAMPLE, replace=False)
    if isinstance(grid, Healpix):
        padding = _padding_on_healpix(grid, usable, usable & (pixels == (value := _commonest(sample))))
        return found if padding is None else [*found, (value, padding)]
    ends = [np.take(array, [0, -1], axis).ravel() for axis in range(pixels.ndim) for array in (pixels, usable)]
    border = np.concatenate(ends[::2])[np.concatenate(ends[1::2])]
    for value in dict.fromkeys(_commonest(part) for part in (border, sample) if len(part)):
        if (padding := _padding(pixels, usable, value, sample)) is not None:
            return [*found, (value, padding)]
    return found


def check_fill(fill: Fill) -> None:
    if not (fill is None or (fill == "auto" if isinstance(fill, str) else np.ndim(fill) == 0)):
        raise ValueError(f'fill must be the number that marks missing pixels, None or "auto"; not {fill!r}.')


def equals_fill(pixels: np.ndarray, fill: float) -> np.ndarray:
    """A value such as -999.9 changes when it is stored in single precision."""
    with np.errstate(over="ignore"):
        return (pixels == fill) | (pixels == float(np.float32(fill)))


def without_marks(samples: np.ndarray, fill: Fill, name: str) -> np.ndarray:
    """Series with NaN in place of their fill value. With `"auto"`, marks such as -9999 are found, with a note."""
    check_fill(fill)
    if fill is None or samples.dtype.kind == "c" or not samples.size:
        return samples
    if not isinstance(fill, str):
        return np.where(equals_fill(samples, fill), np.nan, samples)
    marks = find_marks(samples)
    for mark in marks:
        note(
            f"{mark:.7g} in {name} is taken to mark missing samples. If it is data, give "
            f"{option('fill=None', '--fill none')}."
        )
    return np.where(np.isin(samples, marks), np.nan, samples) if marks else samples


def filled_pixels(pixels: np.ndarray, usable: np.ndarray, fill: Fill, name: str, grid: object = None) -> np.ndarray:
    """Where one map holds its fill value. With `"auto"` that is found from the `usable` pixels, with a note."""
    check_fill(fill)
    filled = np.zeros(pixels.shape, bool)
    if fill is None:
        return filled
    if not isinstance(fill, str):
        return equals_fill(pixels, fill)
    for value, region in _guess(pixels, usable & np.isfinite(pixels), grid):
        percent = 100 * region.sum() / math.prod(pixels.shape)
        note(
            f"{value + 0:.7g} fills {percent:.2g}% of {name}, and is masked as missing data. If it is data, give "
            f"{option('fill=None', '--fill none')}."
        )
        filled |= region
    return filled
