"""Noticing a bright source or a strongly non-Gaussian map, for which Gaussian errors are too small."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special

from jaxspec.estimators.core.method import Method
from jaxspec.estimators.core.plan import Plan
from jaxspec.fields.bins import rings_of_modes, sum_by_index
from jaxspec.runtime.execution.portable import on_host
from jaxspec.runtime.notes import note, option
from jaxspec.runtime.numerics import real_product
from jaxspec.runtime.types import Array

_FALSE_ALARMS = 1e-4  # the chance that a Gaussian field with an exactly known spectrum has a peak that is reported
_RINGS = 24  # in which the residuals are flattened; enough for the smooth misfit that a stencil leaves
_KURTOSIS = 2.0  # an excess kurtosis of this size doubles the variance of the total power
_KURTOSIS_SIGNIFICANCE = 8.0  # in standard errors; the sample kurtosis is far from Gaussian itself
_SIMULATIONS = 4  # Gaussian maps, with which a finding is compared
_BEYOND_SIMULATIONS = 2.5  # a peak must exceed theirs by this factor, and a kurtosis by its square
_LOCAL_MODES = 400  # under uneven noise, the local scale is taken from this many independent values, and so to 4%


class _Tails(NamedTuple):
    peak: float  # in standard deviations
    place: list[int]
    kurtosis: float  # in excess of a Gaussian's, without the highest peak if that stands out
    is_peaked: bool
    is_heavy: bool


def _whitened(method: Method, maps: Array, is_filtered: bool) -> Array:
    return method.whitened(maps if is_filtered else method.prefilter(maps))


def _whitener(method: Method) -> Callable[[Array, bool], Array]:
    if method.runs_on_host:
        return functools.partial(_whitened, on_host(method))
    return functools.partial(jax.jit(_whitened, static_argnums=2), method)


def _in_the_bins(plan: Plan, residuals: np.ndarray) -> np.ndarray:
    """The part of a nearly white map that the bins see, made white."""
    grid = plan.settings.grid
    edges = plan.settings.edges
    ring = rings_of_modes(grid, np.linspace(edges[0], edges[-1], _RINGS + 1)) + 1
    modes = scipy.fft.rfftn(residuals)
    power = sum_by_index(real_product(modes, modes), ring, _RINGS + 2)
    counts = np.bincount(ring.ravel(), minlength=_RINGS + 2)
    gain = np.sqrt(np.divide(counts, power, out=np.zeros(_RINGS + 2), where=power > 0))
    gain[[0, -1]] = 0
    return scipy.fft.irfftn(modes * gain[ring], grid.shape, workers=-1)


def _standardised(plan: Plan, whitened: Array) -> tuple[np.ndarray, np.ndarray]:
    """Each component in units of its robust standard deviation, and where that is meaningful."""
    settings = plan.settings
    window = np.asarray(plan.meter.method.window)
    has_weights = np.any((settings.mask > 0) & (settings.mask < settings.mask.max()))
    usable = window > (0 if has_weights else 0.5 * window.max())
    is_uneven = plan.instrument.pixel_noise is not None or has_weights
    width = (_LOCAL_MODES * settings.grid.size / plan.modes.sum()) ** (1 / settings.grid.ndim)
    planes = []
    for residuals in np.asarray(whitened):
        plane = _in_the_bins(plan, residuals) * usable
        scale = np.median(np.abs(plane[usable])) / scipy.special.ndtri(0.75)
        if is_uneven:
            local, share = (scipy.ndimage.uniform_filter(v, math.ceil(width)) for v in (np.abs(plane), usable * 1.0))
            scale = np.maximum(local / np.maximum(share, 1e-9) * math.sqrt(math.pi / 2), scale)
        planes.append(plane / np.maximum(scale, 1e-300))
    return np.array(planes), usable


def _tails(plan: Plan, whitened: Array) -> _Tails:
    planes, usable = _standardised(plan, whitened)
    independent = plan.modes.sum() * usable.mean()
    component, *place = map(int, np.unravel_index(np.argmax(np.abs(planes)), planes.shape))
    peak = np.abs(planes[(component, *place)])
    values = planes[component][usable]
    # The scale is uncertain by about 1.2 / sqrt(independent), which matters on a small map.
    threshold = -scipy.special.ndtri(_FALSE_ALARMS / 2 / (len(planes) * len(values))) * (
        1.1 + 3 / math.sqrt(independent)
    )
    rest = values[np.abs(values) < 0.5 * peak] if peak > threshold else values
    squares = rest**2
    kurtosis = np.mean(squares**2) / max(np.mean(squares) ** 2, 1e-300) - 3
    is_heavy = kurtosis > max(_KURTOSIS, _KURTOSIS_SIGNIFICANCE * math.sqrt(24 / independent))
    return _Tails(peak, place, kurtosis, bool(peak > threshold), bool(is_heavy))


def find_outlier(plan: Plan, maps: np.ndarray, name: str, corner: Sequence[int] | int = 0, splits: int = 1) -> str:
    """What to tell the user if maps [component, ...] hold a peak or tails that a Gaussian field would not.

    `corner` is where the maps begin in a larger one, and `splits` how many were averaged in them.
    """
    grid = plan.settings.grid
    edges = plan.settings.edges
    method = plan.meter.method
    if not method.can_whiten():
        return ""
    whiten = _whitener(method)
    peak, place, kurtosis, is_peaked, is_heavy = _tails(plan, whiten(maps, False))
    if is_peaked or is_heavy:
        # Whitening leaves some Gaussian fields louder at their edges. Simulations show whether this is one.
        distribution = on_host(plan.fiducial_maps(splits))
        usual = [_tails(plan, whiten(distribution.draw(np.random.default_rng(n)), True)) for n in range(_SIMULATIONS)]
        is_peaked &= not any(tails.is_peaked and peak < _BEYOND_SIMULATIONS * tails.peak for tails in usual)
        is_heavy &= kurtosis > _BEYOND_SIMULATIONS**2 * max(tails.kurtosis for tails in usual)
    if not (is_peaked or is_heavy):
        return ""
    place = np.add(place, corner).tolist()
    radius = math.ceil(max(2.5 * 2 * math.pi / edges[-1] / min(grid.spacing), 3))
    where = ", ".join(f"{axis} = {index}" for axis, index in zip("xyz", place[::-1], strict=False))
    flag = f"with --hole {place[1]},{place[0]},{radius}" if grid.ndim == 2 else "with --mask"
    remedy = option(f"by setting mask= to 0 within {radius} pixels of it", flag)
    finding = f"has a bright source or a spike of {peak:.0f} sigma at pixel {where} (from 0)"
    if is_heavy:
        finding = f"is far from Gaussian (excess kurtosis {kurtosis:.2g}), most of all at pixel {where} (from 0)"
    return (
        f"{name} {finding}, so the errors, which are a Gaussian field's, are too small. If that is not part of the "
        f"signal, mask it {remedy}."
    )


def check_gaussian(plan: Plan, maps: np.ndarray, name: str = "the map") -> None:
    """For maps [split, component, ...]."""
    if message := find_outlier(plan, maps.mean(0), name, splits=len(maps)):
        note(message)
