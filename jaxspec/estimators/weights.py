"""The fixed weights of modes and tapers, and the shape that the spectrum is taken to have inside a bin."""

import functools

import jax
import jax.numpy as jnp

from jaxspec.estimators.adaptive import adaptive_weights
from jaxspec.estimators.aperture import Aperture
from jaxspec.estimators.coupling import eigenspectrum_mean
from jaxspec.estimators.quadratic import QuadraticForm
from jaxspec.fields.bins import Binning
from jaxspec.fields.lattice import Lattice, Sampled, multiplicity
from jaxspec.fields.stokes import Stokes
from jaxspec.runtime.numerics import lookup, ratio, root
from jaxspec.runtime.pytree import Array

# No mode is trusted to be quieter than this fraction of its bin's mean, with and without a fiducial.
_FLOOR, _BLIND_FLOOR = 0.01, 0.05


def _geometric_mean(first: Sampled, second: Sampled) -> Sampled:
    return first if first is second else jax.tree.map(lambda a, b: root(a) * root(b), first, second)


def _by_group(stokes: Stokes, autos: list[Sampled]) -> list[Sampled]:
    """One level for each group of spectra, from the auto-spectra of the fields."""
    levels = {
        "T": autos[0],
        "P": (autos[-1] + autos[-2]) * Sampled.constant(0.5) if len(autos) > 1 else autos[0],
    }
    return [_geometric_mean(levels[group[0]], levels[group[1]]) for group in stokes.groups]


def _relative(values: Array, binning: Binning, lattice: Lattice) -> Array:
    """Values on the native modes over their slot's mean; 1 in a slot where they vanish."""
    return ratio(values, lookup(binning.mean(values, lattice.shape), binning.index), otherwise=1.0)


@functools.partial(jax.jit, static_argnums=0)
def templates(
    stokes: Stokes, lattice: Lattice, binning: Binning, shapes: list[Sampled], gain: Sampled
) -> tuple[Array, Array]:
    """The prewhitened power of each spectrum's fine modes, normalised to 1 in each slot, and the bandpower
    to which that corresponds. `shapes` holds one shape for each field."""
    shapes, gain = [shape.unfolded(lattice) for shape in shapes], gain.unfolded(lattice)
    planes, scales = [], []
    for a, b in stokes.pairs:
        shape = _geometric_mean(shapes[a], shapes[b])
        plain, seen, flat = (
            binning.mean(values, lattice.shape) for values in (shape.native, shape.native * gain.native, gain.native)
        )
        # Where the shape vanishes it is taken as flat, and so is the prewhitened power where the gain does.
        visible = jnp.maximum(jnp.finfo(float).tiny ** 0.25, 1e-60 * jnp.max(flat))
        shaped, blind = seen > visible * plain, flat <= visible
        scale = jnp.where(shaped, ratio(plain, jnp.where(shaped, seen, 0)), ratio(1.0, jnp.where(blind, 0, flat)))
        table = jnp.stack([ratio(1.0, jnp.where(shaped, seen, 0)), jnp.where(shaped, 0, scale), ~shaped & blind])
        of_shape, of_gain, constant = lookup(table, binning.fine_index)
        planes.append((shape.fine * of_shape + of_gain) * gain.fine + constant)
        scales.append(jnp.where(~shaped & blind, jnp.nan, scale))
    return jnp.stack(planes), jnp.stack(scales)


def _normalised(weights: Array, binning: Binning, lattice: Lattice) -> Array:
    """Weights that sum to 1 in each slot. Guard bins are flat: what leaks from them is their total power."""
    reported = (binning.index >= binning.reported.start) & (binning.index < binning.reported.stop)
    flat = binning.measured * multiplicity(lattice.shape)
    weights = flat * jnp.where(reported, weights, 1)
    weights = jnp.where(lookup(binning.total(weights), binning.index) == 0, flat, weights)
    return ratio(weights, lookup(binning.total(weights), binning.index))


@functools.partial(jax.jit, static_argnames=("blind", "stokes", "reach", "by_eigenvalue"))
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
    blind: bool,
    stokes: Stokes,
    reach: int,
    by_eigenvalue: bool,
) -> QuadraticForm:
    """Choose the weights. `totals` is the expected prewhitened power of each field, if it is known.

    If `blind`, modes are weighted as in the paper: by the inverses of the shape and of the gain.
    """
    gain, leakage = gain.unfolded(lattice), leakage.ravel()
    shapes = _by_group(stokes, [shape.unfolded(lattice) for shape in shapes])
    totals = totals and _by_group(stokes, [total.unfolded(lattice) for total in totals])
    relative = functools.partial(_relative, binning=binning, lattice=lattice)
    overlaps = first.overlaps(first if second is None else second)
    mode_weights, taper_weights = [], []
    for group, shape in enumerate(shapes):
        if blind or totals is None or stokes.groups[group] == "TP":
            weights = relative(gain.native) / (relative(gain.native) + _BLIND_FLOOR) ** 2
            # TE changes sign, so no shape can turn a weighted mean of it into the plain one.
            weights *= ratio(1.0, relative(shape.native)) if blind else 1
        else:
            # A mode's signal over its variance, which includes what leaks into it.
            seen = eigenspectrum_mean(lattice, first, second, totals[group].fine[None])(0)[0]
            weights = relative(shape.native * gain.native) / (relative(jnp.abs(seen)) + _FLOOR) ** 2
        mode_weights.append(_normalised(weights, binning, lattice))
        table = jnp.broadcast_to(1 - leakage[:, None], (len(leakage), binning.slots))
        if totals is not None and not by_eigenvalue and first.count > 1:
            power = totals[group].native
            variance = jnp.sum(binning.counted * multiplicity(lattice.shape) * power) / first.window.size
            table = adaptive_weights(
                ratio(binning.total(mode_weights[-1] * power), variance, otherwise=1.0), leakage[:, None]
            )
        table = jnp.where(binning.distant, jnp.arange(len(leakage))[:, None] == 0, table)
        taper_weights.append(table / (overlaps @ table))
    return QuadraticForm(
        lattice, binning, first, second, jnp.stack(mode_weights), jnp.stack(taper_weights), stokes, reach
    )
