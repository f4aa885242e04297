"""Local filters that flatten a spectrum before it can leak through a mask."""

import abc
import dataclasses
import functools
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from equinox import field

from jaxspec.fields.spectrum import magnitude
from jaxspec.filters.beams import FWHM_PER_SIGMA
from jaxspec.filters.bessel import jinc
from jaxspec.filters.tapers import Ranges
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.flat.stencils import offsets, round_footprint
from jaxspec.runtime.arrays import as_float, parameter, whole_number
from jaxspec.runtime.execution.precision import float64, is_traced
from jaxspec.runtime.limits import MAX_SUPPORT, check_limit
from jaxspec.runtime.notes import note
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array, ArrayLike, Scalar

_ASYMMETRY = 1e-6  # a kernel may be asymmetric by this fraction of its largest weight, from rounding


class Prewhitener(Pytree):
    """The base class of prewhiteners: convolutions with a small kernel. Subclass it as you would `Tapers`.

    Example:
        >>> class Laplacian(js.Prewhitener):
        ...     floor: float
        ...
        ...     def kernel(self, grid):
        ...         return jax.numpy.array([[0, -1, 0], [-1, 4 + self.floor, -1], [0, -1, 0]])
        ...
        ...     def ranges(self, grid):
        ...         return {"floor": (1e-4, 10.0)}
        >>> Laplacian(0.1).footprint((3, 3)).shape
        (3, 3)
    """

    @abc.abstractmethod
    def kernel(self, grid: Grid) -> Array:
        """The weights with which the map is convolved.

        Args:
            grid: The grid of the maps.

        Returns:
            An array with one axis for each of the grid's. Each has an odd length, and flipping it must change nothing.
        """

    def footprint(self, shape: tuple[int, ...]) -> np.ndarray:
        """The pixels that the kernel may read. The mask shrinks by as much.

        Args:
            shape: The shape of the kernel.

        Returns:
            A boolean array of at most that shape, centred on the pixel. By default it is all True.
        """
        return np.ones(shape, bool)

    def settled(self, grid: Grid) -> Self:
        """Decide and check whatever depends on the grid. An estimator calls this before it plans.

        Args:
            grid: The grid of the maps.

        Returns:
            The prewhitener to use on that grid. By default it is this one.
        """
        return self

    def ranges(self, grid: Grid) -> Ranges:
        """The fields that `tune` may change.

        Args:
            grid: The grid of the maps.

        Returns:
            A lower and an upper bound, both positive, under the name of each such field. By default there are none.
        """
        return {}


def checked_kernel(prewhitener: Prewhitener, grid: Grid) -> Array:
    """The coupling takes the kernel's transfer function as real, so any other kernel would bias the result."""
    kernel = as_float(prewhitener.kernel(grid), "the prewhitener's kernel")
    if kernel.ndim != grid.ndim or any(size % 2 == 0 for size in kernel.shape):
        raise ValueError(f"a kernel needs {grid.ndim} axes of odd length, so that it has a centre; not {kernel.shape}.")
    if not is_traced(kernel):
        kernel = np.asarray(kernel, np.float64)
        if not np.abs(kernel - _symmetrised(kernel)).max() <= _ASYMMETRY * np.abs(kernel).max():
            raise ValueError("the prewhitener's kernel must be finite, and symmetric under a flip of each axis.")
    return kernel


def _symmetrised(weights: Array) -> Array:
    for axis in range(weights.ndim):
        weights = (weights + weights[(slice(None),) * axis + (slice(None, None, -1),)]) / 2
    return weights


def _round_footprint(support: int | None, shape: tuple[int, ...]) -> np.ndarray:
    """The pixels within the support, cropped to their bounding box; all of them if there is no support."""
    if support is None:
        return np.ones(shape, bool)
    inside = round_footprint(support, shape)
    return inside[scipy.ndimage.find_objects(inside.astype(np.int8))[0]]


def _check_support(support: int, grid: Grid, remedy: str) -> None:
    if 2 * support + 2 > min(grid.shape):
        raise ValueError(
            f"the prewhitener reaches {support} pixels each way, so the mask of a map of shape {grid.shape} is "
            f"empty after shrinking; {remedy}."
        )
    check_limit("pixels of support", support, MAX_SUPPORT, remedy)


