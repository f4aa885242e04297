"""The fixed weights of modes and of tapers."""

from collections.abc import Sequence

from jaxspec.estimators.core.profiles import over_slot_mean, plain_weights
from jaxspec.estimators.multitaper.adaptive import adaptive_weights
from jaxspec.fields.labels import Part
from jaxspec.geometry.bins import Binning
from jaxspec.geometry.modes import Sampled, matched
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.numerics import absolute, lookup, multiply_all, ratio
from jaxspec.runtime.types import Array

# This fraction of a bin's mean is added to each mode's expected power. The fiducial is only a guess, so no mode
# may get a huge weight for being predicted to be quiet.
_VARIANCE_FLOOR = 0.01


def of_part(autos: Sequence[Sampled], part: Part) -> Sampled:
    """One level for a part, from the auto-spectra of its map. E and B share their mean."""
    return autos[part.offset] if part.size == 1 else (autos[-1] + autos[-2]) * Sampled.constant(0.5)


def normalised(weights: Array, binning: Binning) -> Array:
    """Weights that sum to 1 in each slot. A guard bin's are equal, since its total power is what leaks."""
    reported = (binning.index >= binning.reported.start) & (binning.index < binning.reported.stop)
    xp = namespace(weights)
    flat = binning.weights
    weights = flat * xp.where(reported, weights, 1)
    weights = xp.where(lookup(binning.total(weights), binning.index) == 0, flat, weights)
    return ratio(weights, lookup(binning.total(weights), binning.index))


def mode_weights(shape: Sampled, gain: Sampled, expected: Array | None, binning: Binning) -> Array:
    """With S the shape, g the gain and V the `expected` periodogram, each over its slot's mean, a mode's weight is

    S g / V^2      its signal over its variance;
    1 / (S g)      as in the paper, if V is not given.
    """
    if expected is None:
        return normalised(plain_weights(gain, binning) * ratio(1.0, over_slot_mean(shape.native, binning)), binning)
    signal = over_slot_mean(multiply_all(matched(shape.native, gain.native, ndim=binning.index.ndim)), binning)
    return normalised(signal / (over_slot_mean(absolute(expected), binning) + _VARIANCE_FLOOR) ** 2, binning)


def taper_weights(power: Array | None, of_modes: Array, leakage: Array, binning: Binning, size: int) -> Array:
    """a[taper, slot], up to a factor in each slot: the eigenvalues lambda or, given the power P, Thomson's

        a = lambda P^2 / (lambda P + (1 - lambda) sigma^2)^2,

    with P the slot's weighted mean and sigma^2 the mean over all modes. Distant guards take the first taper alone.
    """
    xp = namespace(leakage, of_modes)
    weights = xp.broadcast_to(1 - leakage[:, None], (len(leakage), binning.slots))
    if power is not None:
        variance = xp.sum(binning.counted * binning.multiplicity * power) / size
        weights = adaptive_weights(ratio(binning.total(of_modes * power), variance, otherwise=1.0), leakage[:, None])
    return xp.where(binning.distant, xp.arange(len(leakage))[:, None] == 0, weights)
