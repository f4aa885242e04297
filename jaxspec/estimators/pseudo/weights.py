"""The fixed weights of modes and of tapers."""

import functools

import jax
import jax.numpy as jnp

from jaxspec.estimators.core.profiles import geometric_mean, over_slot_mean, undoing
from jaxspec.estimators.multitaper.adaptive import adaptive_weights
from jaxspec.estimators.pseudo.coupling import eigenspectrum_mean
from jaxspec.estimators.pseudo.quadratic import QuadraticForm
from jaxspec.fields.bins import Binning
from jaxspec.fields.lattice import Lattice, Sampled, multiplicity
from jaxspec.fields.stokes import Stokes
from jaxspec.filters.aperture import Aperture
from jaxspec.runtime.numerics import lookup, ratio
from jaxspec.runtime.types import Array

# This fraction of a bin's mean is added to each mode's expected power. The fiducial is only a guess, so no mode
# may get a huge weight for being predicted to be quiet.
_VARIANCE_FLOOR = 0.01


def _by_group(stokes: Stokes, autos: list[Sampled]) -> list[Sampled]:
    """One level for each group of spectra, from the auto-spectra of the fields. E and B share their mean."""
    by_field = dict(zip(stokes.fields, autos, strict=True))
    if "E" in by_field:
        by_field["P"] = (by_field["B"] + by_field["E"]) * Sampled.constant(0.5)
    return [geometric_mean(by_field[group[0]], by_field[group[1]]) for group in stokes.groups]


def _normalised(weights: Array, binning: Binning, lattice: Lattice) -> Array:
    """Weights that sum to 1 in each slot. A guard bin's are equal, since its total power is what leaks."""
    reported = (binning.index >= binning.reported.start) & (binning.index < binning.reported.stop)
    flat = binning.measured * multiplicity(lattice.shape)
    weights = flat * jnp.where(reported, weights, 1)
    weights = jnp.where(lookup(binning.total(weights), binning.index) == 0, flat, weights)
    return ratio(weights, lookup(binning.total(weights), binning.index))


def _taper_weights(
    power: Array | None, mode_weights: Array, leakage: Array, binning: Binning, lattice: Lattice
) -> Array:
    """a[taper, slot], up to a factor in each slot: the eigenvalues lambda or, given the power P, Thomson's

        a = lambda P^2 / (lambda P + (1 - lambda) sigma^2)^2,

    with P the slot's weighted mean and sigma^2 the mean over all modes. Distant guards take the first taper alone.
    """
    weights = jnp.broadcast_to(1 - leakage[:, None], (len(leakage), binning.slots))
    if power is not None:
        variance = jnp.sum(binning.counted * multiplicity(lattice.shape) * power) / lattice.size
        weights = adaptive_weights(
            ratio(binning.total(mode_weights * power), variance, otherwise=1.0), leakage[:, None]
        )
    return jnp.where(binning.distant, jnp.arange(len(leakage))[:, None] == 0, weights)


@functools.partial(jax.jit, static_argnames=("by_shape", "stokes", "reach", "by_eigenvalue"))
def weigh(
    lattice: Lattice,
    binning: Binning,
    first: Aperture,
    second: Aperture | None,
    leakage: Array,
    *,
    shapes: list[Sampled],
    gain: Sampled,
    totals: list[Sampled] | None,
    by_shape: bool,
    stokes: Stokes,
    reach: int,
    by_eigenvalue: bool,
) -> QuadraticForm:
    """Choose the weights. `totals` is the expected prewhitened power of each field, if it is known.

    With S the shape, g the gain and V the expected power under the first taper, leakage included, each over its
    slot's mean, the weight of a mode is

        S g / V^2      its signal over its variance, if the totals are known;
        1 / (S g)      as in the paper, if they are not, or if `by_shape` is set;
        1 / g          for TE and TB. They change sign, so no shape can turn a weighted mean into the plain one.
    """
    gain = gain.unfolded(lattice)
    leakage = leakage.ravel()
    shapes = _by_group(stokes, [shape.unfolded(lattice) for shape in shapes])
    totals = totals and _by_group(stokes, [total.unfolded(lattice) for total in totals])
    relative = functools.partial(over_slot_mean, binning=binning, lattice=lattice)
    overlaps = first.overlaps(first if second is None else second)
    mode_weights = []
    taper_weights = []
    for group, shape in enumerate(shapes):
        if by_shape or totals is None:
            weights = undoing(relative(gain.native)) * ratio(1.0, relative(shape.native))
        elif stokes.groups[group] == "TP":
            weights = undoing(relative(gain.native))
        else:
            expected = eigenspectrum_mean(lattice, first, second, totals[group].fine[None])(0)[0]
            weights = relative(shape.native * gain.native) / (relative(jnp.abs(expected)) + _VARIANCE_FLOOR) ** 2
        mode_weights.append(_normalised(weights, binning, lattice))
        power = None if totals is None or by_eigenvalue or first.count == 1 else totals[group].native
        table = _taper_weights(power, mode_weights[-1], leakage, binning, lattice)
        taper_weights.append(table / (overlaps @ table))
    return QuadraticForm(
        lattice, binning, first, second, jnp.stack(mode_weights), jnp.stack(taper_weights), stokes, reach
    )
