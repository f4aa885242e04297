"""The exact mean of a tapered periodogram, as a sum over lags.

Symbols: F is the transform to the native modes; w a taper, and A(lag) its autocorrelation; C the covariance of
the prewhitened map y, and xi(lag) its correlation function. The templates T_j, of which the constant is the first,
are projected out as y - sum_j T_j (D_j . y), with duals D_j. Then

    E |F(w y)|^2 = F(A xi) - 2 sum_j Re F(w c_j) conj F(w T_j),
    c_j = C D_j - (1/2) sum_i T_i (D_i . C D_j).

For two fields, each has its own w, T and D, and the last term is the sum of its two orders. A and xi are unchanged
when a lag is reversed, so only half of the lags are held.
"""

import copy
import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.geometry.base import Form
from jaxspec.geometry.flat.aperture import Aperture
from jaxspec.geometry.flat.harmonics import map_products
from jaxspec.geometry.flat.lags import aliases, from_half_lags, to_half_lags, to_lags
from jaxspec.geometry.flat.lattice import Lattice
from jaxspec.geometry.flat.stencils import Convolution, convolve
from jaxspec.geometry.modes import Sampled, unfold
from jaxspec.geometry.windows import PixelNoise
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import fft_for, total_of
from jaxspec.runtime.execution.precision import in_float32
from jaxspec.runtime.numerics import add_all, real_product, sum_of_products, tensordot
from jaxspec.runtime.types import Array

# The templates' term comes almost wholly from the longest waves. Where it need not be exact, it is found from this
# many columns of fine modes.
_ROUGH_COLUMNS = 96


def less_half_the_projection(maps: Array, templates: Array, duals: Array) -> Array:
    """maps - (1/2) sum_i templates_i (duals_i . maps), for maps with any leading axes."""
    amplitudes = tensordot(maps.reshape(*maps.shape[: 1 - duals.ndim], -1), duals.reshape(len(duals), -1).T, 1) / 2
    if len(duals) == 1:  # BLAS is slow at an outer product
        return maps - amplitudes.reshape(*amplitudes.shape[:-1], *(1,) * (duals.ndim - 1)) * templates[0]
    return maps - tensordot(amplitudes, templates, 1)


def window_power(lattice: Lattice, first: Aperture, second: Aperture | None, taper: Array | int) -> Array:
    """The transform of A, on the fine modes."""
    left = lattice.to_fine(first.taper(taper))
    return real_product(left, left if second is None else lattice.to_fine(second.taper(taper)))


class Projection(NamedTuple):
    """The templates' term for one side: its own templates, and the duals of the opposite field's."""

    templates: Array
    duals: Array
    dual_modes: Array  # [template, 1, *fine modes], of the opposite field

    def c(self, lattice: Lattice, planes: Array) -> Array:
        """[template, pair, *pixels], for `planes` in the full layout, which may end at their last column with power."""
        products = planes * self.dual_modes[..., : planes.shape[-1]]
        return less_half_the_projection(lattice.from_fine(products, scratch=True), self.templates, self.duals)


def _modes(pixels: Array, lattice: Lattice) -> Array:
    return fft_for(pixels).rfftn(pixels, None, lattice.axes)


class MeanPeriodogram:
    """The formula above, for one aperture or two, and for *planes* [pair, *fine modes], which are the transforms of xi.

    The terms of the first taper are kept for repeated use.
    """

    def __init__(self, lattice: Lattice, first: Aperture, second: Aperture | None = None) -> None:
        self.lattice = lattice
        self.first = first
        self.second = second
        # Each side is a field's own aperture, and the opposite one, whose templates it meets.
        self.sides = [(first, first)] if second is None else [(first, second), (second, first)]
        self.sides = self.sides if first.projects else []
        self.projections = [
            Projection(own.templates, own.duals, lattice.to_fine(other.duals)[:, None]) for own, other in self.sides
        ]
        self.autocorrelation = self.autocorrelation_of(0)
        self.tapers = self.tapers_of(0)

    def autocorrelation_of(self, taper: Array | int) -> list[Array]:
        """The `aliases` of A."""
        if self.first.mean_modes is not None and self.second is None:  # the constant's dual is then the window itself
            modes = self.projections[0].dual_modes[0, 0]
            power = real_product(modes, modes) * self.first.window.sum() ** 2
        else:
            power = window_power(self.lattice, self.first, self.second, taper)
        return aliases(to_half_lags(power, self.lattice.fine_shape), self.lattice)

    def tapers_of(self, taper: Array | int) -> list[tuple[Array, Array]]:
        """For each side, w and the opposite field's F(w T), which is [template, 1, *native modes]."""
        return [
            (own.taper(taper), _modes(other.taper(taper) * other.templates, self.lattice)[:, None])
            for own, other in self.sides
        ]

    def xi(self, planes: Array, is_odd: bool = False) -> list[Array]:
        return aliases(to_lags(planes, self.lattice.fine_shape, is_odd), self.lattice, is_odd)

    def c(self, planes: Array, is_odd: bool = False) -> list[Array]:
        whole = unfold(planes, self.lattice.fine_shape)
        if is_odd:
            whole = whole * np.where(np.arange(whole.shape[-2]) < planes.shape[-2], 1, -1).astype(whole.dtype)[:, None]
        return [side.c(self.lattice, whole) for side in self.projections]

    def power(self, xi: list[Array], autocorrelation: list[Array] | None = None) -> Array:
        """F(A xi), which is the periodogram with the templates left in."""
        return from_half_lags(sum_of_products(autocorrelation or self.autocorrelation, xi), self.lattice.shape)

    def loss(self, c: list[Array], tapers: list[tuple[Array, Array]] | None = None) -> Array | float:
        """What projecting out the templates takes from it."""
        sides = zip(c, tapers or self.tapers, strict=True)
        terms = [
            add_all(real_product(_modes(taper * own, self.lattice), templates)) for own, (taper, templates) in sides
        ]
        return add_all(terms) * (2 / len(c)) if c else 0.0

    def __call__(self, planes: Array, is_odd: bool = False, *, roughly: bool = False) -> Array:
        """[pair, *native modes]. Other templates than the constant are never taken `roughly`."""
        lowest = planes[..., :_ROUGH_COLUMNS] if roughly and self.first.others is None else planes
        return self.power(self.xi(planes, is_odd)) - self.loss(self.c(lowest, is_odd))

    def in_float32(self) -> Self:
        """A copy for the host, which is quicker for planes of that type."""
        copied = copy.copy(self)
        parts = self.projections, self.autocorrelation, self.tapers
        copied.projections, copied.autocorrelation, copied.tapers = in_float32(parts)
        return copied


