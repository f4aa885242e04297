"""The linear steps from a map to its modes: blanking, a local filter, projecting out templates, and a window."""

import abc
from typing import Self

from equinox import field

from jaxspec.fields.masks import blank
from jaxspec.geometry.modes import Modes, Sampled
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.linalg import inverse_cholesky
from jaxspec.runtime.numerics import root, tensordot
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.randomness import Source, signs
from jaxspec.runtime.types import Array, Scalar

# Keeps the templates' Gram matrix invertible if one lies where the window vanishes.
_RIDGE = 1e-14


class Filter(Internal):
    """A local filter that is the same everywhere. Maps have the axes [component, *shape]."""

    @abc.abstractmethod
    def __call__(self, maps: Array) -> Array: ...

    @abc.abstractmethod
    def transposed(self, maps: Array) -> Array: ...

    @abc.abstractmethod
    def response(self, modes: Modes) -> Sampled:
        """Its factor on the amplitude of each mode."""


class Prefilter(Internal):
    """Blanks the masked pixels, then prewhitens."""

    valid: Array
    stencil: Filter | None
    anchor: Array | None  # the flat index of a valid pixel, if the mean is to be removed

    def __call__(self, maps: Array) -> Array:
        maps = blank(maps, self.valid, self.anchor)
        return maps if self.stencil is None else self.stencil(maps)


class PixelNoise(Internal):
    """Independent pixels of unequal variance, [component, *shape], after a filter."""

    variance: Array
    stencil: Filter | None = None

    def draw(self, source: Source) -> Array:
        pixels = root(self.variance) * signs(source, self.variance.shape, self.variance.dtype)
        return pixels if self.stencil is None else self.stencil(pixels)

    def covariance_times(self, pixels: Array) -> Array:
        if self.stencil is None:
            return self.variance * pixels
        return self.stencil(self.variance * self.stencil.transposed(pixels))


def orthonormal_templates(templates: Array, weights: Array, remove_mean: bool) -> Array:
    """Combinations of the templates that are orthonormal under `weights` which sum to 1."""
    xp = namespace(templates, weights)
    rows = templates.reshape(len(templates), -1)
    if remove_mean:
        rows = rows - (rows @ weights.ravel())[:, None]
    gram = rows * weights.ravel() @ rows.T
    gram += _RIDGE * xp.diag(xp.diag(gram)) + 1e-100 * xp.eye(len(gram))
    return (inverse_cholesky(gram, len(gram)) @ rows).reshape(templates.shape)


class Window(Internal):
    """A window whose squares sum to 1, with the templates T_j that are fitted under it and subtracted.

    They are orthonormal under it, so the amplitude of T_j is D_j . map, with the dual D_j = T_j window / sum(window).
    """

    window: Array
    others: Array | None  # [template, *shape]: the templates besides the constant
    remove_mean: bool = field(static=True)

    @abc.abstractmethod
    def transform(self, maps: Array) -> Array:
        """The modes [component, ...] of projected maps under the window."""

    @abc.abstractmethod
    def transform_transposed(self, modes: Array) -> Array:
        """The gradient in the maps of the sum, over the layout, of their modes' real products with these."""

    @property
    def is_single(self) -> bool:
        """Whether no tapers multiply the window."""
        return True

    @property
    def count(self) -> int:
        """The number of tapers."""
        return 1

    def overlaps(self, other: Self, factor: Scalar = 1.0) -> Array:
        """The sum over pixels of `factor` times each taper times its counterpart in `other`."""
        return (self.window * other.window * factor).sum().reshape(1)

    @property
    def projects(self) -> bool:
        return self.remove_mean or self.others is not None

    @property
    def templates(self) -> Array:
        xp = namespace(self.window)
        constant = xp.ones((int(self.remove_mean), *self.window.shape), self.window.dtype)
        return constant if self.others is None else xp.concatenate([constant, self.others])

    @property
    def duals(self) -> Array:
        return self.templates * (self.window / self.window.sum())

    def projected(self, maps: Array) -> Array:
        """Maps [component, *shape] without the templates."""
        # These are matrix products, since XLA would unfuse the stencil before them to feed a sum.
        rows = maps.reshape(len(maps), -1)
        weights = self.window.ravel()
        total = self.window.sum()
        if self.remove_mean:
            rows = rows - tensordot(rows, weights, 1)[:, None] / total
        if self.others is not None:
            others = self.others.reshape(len(self.others), -1)
            amplitudes = tensordot(rows, (others * weights).T, 1) / total
            rows = rows - tensordot(amplitudes, others, 1)
        return rows.reshape(maps.shape)

    def projected_transposed(self, maps: Array) -> Array:
        """The transpose of `projected`."""
        rows = maps.reshape(len(maps), -1)
        templates = self.templates.reshape(-1, rows.shape[1])
        return maps - (rows @ templates.T / self.window.sum() @ templates).reshape(maps.shape) * self.window
