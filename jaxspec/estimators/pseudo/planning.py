"""From an observation, tapers and a prewhitener to the weights and the coupling of the paper's method."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.method import Planned, noise_sums
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.observation.observation import Observation
from jaxspec.estimators.profiles import profiles
from jaxspec.estimators.pseudo.method import Pseudo, TaperTables
from jaxspec.estimators.pseudo.quadratic import QuadraticForm
from jaxspec.estimators.pseudo.weights import weigh
from jaxspec.estimators.settings import Settings
from jaxspec.fields.bins import Binning
from jaxspec.fields.masks import shrink
from jaxspec.filters.aperture import Aperture, Prefilter
from jaxspec.filters.prewhiteners import Prewhitener, checked_kernel
from jaxspec.filters.tapers import Tapers, separable_factors
from jaxspec.runtime.types import Array, Scalar

_COLUMN_STEP = 8  # the columns measured with all tapers are a multiple of this, to limit recompiling


def make_aperture(
    observation: Observation, field: int, tapers: Tapers, prewhitener: Prewhitener | None, kernel: Array | None
) -> tuple[Prefilter, Aperture, Array]:
    """The steps from one field's map to its tapered modes, and the tapers' leakage."""
    grid, mask, periodic = observation.grid, observation.masks[field], observation.lattice.periodic
    valid = usable = mask > 0
    margins = (0,) * grid.ndim
    if prewhitener is not None and kernel is not None:
        footprint = prewhitener.footprint(kernel.shape)
        usable = shrink(valid, footprint, periodic)
        if not periodic:
            margins = tuple(size // 2 for size in footprint.shape)
        if not usable.any():
            raise ValueError(
                f"the mask is empty after shrinking it by the prewhitener's support of {max(footprint.shape) // 2} "
                "pixels; use a smaller radius or support, or no prewhitener."
            )
    envelope = tapers.envelope(grid, usable, periodic)
    if np.shape(envelope) not in ((), grid.shape):
        raise ValueError(f"the tapers' envelope has shape {np.shape(envelope)}, but the grid has {grid.shape}.")
    axes, leakage = separable_factors(tapers, grid.shape, margins)
    anchor = np.array(np.argmax(usable), np.int32) if observation.remove_mean else None
    prefilter = Prefilter(valid, kernel, anchor, periodic)
    templates = None if observation.templates is None else prefilter(observation.templates)
    aperture = _aperture(np.where(usable, mask, 0), envelope, axes, templates, observation.remove_mean)
    return prefilter, aperture, leakage


@functools.partial(jax.jit, static_argnums=4)
def _aperture(
    weights: Array, envelope: Scalar, axes: tuple[Array, ...] | None, templates: Array | None, remove_mean: bool
) -> Aperture:
    return Aperture.of(weights * envelope, axes, remove_mean, templates)


def _reach(binning: Binning, count: int, adaptive: bool) -> int:
    """The columns that hold every mode to be measured with all tapers."""
    columns = binning.index.shape[-1]
    if count == 1 or adaptive:
        return columns
    near = ~binning.distant[binning.index].reshape(-1, columns)
    needed = np.flatnonzero(near.any(axis=0))[-1] + 1
    return min(_COLUMN_STEP * math.ceil(needed / _COLUMN_STEP), columns)


@jax.jit
def _per_taper(form: QuadraticForm, powers: Array, instrument: Instrument) -> tuple[Array, Array]:
    def one(taper: Array) -> tuple[Array, Array]:
        single = Pseudo((), form.single(taper))
        matrix = single.responses(powers, form.binning.fine_index, form.binning.slots)
        return matrix[0, :, 0], noise_sums(single, instrument)[0]

    return jax.lax.map(one, jnp.arange(form.first.count))


def plan_pseudo(settings: Settings, observation: Observation, binning: Binning) -> Planned:
    lattice, stokes = observation.lattice, observation.stokes
    kernel = None if settings.prewhitener is None else checked_kernel(settings.prewhitener, settings.grid)
    fields = range(len(observation.masks))
    prefilters, apertures, (leakage, *_) = zip(
        *(make_aperture(observation, field, settings.tapers, settings.prewhitener, kernel) for field in fields),
        strict=True,
    )
    first, second = apertures[0], apertures[1] if len(apertures) > 1 else None
    instrument = observation.instrument.filtered(kernel)
    shapes, fiducial = settings.shapes()
    gain, adaptive = instrument.gain(), settings.weighting == "adaptive" and first.count > 1
    form = weigh(
        lattice,
        binning,
        first,
        second,
        leakage,
        shapes=shapes,
        gain=gain,
        totals=fiducial and instrument.totals(fiducial, first.window),
        by_shape=settings.slope is not None,
        stokes=stokes,
        reach=_reach(binning, first.count, adaptive),
        by_eigenvalue=settings.weighting == "eigenvalue",
    )
    powers, scales = profiles(stokes, lattice, binning, shapes, gain)
    tables = TaperTables(leakage.ravel(), *_per_taper(form, powers, instrument)) if adaptive else None
    method = Pseudo(prefilters, form, tables)
    emphasis = _emphasis(form, gain.native)
    del gain  # on a large map, the coupling needs all the memory that there is
    return Planned(method, instrument, method.responses(powers, binning.fine_index, binning.slots), scales, emphasis)


@jax.jit
def _emphasis(form: QuadraticForm, gain: Array) -> Array:
    return form.mode_weights[np.array(form.stokes.group_of)[form.stokes.autos]] * gain
