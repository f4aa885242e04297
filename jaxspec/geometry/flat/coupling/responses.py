"""The transpose of `expectation.py`: how each sum responds to the power of each fine mode.

It gives the bandpower windows. It also gives the coupling of several tapers, since each slot then needs only the
weighted sum of their autocorrelations. The symbols are those of `expectation.py`.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.geometry.base import Form
from jaxspec.geometry.bins import sum_by_index
from jaxspec.geometry.flat.aperture import Aperture
from jaxspec.geometry.flat.coupling.expectation import flat_parts, less_half_the_projection, window_power
from jaxspec.geometry.flat.grid import half_shape
from jaxspec.geometry.flat.harmonics import analysis, harmonics, synthesis
from jaxspec.geometry.flat.lattice import multiplicity
from jaxspec.geometry.flat.tapered import Term, tapered_products
from jaxspec.geometry.modes import unfold
from jaxspec.runtime.numerics import add_all, real_product
from jaxspec.runtime.types import Array

# With several tapers, the autocorrelations of as many slots are held at once as fit in this many numbers.
_SLOT_BUDGET = 2**26
_FEWEST_SLOTS = 7  # but at least this many, or the tapers would be transformed too often
# If the transforms of all the tapers fit in this many numbers, they are combined by one matrix product.
_TAPER_BUDGET = 2**25


def _blocks(count: int, largest: int) -> np.ndarray:
    """0 .. count - 1 in equal rows of at most `largest`, padded with `count`."""
    rows = math.ceil(count / largest)
    return np.minimum(np.arange(rows * math.ceil(count / rows)), count).reshape(rows, -1)


def _map_autocorrelations(form: Form, visit: Callable[[Array, Array], Array]) -> Array:
    """Stack `visit(b, A_b)` over the slots b, where A_b = sum_t taper_weights[t, b] A_t."""
    lattice, first, second = flat_parts(form)
    weights = form.taper_weights
    slots = form.binning.slots
    power = functools.partial(window_power, lattice, first, second)
    if form.first.count == 1:
        common = lattice.all_lags(power(0)) * weights[0, 0]
        return jax.lax.map(lambda slot: visit(slot, common), jnp.arange(slots))
    plane = half_shape(lattice.fine_shape)
    tapers = jnp.arange(form.first.count)
    padded = jnp.pad(weights, ((0, 0), (0, 1)))

    def of_block(block: Array) -> Array:
        def add_taper(total: jax.Array, taper: Array) -> tuple[jax.Array, None]:
            return total + padded[taper, block].reshape(-1, *(1,) * len(plane)) * power(taper), None

        if len(tapers) * math.prod(plane) <= _TAPER_BUDGET:
            sums = jnp.tensordot(padded[:, block], jax.lax.map(power, tapers), (0, 0))
        else:
            sums = jax.lax.scan(add_taper, jnp.zeros_like(first.window, shape=(len(block), *plane)), tapers)[0]
        return jax.lax.map(lambda item: visit(item[0], lattice.all_lags(item[1])), (block, sums))

    results = jax.lax.map(of_block, _blocks(slots, max(_SLOT_BUDGET // math.prod(plane), _FEWEST_SLOTS)))
    return results.reshape(-1, *results.shape[2:])[:slots]


def _projection_loss(form: Form) -> Callable[[Array], Array]:
    """The transpose of the templates' term: from weights on the native modes to the response that the fine ones lose.

    Let v_j be the gradient in y of the weighted products of y with T_j. The loss is the sum over j of
    Re F(v_j - (1/2) sum_i D_i (T_i . v_j)) conj F(D_j), with F the transform to the fine modes.
    """
    lattice, first, second = flat_parts(form)
    ones = jnp.ones_like(first.window)[None]  # under shard_map, this and the weights must vary as the window does

    def products(own: Aperture, opposite: Aperture, template: Array, maps: Array) -> Array:
        term = Term([(0, 1)], form.taper_weights)
        return tapered_products([(own, maps), (opposite, template[None])], [term], form.binning, form.reach)

    sides = [(first, first)] if second is None else [(first, second), (second, first)]
    terms = [
        (jax.vjp(functools.partial(products, own, opposite, template), ones)[1], own, lattice.to_fine(dual))
        for own, opposite in sides
        for template, dual in zip(opposite.templates, opposite.duals, strict=True)
    ]

    def loss(mode_weights: Array) -> Array:
        parts = []
        weights = jnp.zeros_like(ones, shape=(1, *mode_weights.shape)) + mode_weights
        for gradient, own, dual_modes in terms:
            v = less_half_the_projection(gradient(weights)[0][0], own.duals, own.templates)
            parts.append(real_product(lattice.to_fine(v), dual_modes))
        return 2 / len(sides) * add_all(parts)

    return loss


@functools.partial(jax.jit, static_argnums=3)
def responses(form: Form, factors: Array, index: Array, length: int) -> Array:
    """As `Geometry.responses`.

    A slot with mode weights omega responds to the fine modes as F(A_b F^-1(omega)). For polarisation, omega is
    multiplied by a harmonic h of the measured mode's angle, the response by a harmonic i of the fine mode's, and
    mixing[x, s, h, i] tells how much of each such term leads from spectrum s to pseudo-spectrum x.
    """
    lattice, _, _ = flat_parts(form)
    factors = unfold(factors, lattice.fine_shape)
    index = unfold(index, lattice.fine_shape)
    mixing = np.einsum("xph,psi->xshi", analysis(form.kind), synthesis(form.kind))
    used = np.flatnonzero(np.abs(mixing).sum((0, 1, 3)))
    native, fine = (
        harmonics(shape, lattice.spacing) if len(mixing) > 1 else [1.0] for shape in (lattice.shape, lattice.fine_shape)
    )
    mode_weights = jnp.stack([form.mode_weights * native[h] for h in used])
    per_fine_mode = multiplicity(lattice.fine_shape) / lattice.fine_size
    per_native_mode = lattice.size / multiplicity(lattice.shape)
    loss = _projection_loss(form) if flat_parts(form)[1].projects else None

    @jax.checkpoint
    def of_slot(slot: Array, autocorrelation: Array) -> Array:
        def of_harmonic(weights: Array) -> Array:
            omega = jnp.where(form.binning.index == slot, weights, 0)
            lags = lattice.repeat_lags(jnp.fft.irfftn(omega * per_native_mode, lattice.shape))
            response = jnp.fft.rfftn(autocorrelation * lags).real
            if loss is not None:
                response -= loss(omega)
            return jnp.stack([sum_by_index(per_fine_mode * response * fine[i] * factors, index, length) for i in used])

        sums = jax.lax.map(of_harmonic, mode_weights)
        return jnp.einsum("xshi,his...->xs...", mixing[:, :, used][..., used], sums)

    return jnp.moveaxis(_map_autocorrelations(form, of_slot), 0, 1)
