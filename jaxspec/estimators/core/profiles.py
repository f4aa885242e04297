"""The *profile* of a bandpower: the shape that the spectrum is taken to have inside its slot."""

import functools

import jax
import jax.numpy as jnp

from jaxspec.fields.bins import Binning
from jaxspec.fields.lattice import Lattice, Sampled
from jaxspec.fields.stokes import Stokes
from jaxspec.runtime.numerics import lookup, ratio, root
from jaxspec.runtime.types import Array

# A gain below this fraction of the largest one cannot be divided out in float64.
_FAINTEST_GAIN = 1e-60
# Without a fiducial, a mode whose gain is below this fraction of its bin's mean is taken to hold mostly leakage.
_GAIN_FLOOR = 0.05


def geometric_mean(first: Sampled, second: Sampled) -> Sampled:
    return first if first is second else jax.tree.map(lambda a, b: root(a) * root(b), first, second)


def over_slot_mean(values: Array, binning: Binning, lattice: Lattice) -> Array:
    """Values on the native modes over their slot's mean; 1 in a slot where they vanish."""
    return ratio(values, lookup(binning.mean(values, lattice.shape), binning.index), otherwise=1.0)


def undoing(relative_gain: Array) -> Array:
    """A weight that undoes a gain g, but goes to zero where g is far below its slot's mean: g / (g + floor)^2."""
    return relative_gain / (relative_gain + _GAIN_FLOOR) ** 2


@functools.partial(jax.jit, static_argnums=0)
def profiles(
    stokes: Stokes, lattice: Lattice, binning: Binning, shapes: list[Sampled], gain: Sampled
) -> tuple[Array, Array]:
    """The observed power [spectrum, *fine modes] of each slot's profile, and its bandpower [spectrum, slot].

    With S the shape, g the gain and <.> the mean over a slot's native modes,

        power = S g / <S g>,    bandpower = <S> / <S g>.

    A cross-spectrum's shape is the geometric mean of those of its fields, which `shapes` holds. Where S vanishes
    it is taken as flat. Where g does too, the power is 1, and the bandpower of one of the user's bins is NaN.
    """
    shapes = [shape.unfolded(lattice) for shape in shapes]
    gain = gain.unfolded(lattice)
    mean_gain = binning.mean(gain.native, lattice.shape)
    visible = jnp.maximum(jnp.finfo(float).tiny ** 0.25, _FAINTEST_GAIN * jnp.max(mean_gain))
    is_reported = jnp.zeros(binning.slots, bool).at[binning.reported].set(True)
    planes = []
    scales = []
    for a, b in stokes.pairs:
        shape = geometric_mean(shapes[a], shapes[b])
        mean_shape = binning.mean(shape.native, lattice.shape)
        mean_power = binning.mean(shape.native * gain.native, lattice.shape)
        is_shaped = mean_power > visible * mean_shape
        is_flat = ~is_shaped & (mean_gain > visible)
        is_blind = ~is_shaped & ~is_flat
        per_shape = ratio(1.0, jnp.where(is_shaped, mean_power, 0))
        per_gain = ratio(1.0, jnp.where(is_flat, mean_gain, 0))
        of_shape, of_gain, constant = lookup(jnp.stack([per_shape, per_gain, is_blind]), binning.fine_index)
        planes.append((shape.fine * of_shape + of_gain) * gain.fine + constant)
        scales.append(jnp.where(is_blind & is_reported, jnp.nan, mean_shape * per_shape + per_gain))
    return jnp.stack(planes), jnp.stack(scales)
