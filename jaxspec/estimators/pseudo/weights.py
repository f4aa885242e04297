"""The fixed weights of modes and of tapers."""

import functools

from jaxspec.estimators.core.profiles import geometric_mean, over_slot_mean, undoing
from jaxspec.estimators.multitaper.adaptive import adaptive_weights
from jaxspec.estimators.pseudo.expectation import MeanPeriodogram
from jaxspec.estimators.pseudo.quadratic import QuadraticForm
from jaxspec.fields.bins import Binning
from jaxspec.fields.lattice import Lattice, Sampled, multiplicity, unfold
from jaxspec.fields.stokes import Stokes
from jaxspec.runtime.arrays import namespace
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


def normalised(weights: Array, binning: Binning, lattice: Lattice) -> Array:
    """Weights that sum to 1 in each slot. A guard bin's are equal, since its total power is what leaks."""
    reported = (binning.index >= binning.reported.start) & (binning.index < binning.reported.stop)
    xp = namespace(weights)
    flat = binning.measured * multiplicity(lattice.shape)
    weights = flat * xp.where(reported, weights, 1)
    weights = xp.where(lookup(binning.total(weights), binning.index) == 0, flat, weights)
    return ratio(weights, lookup(binning.total(weights), binning.index))


def _taper_weights(
    power: Array | None, mode_weights: Array, leakage: Array, binning: Binning, lattice: Lattice
) -> Array:
    """a[taper, slot], up to a factor in each slot: the eigenvalues lambda or, given the power P, Thomson's

        a = lambda P^2 / (lambda P + (1 - lambda) sigma^2)^2,

    with P the slot's weighted mean and sigma^2 the mean over all modes. Distant guards take the first taper alone.
    """
    xp = namespace(leakage, mode_weights)
    weights = xp.broadcast_to(1 - leakage[:, None], (len(leakage), binning.slots))
    if power is not None:
        variance = xp.sum(binning.counted * multiplicity(lattice.shape) * power) / lattice.size
        weights = adaptive_weights(
            ratio(binning.total(mode_weights * power), variance, otherwise=1.0), leakage[:, None]
        )
    return xp.where(binning.distant, xp.arange(len(leakage))[:, None] == 0, weights)


def weigh(
    mean: MeanPeriodogram,
    binning: Binning,
    leakage: Array,
    *,
    shapes: list[Sampled],
    gain: Sampled,
    totals: list[Sampled] | None,
    by_shape: bool,
    stokes: Stokes,
    reach: int,
    by_eigenvalue: bool,
) -> tuple[QuadraticForm, Array | None]:
    """The weights, and the last V that they needed. `totals` is each field's expected prewhitened power, if known.

    With S the shape, g the gain and V the expected power under the first taper, leakage included, each over its
    slot's mean, the weight of a mode is

        S g / V^2      its signal over its variance, if the totals are known;
        1 / (S g)      as in the paper, if they are not, or if `by_shape` is set;
        1 / g          for TE and TB. They change sign, so no shape can turn a weighted mean into the plain one.
    """
    lattice = mean.lattice
    first = mean.first
    second = mean.second
    xp = namespace(first.window, gain.fine)
    leakage = leakage.ravel()
    shapes = _by_group(stokes, [shape.as_arrays(lattice) for shape in shapes])
    totals = totals and _by_group(stokes, totals)
    relative = functools.partial(over_slot_mean, binning=binning, lattice=lattice)
    overlaps = first.overlaps(first if second is None else second)
    mode_weights = []
    taper_weights = []
    expected = None
    for group, shape in enumerate(shapes):
        if by_shape or totals is None:
            weights = undoing(relative(gain.native)) * ratio(1.0, relative(shape.native))
        elif stokes.groups[group] == "TP":
            weights = undoing(relative(gain.native))
        else:
            expected = mean.of_planes(totals[group].fine[None])[0]
            weights = (
                relative(unfold(shape.native, lattice.shape) * unfold(gain.native, lattice.shape))
                / (relative(xp.abs(expected)) + _VARIANCE_FLOOR) ** 2
            )
        mode_weights.append(normalised(weights, binning, lattice))
        power = (
            None if totals is None or by_eigenvalue or first.count == 1 else unfold(totals[group].native, lattice.shape)
        )
        table = _taper_weights(power, mode_weights[-1], leakage, binning, lattice)
        taper_weights.append(table / (overlaps @ table))
    form = QuadraticForm(
        lattice, binning, first, second, xp.stack(mode_weights), xp.stack(taper_weights), stokes, reach
    )
    return form, expected