class DiscDifference(Prewhitener):
    """The paper's prewhitener: a disc of radius R minus one of 3R, plus alpha times the map, then smoothed.

    Args:
        radius: R, in the units of the spacing.
        alpha: The fraction of the map that is added back.
        smoothing: The full width at half maximum of a final Gaussian, in the units of the spacing.
        support: The stencil's half-width in pixels. The mask shrinks by as much, and discs that reach
            further are truncated. It must be given if `radius` or `smoothing` is traced.

    Raises:
        ValueError: If the radius is not positive, or `alpha` or `smoothing` is negative.

    Example:
        >>> js.DiscDifference(radius=1.0, alpha=0.02).kernel(js.Grid((32, 32), 1.25)).shape
        (5, 5)
    """

    support: int | None = field(static=True)
    radius: Scalar
    alpha: Scalar
    smoothing: Scalar

    def __init__(
        self, radius: Scalar, alpha: Scalar = 0.02, *, smoothing: Scalar = 0.0, support: int | None = None
    ) -> None:
        self.radius = parameter(radius, "radius")
        self.alpha = parameter(alpha, "alpha", allow_zero=True)
        self.smoothing = parameter(smoothing, "smoothing", allow_zero=True)
        self.support = None if support is None else whole_number(support, "support")

    def transfer(self, k: Array) -> Array:
        """The paper's analytic factor on the power, for a continuous 2-D sky in radians.

        It is (2 J1(kR) / kR - 2 J1(3kR) / 3kR + alpha)^2 exp(-k (k + 1) smoothing^2 / (8 ln 2)). Estimators
        use the exact transfer function of the pixelised `kernel` instead.

        Args:
            k: Multipoles, of any shape.

        Returns:
            The factor, in the shape of `k`.
        """
        with float64(self, k) as deliver:
            k = jnp.asarray(as_float(k, "k"))
            discs = jinc(k * self.radius) - jinc(3 * k * self.radius)
            return deliver((discs + self.alpha) ** 2 * jnp.exp(-k * (k + 1) * (self.smoothing / FWHM_PER_SIGMA) ** 2))

    def kernel(self, grid: Grid) -> Array:
        """The discs on the grid's pixels. Their edges are soft over one pixel, so the kernel is smooth in the radius.

        Args:
            grid: The grid of the maps.

        Returns:
            Weights with `2 * support + 1` entries along each axis, which sum to `alpha`.

        Raises:
            ValueError: If the kernel is as wide as the map, or `support` was left out while the radius is traced.
        """
        support = self._support_on(grid)
        with float64(self) as deliver:
            return deliver(_disc_kernel(self.radius, self.alpha, self.smoothing, np.array(grid.spacing), support))

    def footprint(self, shape: tuple[int, ...]) -> np.ndarray:
        """The pixels less than `support + 1` from the centre. See `Prewhitener.footprint`."""
        return _round_footprint(self.support, shape)

    def settled(self, grid: Grid) -> Self:
        """A copy with `support` filled in. It warns if the discs cancel. See `Prewhitener.settled`."""
        support = self._support_on(grid)
        if not is_traced(self.radius):
            _note_if_discs_cancel(float(self.radius), support, grid)
        return dataclasses.replace(self, support=support)

    def _support_on(self, grid: Grid) -> int:
        support = self.support
        if support is None:
            if is_traced(self.radius, self.smoothing):
                raise ValueError(
                    "support sets array shapes, so it must be given when radius or smoothing is traced; "
                    "for example DiscDifference(radius, alpha, support=3)."
                )
            # The larger disc, and two standard deviations of the Gaussian.
            reach = (3 * float(self.radius) + 0.85 * float(self.smoothing)) / min(grid.spacing)
            support = max(math.ceil(reach - 0.5), 1)
        _check_support(support, grid, "use a smaller radius, given in the units of the spacing")
        return support

    def ranges(self, grid: Grid) -> Ranges:
        """`radius`, `alpha` and `smoothing`, as far as the support allows. See `Prewhitener.ranges`."""
        pixel = min(grid.spacing)
        reach = (self.support or 1) + 0.5
        return {
            "radius": (0.2 * pixel, reach * pixel / 3),
            "alpha": (1e-6, 30.0),
            "smoothing": (0.3 * pixel, reach * pixel),
        }


