"""Noise that is added after the beam: a spectrum, or an independent variance in each pixel."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.aperture import Aperture
from jaxspec.fields.grid import Grid
from jaxspec.fields.lattice import Sampled
from jaxspec.fields.simulate import tabulate_all
from jaxspec.fields.stokes import SCALAR, Stokes
from jaxspec.filters.stencils import convolve
from jaxspec.runtime.arrays import as_float, parameter
from jaxspec.runtime.numerics import root
from jaxspec.runtime.precision import is_traced
from jaxspec.runtime.pytree import Array, Pytree, evolve, static


class PixelNoise(Pytree):
    """Independent pixels of unequal variance, [component, ...], as they are after prewhitening."""

    variance: Array
    kernel: Array
    periodic: bool = static()

    def draw(self, key: Array) -> Array:
        signs = jax.random.rademacher(key, self.variance.shape, self.variance.dtype)
        return convolve(root(self.variance) * signs, self.kernel, self.periodic)

    def covariance_times(self, pixels: Array) -> Array:
        return convolve(self.variance * convolve(pixels, self.kernel, self.periodic), self.kernel, self.periodic)

    @property
    def lags(self) -> np.ndarray:
        """The separations at which the stencil correlates two pixels."""
        return np.array(list(itertools.product(*(range(1 - size, size) for size in self.kernel.shape))))

    def lagged(self, aperture: Aperture) -> Array:
        """[taper, component, lag]: the sum over x of taper(x) taper(x - lag) cov(x, x - lag)."""
        axes = tuple(range(self.kernel.ndim))
        padded = jnp.pad(self.kernel, [(size - 1, size - 1) for size in self.kernel.shape])

        def at(lag: Array) -> Array:
            shifted = jax.lax.dynamic_slice(padded, lag + np.array(self.kernel.shape) - 1, self.kernel.shape)
            covariance = convolve(self.variance, self.kernel * shifted, self.periodic, even=False)
            factors = aperture.axes and tuple(jnp.roll(rows, lag[a], 1) for a, rows in enumerate(aperture.axes))
            moved = evolve(aperture, window=jnp.roll(aperture.window, lag, axes), axes=factors)
            return jnp.stack([aperture.overlaps(moved, plane) for plane in covariance], 1)

        return jnp.moveaxis(jax.lax.map(jax.checkpoint(at), self.lags), 0, -1)


def _variance_map(values: Any, valid: np.ndarray, name: str) -> Array:
    values = as_float(values, name)
    if values.shape not in ((), valid.shape):
        raise ValueError(
            f"{name} has shape {values.shape}; it must be a pixel variance (a number, or a map of shape "
            f"{valid.shape}) or a function of |k| such as js.Spectrum."
        )
    if is_traced(values):
        return jnp.where(valid, values, 0.0)
    values = np.where(valid, np.asarray(values, np.float64), 0.0)
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError(f"{name} is negative, NaN or infinite in unmasked pixels; mask those pixels.")
    return values


def split_noise(
    noise: Any, stokes: Stokes, grid: Grid, valid: np.ndarray, periodic: bool, origin: bool
) -> tuple[list[Sampled] | None, Array | None]:
    """The user's `noise` as spectra and as variance maps; each is None where there is none."""
    if noise is None:
        return None, None
    if stokes == SCALAR:
        if callable(noise):
            return tabulate_all(noise, stokes, grid, periodic, "the noise", origin=origin), None
        if np.ndim(noise) == 0:
            return [Sampled.constant(parameter(noise, "the noise variance", allow_zero=True) * grid.pixel_volume)], None
        return None, _variance_map(noise, valid, "the noise")[None]
    if not isinstance(noise, Mapping) or any(callable(value) == (key in "TQU") for key, value in noise.items()):
        raise ValueError(
            "for polarisation, noise is a dict of pixel variances under 'T', 'Q' and 'U', or of spectra "
            "(functions of |k|) under 'TT', 'EE' and 'BB'."
        )
    spectra = {key: value for key, value in noise.items() if key not in ("T", "Q", "U")}
    maps = [_variance_map(noise.get(key, 0.0), valid, f"the noise of {key}") for key in stokes.components]
    return (
        tabulate_all(spectra, stokes, grid, periodic, "the noise", origin=origin) if spectra else None,
        jnp.stack(maps) if len(spectra) < len(noise) else None,
    )