def _kernel_of(noise: PixelNoise) -> tuple[Array, bool]:
    if isinstance(noise.stencil, Convolution):
        return noise.stencil.kernel, noise.stencil.periodic
    return np.ones((1,) * (noise.variance.ndim - 1)), False


def _lags_of(kernel: Array) -> np.ndarray:
    """The separations at which a kernel correlates two pixels."""
    return np.array(list(itertools.product(*(range(1 - size, size) for size in kernel.shape))))


def _lagged_noise(noise: PixelNoise, aperture: Aperture) -> Array:
    """[taper, component, lag]: what stands for A xi for uneven noise, sum_x w(x) w(x - lag) cov(x, x - lag)."""
    kernel, periodic = _kernel_of(noise)
    padded = jnp.pad(kernel, [(size - 1, size - 1) for size in kernel.shape])

    def at(lag: Array) -> Array:
        shifted = jax.lax.dynamic_slice(padded, tuple(lag + np.array(kernel.shape) - 1), kernel.shape)
        covariance = convolve(noise.variance, kernel * shifted, periodic, even=False)
        return jnp.stack([aperture.overlaps(aperture.shifted(lag), plane) for plane in covariance], 1)

    return jnp.moveaxis(jax.lax.map(jax.checkpoint(at), _lags_of(kernel)), 0, -1)


@jax.jit
def noise_periodograms(lattice: Lattice, aperture: Aperture, noise: PixelNoise) -> Array:
    """[taper, component, *native modes]: the mean periodograms of noise that differs from pixel to pixel."""
    mean = MeanPeriodogram(lattice, aperture)
    c = [
        less_half_the_projection(noise.covariance_times(own.duals[:, None]), own.templates, own.duals)
        for own in mean.projections
    ]
    places = (slice(None), *(_lags_of(_kernel_of(noise)[0]) % lattice.shape).T)

    def of_taper(item: tuple[Array, Array]) -> Array:
        number, lagged = item
        lags = jnp.zeros(noise.variance.shape).at[places].add(lagged)
        return jnp.fft.rfftn(lags, axes=lattice.axes).real - mean.loss(c, mean.tapers_of(number))

    return jax.lax.map(of_taper, (jnp.arange(aperture.count), _lagged_noise(noise, aperture)))


def noise_products(lattice: Lattice, aperture: Aperture, noise: PixelNoise, pairs: list[tuple[int, int]]) -> Array:
    """`noise_periodograms` for every pair of maps. Different components have independent noise."""
    xp = namespace(aperture.window, *jax.tree.leaves(noise))
    by_component = xp.asarray(noise_periodograms(lattice, aperture, noise))
    return xp.stack([by_component[:, i] * (i == j) for i, j in pairs], 1)


def flat_parts(form: Form) -> tuple[Lattice, Aperture, Aperture | None]:
    """The geometry and the windows of a form, which are this geometry's."""
    return cast(tuple[Lattice, Aperture, Aperture | None], (form.geometry, form.first, form.second))


def expected_products(form: Form, spectra: Sequence[Sampled], noise: PixelNoise | None = None) -> Array:
    """The mean products of each pair of components, weighted over the tapers, for these spectra and uneven noise."""
    lattice, first, second = flat_parts(form)
    planes = map_products(form.kind, lattice, spectra)
    xp = namespace(planes, first.window)
    mean = MeanPeriodogram(lattice, first, second)
    xi = mean.xi(planes)
    c = mean.c(planes)
    of_noise = None if noise is None else noise_products(lattice, first, noise, form.kind.pairs)
    weights = xp.asarray(form.taper_weights)

    def of_taper(number: Array | int) -> Array:
        is_first = isinstance(number, int) and number == 0
        products = mean.power(xi, None if is_first else mean.autocorrelation_of(number))
        products -= mean.loss(c, None if is_first else mean.tapers_of(number))
        if of_noise is not None:
            products = products + xp.asarray(of_noise)[number]
        return weights[number][form.binning.index] * products

    return total_of(of_taper, first.count, weights * first.window.ravel()[0])