def _note_if_discs_cancel(radius: float, support: int, grid: Grid) -> None:
    """Two discs that cover the same pixels leave only alpha times the map. Their soft edges reach half a pixel."""
    pixel = min(grid.spacing)
    shape = (2 * support + 1,) * grid.ndim
    distance = magnitude([offset * step for offset, step in zip(offsets(shape), grid.spacing, strict=True)])
    if 3 * radius <= pixel / 2:
        cause = "lie inside one pixel"
    elif radius >= distance[round_footprint(support, shape)].max() + pixel / 2:
        cause = f"cover the whole support of {support} pixels"
    else:
        return
    note(
        f"with a radius of {radius / pixel:.2g} pixels both discs {cause}, so they cancel and nothing is prewhitened. "
        f"Use a radius from {0.2 * pixel:.3g} to {(support + 0.5) * pixel / 3:.3g}, in the units of the spacing."
    )


@functools.partial(jax.jit, static_argnums=4)
def _disc_kernel(radius: Scalar, alpha: Scalar, smoothing: Scalar, spacing: Array, support: int) -> Array:
    shape = (2 * support + 1,) * len(spacing)
    steps = offsets(shape)
    distance = jnp.sqrt(sum((step * spacing[axis]) ** 2 for axis, step in enumerate(steps)))
    in_pixels = np.sqrt(sum(step**2 for step in steps))
    pixel = jnp.where(in_pixels > 0, distance / np.maximum(in_pixels, 1), spacing.min())

    def disc(size: Scalar) -> Array:
        depth = jnp.clip((size - distance) / pixel + 0.5, 0, 1)
        return depth**3 * (10 - 15 * depth + 6 * depth**2)

    def smoothed(weights: Array) -> Array:
        lags = np.subtract.outer(*[np.arange(shape[0])] * 2)
        for step in spacing:
            sharpness = ratio((FWHM_PER_SIGMA * step) ** 2, 2 * smoothing**2, otherwise=1e4)
            weights = jnp.tensordot(weights, jnp.exp(-sharpness * lags**2), (0, 0))
        # Each part is normalised after truncation, so that the two discs cancel exactly at k = 0.
        weights = weights * round_footprint(support, shape)
        return weights / weights.sum()

    return smoothed(disc(radius)) - smoothed(disc(3 * radius)) + alpha * smoothed(jnp.asarray(in_pixels == 0, float))


class Stencil(Prewhitener):
    """A free-form prewhitener.

    Args:
        weights: An array with one axis per axis of the grid, of odd lengths, and unchanged by flipping any
            axis. It may be traced, and is then symmetrised.
        support: Weights `support + 1` pixels or more from the centre must be zero, and the mask shrinks by
            the rest. By default every weight counts.

    Raises:
        ValueError: If a side is even, or the weights are not symmetric, not finite, or all zero.

    Example:
        >>> laplacian = js.Stencil([[0, -1, 0], [-1, 4.01, -1], [0, -1, 0]])
    """

    support: int | None = field(static=True)
    weights: Array

    def __init__(self, weights: ArrayLike, *, support: int | None = None) -> None:
        weights = as_float(weights, "the stencil's weights")
        if not 1 <= weights.ndim <= 3 or any(size % 2 == 0 for size in weights.shape):
            raise ValueError(
                f"a stencil needs 1 to 3 axes of odd length, so that it has a centre; not {weights.shape}."
            )
        self.support = None if support is None else whole_number(support, "support", minimum=0)
        self.weights = weights if is_traced(weights) else np.array(weights, np.float64)
        if not is_traced(weights):
            if not np.isfinite(weights).all() or not weights.any():
                raise ValueError("the stencil's weights must be finite and not all zero.")
            if np.abs(self.weights - self._symmetric()).max() > _ASYMMETRY * np.abs(weights).max():
                raise ValueError(
                    "the stencil must be symmetric under a flip of each axis, and zero beyond its support."
                )

    def _symmetric(self) -> Array:
        weights = _symmetrised(self.weights)
        return weights if self.support is None else weights * round_footprint(self.support, weights.shape)

    def kernel(self, grid: Grid) -> Array:
        """The weights, made exactly symmetric. See `Prewhitener.kernel`."""
        self.settled(grid)
        return self._symmetric()

    def footprint(self, shape: tuple[int, ...]) -> np.ndarray:
        """The pixels less than `support + 1` from the centre. See `Prewhitener.footprint`."""
        return _round_footprint(self.support, shape)

    def settled(self, grid: Grid) -> Self:
        """The stencil itself, once it is known to fit the grid. See `Prewhitener.settled`."""
        if self.weights.ndim != grid.ndim:
            raise ValueError(f"the stencil has {self.weights.ndim} axes, but the grid has {grid.ndim}.")
        reach = max(self.weights.shape) // 2
        _check_support(reach if self.support is None else min(self.support, reach), grid, "use a smaller stencil")
        return self
