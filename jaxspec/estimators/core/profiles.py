"""The *profile* of a bandpower: the shape that the spectrum is taken to have inside its slot."""

import numpy as np

from jaxspec.fields.bins import Binning, sum_by_index
from jaxspec.fields.lattice import Lattice, Sampled, matched, multiplicity, unfold
from jaxspec.fields.stokes import Stokes
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.numerics import lookup, multiply_all, ratio, root
from jaxspec.runtime.types import Array

# A gain below this fraction of the largest one cannot be divided out in float64.
_FAINTEST_GAIN = 1e-60
# Without a fiducial, a mode whose gain is below this fraction of its bin's mean is taken to hold mostly leakage.
_GAIN_FLOOR = 0.05


def geometric_mean(first: Sampled, second: Sampled) -> Sampled:
    return first if first is second else first.combined(second, lambda a, b: root(a) * root(b))


def over_slot_mean(values: Array, binning: Binning, lattice: Lattice) -> Array:
    """Values on the native modes over their slot's mean; 1 in a slot where they vanish."""
    values = unfold(values, lattice.shape)
    return ratio(values, lookup(binning.mean(values, lattice.shape), binning.index), otherwise=1.0)


def undoing(relative_gain: Array) -> Array:
    """A weight that undoes a gain g, but goes to zero where g is far below its slot's mean: g / (g + floor)^2."""
    return relative_gain / (relative_gain + _GAIN_FLOOR) ** 2


def _in_relief(
    power: Array, shape: Sampled, reliefs: tuple[Sampled, Sampled], binning: Binning, lattice: Lattice
) -> tuple[Array, Array]:
    """A profile's observed power in relief, with the same total in each slot; and the factor on its bandpower.

    A field's own relief leaves its mean over a bin as it is. Those of two fields lower it, as far as they differ.
    """
    index, power, level, first, second = matched(
        binning.fine_index, power, shape.fine, reliefs[0].fine, reliefs[1].fine, ndim=len(lattice.shape)
    )

    def total(plane: Array) -> Array:
        plane = unfold(plane, lattice.fine_shape) * multiplicity(lattice.fine_shape)
        return sum_by_index(plane, unfold(index, lattice.fine_shape), binning.slots)

    kept = ratio(total(power), total(power * first * second), otherwise=1.0)

    def over_bin(plane: Array) -> Array:
        return total(plane + 0 * level).reshape(-1, binning.sectors).sum(1).repeat(binning.sectors)

    own_means = ratio(root(over_bin(first**2)) * root(over_bin(second**2)), over_bin(np.ones(())))
    overlap = ratio(total(level * first * second), total(level) * own_means, otherwise=1.0)
    return power * first * second * lookup(kept, index), kept * overlap


@portable("stokes")
def profiles(
    stokes: Stokes,
    lattice: Lattice,
    binning: Binning,
    shapes: list[Sampled],
    gain: Sampled,
    reliefs: tuple[list[Sampled], list[Sampled]] | None = None,
) -> tuple[Array, Array]:
    """The observed power [spectrum, *fine modes] of each slot's profile, and its bandpower [spectrum, slot].

    With S the shape, g the gain and <.> the mean over a slot's native modes,

        power = S g / <S g>,    bandpower = <S> / <S g>.

    A cross-spectrum's shape is the geometric mean of those of its fields, which `shapes` holds. Where S vanishes
    it is taken as flat. Where g does too, the power is 1, and the bandpower of one of the user's bins is NaN.
    The `reliefs` of the two sides, as `Settings` gives them, move power about inside each slot.
    """
    xp = namespace(gain.fine, binning.index)
    ndim = len(lattice.shape)
    mean_gain = binning.mean(gain.native, lattice.shape)
    visible = xp.maximum(np.finfo(float).tiny ** 0.25, _FAINTEST_GAIN * mean_gain.max())
    is_reported = np.isin(np.arange(binning.slots), np.arange(binning.slots)[binning.reported])
    planes = []
    scales = []
    for a, b in stokes.pairs:
        shape = geometric_mean(shapes[a], shapes[b]).as_arrays(lattice)
        mean_shape = binning.mean(shape.native, lattice.shape)
        mean_power = binning.mean(multiply_all(matched(shape.native, gain.native, ndim=ndim)), lattice.shape)
        is_shaped = mean_power > visible * mean_shape
        is_flat = ~is_shaped & (mean_gain > visible)
        is_blind = ~is_shaped & ~is_flat
        per_shape = ratio(1.0, xp.where(is_shaped, mean_power, 0))
        per_gain = ratio(1.0, xp.where(is_flat, mean_gain, 0))
        index, fine_shape, fine_gain = matched(binning.fine_index, shape.fine, gain.fine, ndim=ndim)
        of_shape, of_gain, constant = lookup(xp.stack([per_shape, per_gain, is_blind]), index)
        planes.append((fine_shape * of_shape + of_gain) * fine_gain + constant)
        scales.append(xp.where(is_blind & is_reported, np.nan, mean_shape * per_shape + per_gain))
        if reliefs is not None and np.ndim(reliefs[0][a].fine) + np.ndim(reliefs[1][b].fine):
            planes[-1], factor = _in_relief(planes[-1], shape, (reliefs[0][a], reliefs[1][b]), binning, lattice)
            scales[-1] = scales[-1] * factor
    return xp.stack(matched(*planes, ndim=ndim)), xp.stack(scales)
