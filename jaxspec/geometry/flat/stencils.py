"""Convolution with a small kernel that is even along every axis."""

import functools
import itertools
import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from equinox import field

from jaxspec.geometry.flat.lattice import Lattice
from jaxspec.geometry.modes import Modes, Sampled, unfold
from jaxspec.geometry.windows import Filter
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.numerics import add_all, tensordot
from jaxspec.runtime.types import Array

# In XLA, beyond this many taps, two FFTs beat the direct sum and compile far sooner.
_MAX_DIRECT_TAPS = 81


def offsets(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Broadcastable pixel offsets from the centre of a kernel."""
    return np.ix_(*(np.arange(size) - size // 2 for size in shape))


def round_footprint(support: int, shape: tuple[int, ...]) -> np.ndarray:
    """The pixels less than `support + 1` from the centre. Round footprints waste less around holes."""
    return np.asarray(sum(offset**2 for offset in offsets(shape)) < (support + 1) ** 2)


def response(kernel: Array, shape: tuple[int, ...]) -> Array:
    """The kernel's transfer function on the quadrant of modes of a grid."""
    xp = namespace(kernel)
    for size in shape:
        taps = np.arange(kernel.shape[0]) - kernel.shape[0] // 2
        cosines = xp.cos(2 * np.pi / size * xp.outer(taps, xp.arange(size // 2 + 1))).astype(kernel.dtype)
        kernel = tensordot(xp.moveaxis(kernel, 0, -1), cosines, 1)
    return kernel


class Convolution(Filter):
    kernel: Array
    periodic: bool = field(static=True)

    def __call__(self, maps: Array) -> Array:
        return convolve(maps, self.kernel, self.periodic)

    def transposed(self, maps: Array) -> Array:
        return self(maps)

    @portable()
    def response(self, modes: Modes) -> Sampled:
        return Sampled(*cast(Lattice, modes).on_both(lambda shape: response(self.kernel, shape)))


def centred(kernel: Array, shape: tuple[int, ...]) -> Array:
    """The kernel on a periodic grid, with its centre on the first pixel."""
    wrapped = tuple(offset % size for offset, size in zip(offsets(kernel.shape), shape, strict=True))
    return jnp.zeros(shape, kernel.dtype).at[wrapped].add(kernel)


def convolve(pixels: Array, kernel: Array, periodic: bool, *, even: bool = True) -> Array:
    """The sum over offsets j of kernel[j] pixels[x + j], which for an `even` kernel is the convolution.

    Unless `periodic`, pixels within the kernel's reach of an edge are junk.
    """
    shape = pixels.shape[-kernel.ndim :]
    axes = tuple(range(-kernel.ndim, 0))
    if even and namespace(pixels, kernel) is np:  # on the host, two FFTs beat any direct sum
        modes = scipy.fft.rfftn(pixels, axes=axes) * unfold(response(kernel, shape), shape)
        return scipy.fft.irfftn(modes, shape, axes, overwrite_x=True)
    if math.prod(kernel.shape) > _MAX_DIRECT_TAPS:
        gain = jnp.fft.rfftn(centred(kernel, shape)).conj()
        return namespace(pixels, kernel).asarray(jnp.fft.irfftn(jnp.fft.rfftn(pixels, axes=axes) * gain, shape, axes))
    if even:
        return _even_sum(pixels, kernel, periodic)
    return _direct_sum(pixels, kernel, periodic, even=False)


def _direct_sum(pixels: Array, kernel: Array, periodic: bool, even: bool = True) -> Array:
    margins = [(0, 0)] * (pixels.ndim - kernel.ndim) + [(size // 2, size // 2) for size in kernel.shape]
    # Without the barrier XLA repeats the padding, and all that precedes it, for every tap.
    padded = jax.lax.optimization_barrier(jnp.pad(pixels, margins, mode="wrap" if periodic else "constant"))
    # Taps that mirror each other share one multiplication.
    shared: dict[tuple[int, ...], list[Array]] = {}
    for tap in itertools.product(*map(range, kernel.shape)):
        owner = tuple(min(i, size - 1 - i) for i, size in zip(tap, kernel.shape, strict=True)) if even else tap
        corner = (0,) * (pixels.ndim - kernel.ndim) + tap
        shared.setdefault(owner, []).append(jax.lax.slice(padded, corner, np.add(corner, pixels.shape).tolist()))
    return add_all(kernel[tap] * functools.reduce(jax.lax.add, views) for tap, views in shared.items())


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _even_sum(pixels: Array, kernel: Array, periodic: bool) -> Array:
    return _direct_sum(pixels, kernel, periodic)


@_even_sum.defjvp
def _even_sum_jvp(periodic: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    pixels, kernel = primals
    # The sum is its own transpose. Written as a transpose, its reverse mode is the fast form above.
    (change,) = jax.linear_transpose(lambda values: _direct_sum(values, kernel, periodic), pixels)(tangents[0])
    return _even_sum(pixels, kernel, periodic), change + _direct_sum(pixels, tangents[1], periodic)
