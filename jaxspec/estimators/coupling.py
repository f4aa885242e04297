"""The exact expectation of a quadratic form, as a linear function of the spectrum, and its transpose.

The expected eigenspectrum is the transform of A(lag) xi(lag), where A is the taper's autocorrelation and xi
the field's correlation function. Removing the mean is a rank-one change, which adds three simple terms.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.aperture import Aperture
from jaxspec.estimators.noise import PixelNoise
from jaxspec.estimators.quadratic import QuadraticForm
from jaxspec.fields.bins import sum_by_index
from jaxspec.fields.lattice import Lattice, half_shape, multiplicity
from jaxspec.fields.stokes import SCALAR
from jaxspec.runtime.numerics import lookup, real_product
from jaxspec.runtime.pytree import Array

# Sums are held for as many slots at once as fit in this many numbers, but for no fewer than this many slots.
_SLOT_BUDGET, _FEWEST_SLOTS = 2**26, 7
# If all tapers' planes fit in this many numbers, one matrix product forms the sums.
_TAPER_BUDGET = 2**25


def _window_power(lattice: Lattice, first: Aperture, second: Aperture | None, taper: Array) -> Array:
    left = lattice.to_fine(first.taper(taper))
    return real_product(left, left if second is None else lattice.to_fine(second.taper(taper)))


def eigenspectrum_mean(
    lattice: Lattice,
    first: Aperture,
    second: Aperture | None,
    planes: Array,
    noise: PixelNoise | None = None,
    autos: tuple[int, ...] = (0,),
) -> Callable[[Array], Array]:
    """The expected products of tapered modes, as a function of the taper's number.

    `planes` are the cross-spectra of each pair of maps on the fine modes, in units of pixel variance. The
    components of `noise` add to the pairs at the positions `autos`.
    """
    other = first if second is None else second
    transform = functools.partial(jnp.fft.rfftn, axes=lattice.axes)
    correlation = lattice.to_lags(planes)
    lagged_noise = None if noise is None else noise.lagged(first)

    def covariance_with_mean(aperture: Aperture) -> Array:
        result = lattice.from_fine(planes * lattice.to_fine(aperture.mean_weights))
        if noise is None:
            return result
        return result.at[np.array(autos)].add(noise.covariance_times(aperture.mean_weights[None]))

    if first.remove_mean:
        with_first = covariance_with_mean(first)
        with_other = with_first if second is None else covariance_with_mean(second)
        # Half of the product of the two means goes to each side.
        half = jnp.sum(with_other * first.mean_weights, lattice.axes, keepdims=True) / 2

    def of_taper(taper: Array) -> Array:
        lags = lattice.wrap_lags(lattice.to_lags(_window_power(lattice, first, second, taper)) * correlation)
        if noise is not None and lagged_noise is not None:
            places = (np.array(autos)[:, None], *(noise.lags % lattice.shape).T)
            lags = lags.at[places].add(lagged_noise[taper])
        expected = transform(lags).real
        if not first.remove_mean:
            return expected
        left, right = first.taper(taper), other.taper(taper)
        removed = real_product(transform(left * (with_other - half)), transform(right))
        if second is None:
            return expected - 2 * removed
        return expected - removed - real_product(transform(right * (with_first - half)), transform(left))

    return of_taper


@jax.jit
def expectation(form: QuadraticForm, planes: Array, noise: PixelNoise | None = None) -> Array:
    """The mean of `form`, [spectrum, slot], for maps described as in `eigenspectrum_mean`."""
    return form.bin(expected_products(form, planes, noise))


def expected_products(form: QuadraticForm, planes: Array, noise: PixelNoise | None = None) -> Array:
    """The mean of `form.planes`."""
    of_taper = eigenspectrum_mean(form.lattice, form.first, form.second, planes, noise, tuple(form.stokes.autos))
    weights = form.taper_weights[np.array(form.stokes.group_of)]

    @jax.checkpoint
    def add_taper(total: Array, taper: Array) -> tuple[Array, None]:
        return total + lookup(weights[:, taper], form.binning.index) * of_taper(taper), None

    start = jnp.zeros((len(planes), *form.binning.index.shape), planes.dtype)
    return jax.lax.scan(add_taper, start, jnp.arange(form.first.count))[0]


def _blocks(count: int, largest: int) -> np.ndarray:
    """0 .. count - 1 in equal rows of at most `largest`, padded with `count`."""
    rows = math.ceil(count / largest)
    return np.minimum(np.arange(rows * math.ceil(count / rows)), count).reshape(rows, -1)


def _map_autocorrelations(form: QuadraticForm, weights: Array, visit: Callable[[Array, Array], Array]) -> Array:
    """Stack `visit(slot, A)` over the slots, where A is the weighted sum of the tapers' autocorrelations."""
    lattice, slots = form.lattice, form.binning.slots
    power = functools.partial(_window_power, lattice, form.first, form.second)
    if form.first.count == 1:
        common = lattice.to_lags(power(0)) * weights[0, 0]
        return jax.lax.map(lambda slot: visit(slot, common), jnp.arange(slots))
    plane = half_shape(lattice.fine_shape)
    tapers, padded = jnp.arange(form.first.count), jnp.pad(weights, ((0, 0), (0, 1)))

    def of_block(block: Array) -> Array:
        def add_taper(total: Array, taper: Array) -> tuple[Array, None]:
            return total + padded[taper, block].reshape(-1, *(1,) * len(plane)) * power(taper), None

        if len(tapers) * math.prod(plane) <= _TAPER_BUDGET:
            sums = jnp.tensordot(padded[:, block], jax.lax.map(power, tapers), (0, 0))
        else:
            sums = jax.lax.scan(add_taper, jnp.zeros((len(block), *plane)), tapers)[0]
        return jax.lax.map(lambda item: visit(item[0], lattice.to_lags(item[1])), (block, sums))

    results = jax.lax.map(of_block, _blocks(slots, max(_SLOT_BUDGET // math.prod(plane), _FEWEST_SLOTS)))
    return results.reshape(-1, *results.shape[2:])[:slots]


def _mean_terms(form: QuadraticForm, weights: Array) -> Callable[[Array], Array]:
    """What removing the mean takes from the response on the fine modes, given weights on the native ones."""
    lattice, ones = form.lattice, jnp.ones((1, *form.lattice.shape))

    def side(products: Callable[[Array], Array], own: Aperture, opposite: Aperture) -> Callable[[Array], Array]:
        transpose, mean = jax.vjp(products, ones)[1], lattice.to_fine(opposite.mean_weights)

        def term(mode_weights: Array) -> Array:
            pixels = transpose(mode_weights[None])[0][0]
            return real_product(lattice.to_fine(pixels - jnp.sum(pixels) / 2 * own.mean_weights), mean)

        return term

    left = side(lambda maps: form.products(maps, ones, weights[None], SCALAR), form.first, form.other)
    if form.second is None:
        return lambda mode_weights: 2 * left(mode_weights)
    right = side(lambda maps: form.products(ones, maps, weights[None], SCALAR), form.second, form.first)
    return lambda mode_weights: left(mode_weights) + right(mode_weights)


def _group_responses(form: QuadraticForm, group: int, factors: Array, index: Array, length: int) -> Array:
    """`responses` among the spectra of one group, which couple to no others."""
    lattice, stokes = form.lattice, form.stokes
    members = np.flatnonzero(np.array(stokes.group_of) == group)
    mixing = np.einsum("xph,psi->xshi", stokes.analysis[members], stokes.synthesis[:, members])
    used = np.flatnonzero(np.abs(mixing).sum((0, 1, 3)))
    native, fine = (stokes.harmonics(shape, lattice.spacing) for shape in (lattice.shape, lattice.fine_shape))
    mode_weights = jnp.stack([form.mode_weights[group] * native[h] for h in used])
    factors = factors[members[0] : members[-1] + 1]
    scale = multiplicity(lattice.fine_shape) / lattice.fine_size
    mean_terms = _mean_terms(form, form.taper_weights[group]) if form.first.remove_mean else None

    @jax.checkpoint
    def of_slot(slot: Array, autocorrelation: Array) -> Array:
        def of_harmonic(weights: Array) -> Array:
            weights = jnp.where(form.binning.index == slot, weights, 0)
            lags = jnp.fft.irfftn(weights * (math.prod(lattice.shape) / multiplicity(lattice.shape)), lattice.shape)
            response = jnp.fft.rfftn(autocorrelation * lattice.repeat_lags(lags)).real
            response = scale * (response if mean_terms is None else response - mean_terms(weights))
            return jnp.stack([sum_by_index(response * fine[h] * factors, index, length) for h in used])

        sums = jax.lax.map(of_harmonic, mode_weights)
        return jnp.einsum("xshi,his...->xs...", mixing[:, :, used][..., used], sums)

    by_slot = jnp.moveaxis(_map_autocorrelations(form, form.taper_weights[group], of_slot), 0, 1)
    outside = (int(members[0]), len(stokes.names) - 1 - int(members[-1]))
    return jnp.pad(by_slot, [(0, 0), (0, 0), outside] + [(0, 0)] * (by_slot.ndim - 3))


@functools.partial(jax.jit, static_argnums=3)
def responses(form: QuadraticForm, factors: Array, index: Array, length: int) -> Array:
    """The derivatives of `expectation` in the power of each fine mode, times `factors`, summed by `index`.

    `factors` is [spectrum, ..., fine modes], and the result [pseudo-spectrum, slot, spectrum, ..., length].
    """
    groups = range(len(form.stokes.groups))
    return jnp.concatenate([_group_responses(form, group, factors, index, length) for group in groups])
