"""The exact mean of a tapered periodogram, as a sum over lags.

Symbols: F is the transform to the native modes; w a taper, and A(lag) its autocorrelation; C the covariance of
the prewhitened map y, and xi(lag) its correlation function. The templates T_j, of which the constant is the first,
are projected out as y - sum_j T_j (D_j . y), with duals D_j. Then

    E |F(w y)|^2 = F(A xi) - 2 sum_j Re F(w c_j) conj F(w T_j),
    c_j = C D_j - (1/2) sum_i T_i (D_i . C D_j).

For two fields, each has its own w, T and D, and the last term is the sum of its two orders. A and xi are unchanged
when a lag is reversed, so only half of the lags are held.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

from jaxspec.geometry.base import LARGE_MAP, Form
from jaxspec.geometry.flat.aperture import Aperture
from jaxspec.geometry.flat.harmonics import map_products
from jaxspec.geometry.flat.lags import aliases, from_half_lags, to_half_lags, to_lags
from jaxspec.geometry.flat.lattice import Lattice
from jaxspec.geometry.flat.stencils import Convolution, convolve
from jaxspec.geometry.modes import Sampled, unfold
from jaxspec.geometry.windows import PixelNoise
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import as_complex, fft_for, total_of
from jaxspec.runtime.numerics import add_all, real_product, sum_of_products, tensordot
from jaxspec.runtime.types import Array

# The templates' term comes almost wholly from the longest waves. Where it need not be exact, it is found from this
# many columns of fine modes.
_ROUGH_COLUMNS = 96


class Correlations(NamedTuple):
    """The terms that depend on the field."""

    xi: list[Array]  # its `aliases`, each [pair, *half lags]
    c: list[Array]  # for each side: [template, pair, *pixels]


class Projection(NamedTuple):
    """The templates' terms that depend on the taper."""

    tapers: list[Array]  # for each side: w
    templates: list[Array]  # for each side: F(w T) of the opposite field, [template, 1, *native modes]


class Tapered(NamedTuple):
    """All the terms that depend on the taper."""

    autocorrelation: list[Array]  # the `aliases` of A
    projection: Projection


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


class MeanLoss:
    """What removing the mean takes from a scalar field's periodogram under one window, in float32.

    `dual_modes` are the fine modes of D, and `window_modes` are F(w).
    """

    def __init__(self, lattice: Lattice, window: Array, dual_modes: Array, window_modes: Array) -> None:
        self.lattice = lattice
        self.window = window.astype(np.float32)
        self.window_sum = float(window.sum())
        self.dual_modes = dual_modes.astype(np.complex64)
        self.factor = 2 * window_modes.astype(np.complex64).conj()

    def __call__(self, planes: Array) -> Array:
        """[1, *native modes], for one plane whose values float32 can hold."""
        planes = unfold(planes.astype(np.float32), self.lattice.fine_shape)
        windowed = self.window * self.lattice.from_fine(planes * self.dual_modes[..., : planes.shape[-1]], scratch=True)
        windowed -= windowed.sum() / (2 * self.window_sum) * self.window
        modes = scipy.fft.rfftn(windowed, self.lattice.shape)
        modes *= self.factor
        return modes.real


