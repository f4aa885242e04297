"""The *profile* of a bandpower: the shape that the spectrum is taken to have inside its slot."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxspec.estimators.core.settings import Assumed
from jaxspec.fields.labels import Block
from jaxspec.geometry.bins import Binning, sum_by_index
from jaxspec.geometry.modes import Modes, Sampled, geometric_mean, matched, unfold
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.numerics import absolute, lookup, multiply_all, ratio, root, sign
from jaxspec.runtime.types import Array

# A gain below this fraction of the largest one cannot be divided out in float64.
_FAINTEST_GAIN = 1e-60
# Without a fiducial, a mode whose gain is below this fraction of its bin's mean is taken to hold mostly leakage.
_GAIN_FLOOR = 0.05


def over_slot_mean(values: Array, binning: Binning) -> Array:
    """Values on the native modes over their slot's mean; 1 in a slot where they vanish."""
    values = unfold(values, binning.index.shape)
    return ratio(values, lookup(binning.mean(values), binning.index), otherwise=1.0)


def plain_weights(gain: Sampled, binning: Binning) -> Array:
    """Those that undo the gain g, and so give the plain mean over a slot. They fade where g is far below its mean."""
    relative = over_slot_mean(absolute(gain.native), binning)
    return relative / (relative + _GAIN_FLOOR) ** 2


def _in_relief(
    power: Array, shape: Sampled, reliefs: tuple[Sampled, Sampled], binning: Binning, modes: Modes
) -> tuple[Array, Array]:
    """A profile's observed power in relief, with the same total in each slot; and the factor on its bandpower.

    A field's own relief leaves its mean over a bin as it is. Those of two fields lower it, as far as they differ.
    """
    index, power, level, first, second = matched(
        binning.fine_index, power, shape.fine, reliefs[0].fine, reliefs[1].fine, ndim=len(modes.layout)
    )

    def total(plane: Array) -> Array:
        plane = unfold(plane, modes.fine_layout) * modes.fine_multiplicity
        return sum_by_index(plane, unfold(index, modes.fine_layout), binning.slots)

    kept = ratio(total(power), total(power * first * second), otherwise=1.0)

    def over_bin(plane: Array) -> Array:
        return total(plane + 0 * level).reshape(-1, binning.sectors).sum(1).repeat(binning.sectors)

    own_means = ratio(root(over_bin(first**2)) * root(over_bin(second**2)), over_bin(np.ones(())))
    overlap = ratio(total(level * first * second), total(level) * own_means, otherwise=1.0)
    return power * first * second * lookup(kept, index), kept * overlap


def _profile(shape: Sampled, gain: Sampled, binning: Binning) -> tuple[Array, Array]:
    """The observed power on the fine modes, and the bandpower of each slot, for a gain that is not negative.

    With S the shape, g the gain and <.> the mean over a slot's native modes,

        power = S g / <S g>,    bandpower = <S> / <S g>.

    Where S vanishes it is taken as flat. Where g does too, the power is 1, and the bandpower of a user's bin is NaN.
    """
    xp = namespace(shape.fine, gain.fine, binning.index)
    ndim = binning.index.ndim
    mean_gain = binning.mean(gain.native)
    mean_shape = binning.mean(shape.native)
    mean_power = binning.mean(multiply_all(matched(shape.native, gain.native, ndim=ndim)))
    visible = xp.maximum(np.finfo(float).tiny ** 0.25, _FAINTEST_GAIN * mean_gain.max())
    is_shaped = mean_power > visible * mean_shape
    is_flat = ~is_shaped & (mean_gain > visible)
    is_blind = ~is_shaped & ~is_flat
    per_shape = ratio(1.0, xp.where(is_shaped, mean_power, 0))
    per_gain = ratio(1.0, xp.where(is_flat, mean_gain, 0))
    index, fine_shape, fine_gain = matched(binning.fine_index, shape.fine, gain.fine, ndim=ndim)
    of_shape, of_gain, constant = lookup(xp.stack([per_shape, per_gain, is_blind]), index)
    is_reported = np.isin(np.arange(binning.slots), np.arange(binning.slots)[binning.reported])
    scales = xp.where(is_blind & is_reported, np.nan, mean_shape * per_shape + per_gain)
    return (fine_shape * of_shape + of_gain) * fine_gain + constant, scales


def _cross_shape(of_autos: Sampled, cross: Sampled, binning: Binning) -> tuple[Sampled, Array]:
    """That of a fiducial `cross` in the slots where it keeps one sign, and the slots where it does not."""
    if cross.is_constant:
        return of_autos, np.zeros(binning.slots, bool)
    xp = namespace(cross.native, of_autos.native)
    size = binning.mean(absolute(cross.native))
    changes_sign = absolute(binning.mean(cross.native)) < (1 - 1e-9) * size
    is_own = (size > 0) & ~changes_sign

    def chosen(index: Array, own: Array, other: Array) -> Array:
        index, own, other = matched(index, own, other, ndim=binning.index.ndim)
        return xp.where(lookup(is_own, index), absolute(own), other)

    native = chosen(binning.index, cross.native, of_autos.native)
    return Sampled(native, chosen(binning.fine_index, cross.fine, of_autos.fine)), changes_sign


class Profiles(NamedTuple):
    """Those of one block."""

    powers: Array  # [spectrum, *fine modes], as the filtered maps show them
    scales: Array  # [spectrum, slot]: their bandpowers
    gain: Sampled
    # [slot]: where a spectrum may change sign. No shape can then turn a weighted mean over the slot into the plain one.
    changes_sign: Array


def mean_shapes(block: Block, first: Assumed, second: Assumed) -> list[Sampled]:
    """For each spectrum, the geometric mean of the shapes of its two labels."""
    left = first.shapes[block.first.span]
    right = second.shapes[block.second.span]
    return [geometric_mean(left[a], right[b]).as_arrays(first.instrument.geometry) for a, b in block.kind.pairs]


@portable("block", "in_relief")
def profiles(
    block: Block,
    first: Assumed,
    second: Assumed,
    binning: Binning,
    crosses: Sequence[Sampled] | None = None,
    *,
    in_relief: bool = True,
) -> Profiles:
    """`crosses` are the fiducials of a block between two maps. Without them the spectra have the `mean_shapes`."""
    geometry = first.instrument.geometry
    gain = size = first.instrument.gain(second.instrument if block.is_cross else None)
    shapes = mean_shapes(block, first, second)
    changes_sign: Array = np.full(binning.slots, block.first != block.second and not block.is_cross)
    if crosses is not None:
        size = jax.tree.map(abs, gain)
        for number, cross in enumerate(crosses):
            shapes[number], changes = _cross_shape(shapes[number], cross, binning)
            changes_sign = changes_sign | changes
    planes = []
    scales = []
    for shape, (a, b) in zip(shapes, block.kind.pairs, strict=True):
        power, scale = _profile(shape, size, binning)
        reliefs = first.reliefs[block.first.offset + a], second.reliefs[block.second.offset + b]
        if in_relief and not (reliefs[0].is_constant and reliefs[1].is_constant):
            power, factor = _in_relief(power, shape, reliefs, binning, geometry)
            scale = scale * factor
        planes.append(power)
        scales.append(scale)
    xp = namespace(*planes)
    *planes, fine_gain = matched(*planes, gain.fine, ndim=binning.index.ndim)
    powers = xp.stack(planes)
    return Profiles(powers * sign(fine_gain) if block.is_cross else powers, xp.stack(scales), gain, changes_sign)