class MeanPeriodogram:
    """The formula above, for one aperture or two. The terms of the first taper are kept for repeated use."""

    def __init__(self, lattice: Lattice, first: Aperture, second: Aperture | None = None) -> None:
        self.lattice = lattice
        self.first = first
        self.second = second
        # Each side is a field's own aperture, and the opposite one, whose templates it meets.
        self.sides = [(first, first)] if second is None else [(first, second), (second, first)]
        self.sides = self.sides if first.projects else []
        self.bases = [(own.templates, own.duals) for own, _ in self.sides]
        self.dual_modes = [lattice.to_fine(duals)[:, None] for _, duals in reversed(self.bases)]
        self.first_taper = self._tapered(0)

    def _transform(self, pixels: Array) -> Array:
        return fft_for(pixels).rfftn(pixels, None, self.lattice.axes)

    @property
    def _is_plain(self) -> bool:
        """Whether there is one window and only the mean is removed. The constant's dual is then the window itself."""
        return self.first.mean_modes is not None and self.second is None

    def _window_power(self, taper: Array | int) -> Array:
        """As `window_power`. It spares a transform where that of the constant's dual serves."""
        if self._is_plain:
            return real_product(self.dual_modes[0][0, 0], self.dual_modes[0][0, 0]) * self.first.window.sum() ** 2
        return window_power(self.lattice, self.first, self.second, taper)

    def projection(self, taper: Array | int) -> Projection:
        if self._is_plain:
            assert self.first.mean_modes is not None
            templates = [as_complex(*(self.first.window.sum() * self.first.mean_modes))[None, None]]
        else:
            templates = [self._transform(other.taper(taper) * other.templates)[:, None] for _, other in self.sides]
        return Projection([own.taper(taper) for own, _ in self.sides], templates)

    def _tapered(self, taper: Array | int) -> Tapered:
        lags = to_half_lags(self._window_power(taper), self.lattice.fine_shape)
        parts = [part.copy() for part in aliases(lags, self.lattice)]  # products are faster with contiguous arrays
        return Tapered(parts, self.projection(taper))

    def tapered(self, taper: Array | int) -> Tapered:
        return self.first_taper if isinstance(taper, int) and taper == 0 else self._tapered(taper)

    def c_of(self, planes: Array) -> list[Array]:
        planes = unfold(planes, self.lattice.fine_shape)
        products = (planes * dual_modes[..., : planes.shape[-1]] for dual_modes in self.dual_modes)
        return [
            less_half_the_projection(self.lattice.from_fine(modes, scratch=True), *basis)
            for modes, basis in zip(products, self.bases, strict=True)
        ]

    def correlations(self, planes: Array, *, projected: bool = True) -> Correlations:
        """`planes` [pair, *fine modes] are the transforms of xi. They may end at their last column with power.

        Unless `projected`, the templates are left in.
        """
        xi = aliases(to_lags(planes, self.lattice.fine_shape), self.lattice)
        return Correlations(xi, self.c_of(planes) if projected else [])

    def projection_loss(self, c: list[Array], projection: Projection) -> Array | float:
        """What projecting out the templates takes from the periodogram, [pair, *native modes]."""
        sides = zip(c, projection.tapers, projection.templates, strict=False)
        terms = [real_product(self._transform(taper * own_c), templates).sum(0) for own_c, taper, templates in sides]
        return add_all(terms) * (2 / len(c)) if c else 0.0

    def __call__(self, field: Correlations, tapered: Tapered | None = None) -> Array:
        """[pair, *native modes], under the first taper unless another's terms are given."""
        tapered = tapered or self.first_taper
        lags = sum_of_products(tapered.autocorrelation, field.xi)
        power = from_half_lags(lags, self.lattice.shape)
        return power - self.projection_loss(field.c, tapered.projection) if field.c else power

    def single_precision_loss(self, columns: int | None = None) -> MeanLoss:
        """`projection_loss` for one window and the constant alone, and for planes of up to this many `columns`."""
        window_modes = self.first_taper.projection.templates[0][0]
        return MeanLoss(self.lattice, self.first.window, self.dual_modes[0][0, ..., :columns], window_modes)

    def loss(self, planes: Array, *, roughly: bool = False) -> Array | float:
        """`projection_loss` under the first taper. The arguments are those of `of_planes`."""
        if roughly and self.first.others is None:
            planes = planes[..., :_ROUGH_COLUMNS]
            is_large = namespace(planes, self.first.window) is np and self.lattice.size >= LARGE_MAP
            if is_large and self._is_plain and len(planes) == 1:
                peak = np.abs(planes).max() or np.float64(1)
                return peak * self.single_precision_loss(_ROUGH_COLUMNS)(planes / peak)
        return self.projection_loss(self.c_of(planes), self.first_taper.projection)

    def of_planes(self, planes: Array, *, roughly: bool = False) -> Array:
        """[pair, *native modes] under the first taper. Other templates than the constant are never taken `roughly`."""
        return self(self.correlations(planes, projected=False)) - self.loss(planes, roughly=roughly)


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
    c = [less_half_the_projection(noise.covariance_times(basis[1][:, None]), *basis) for basis in mean.bases]
    places = (slice(None), *(_lags_of(_kernel_of(noise)[0]) % lattice.shape).T)

    def of_taper(item: tuple[Array, Array]) -> Array:
        number, lagged = item
        lags = jnp.zeros(noise.variance.shape).at[places].add(lagged)
        return jnp.fft.rfftn(lags, axes=lattice.axes).real - mean.projection_loss(c, mean.projection(number))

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
    field = mean.correlations(planes)
    of_noise = None if noise is None else noise_products(lattice, first, noise, form.kind.pairs)
    weights = xp.asarray(form.taper_weights)

    def of_taper(number: Array | int) -> Array:
        products = mean(field, mean.tapered(number))
        if of_noise is not None:
            products = products + xp.asarray(of_noise)[number]
        return weights[number][form.binning.index] * products

    return total_of(of_taper, first.count, weights)
