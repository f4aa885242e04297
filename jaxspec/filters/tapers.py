"""The windows that multiply a map before its transform."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.fields.grid import Grid
from jaxspec.fields.masks import distance_to_edge
from jaxspec.filters.dpss import slepian_basis
from jaxspec.runtime.arrays import parameter, whole_number
from jaxspec.runtime.limits import MAX_TAPERS, check_limit
from jaxspec.runtime.precision import is_traced
from jaxspec.runtime.pytree import Array, Pytree, assign, static

Ranges = dict[str, tuple[float, float]]


class TaperSet(NamedTuple):
    """Tapers of the form envelope(x) * axes[0][a](x0) * axes[1][b](x1) * ..."""

    envelope: Array
    axes: tuple[Array, ...] | None  # None for a single window
    leakage: Array  # 1 - lambda of each product


class Tapers(Pytree):
    """What an estimator asks of its tapers."""

    def _build(self, grid: Grid, usable: np.ndarray, margins: tuple[int, ...], periodic: bool) -> TaperSet:
        """`usable` is the shrunk mask, which leaves `margins` empty pixels at the ends of each axis."""
        return TaperSet(1.0, None, np.zeros((1,) * grid.ndim))

    def _resolution(self) -> float:
        """A bin width that can be decoupled, in fundamentals."""
        return 2.0

    def _ranges(self, grid: Grid) -> Ranges:
        """The parameters that can be tuned, with their bounds."""
        return {}


class Boxcar(Tapers):
    """No taper: the mask alone is the window, as in a periodogram."""


class Apodized(Tapers):
    """One window that rises as a raised cosine from every edge and hole.

    Args:
        width: The distance over which it rises, in the units of the spacing. It may be traced.
    """

    width: Array

    def __init__(self, width: Any) -> None:
        assign(self, width=parameter(width, "width"))

    def _build(self, grid: Grid, usable: np.ndarray, margins: tuple[int, ...], periodic: bool) -> TaperSet:
        envelope = _raised_cosine(distance_to_edge(usable, grid, periodic), self.width)
        return super()._build(grid, usable, margins, periodic)._replace(envelope=envelope)

    def _resolution(self) -> float:
        return 3.0

    def _ranges(self, grid: Grid) -> Ranges:
        return {"width": (0.55 * min(grid.spacing), math.pi / grid.fundamental)}


@jax.jit
def _raised_cosine(distance: Array, width: Array) -> Array:
    return jnp.sin(jnp.pi / 2 * jnp.minimum(distance, width) / width) ** 2


class Slepian(Tapers):
    """Products of Slepian tapers, one factor per axis.

    Args:
        nw: The half-bandwidth, in fundamentals of each axis. It may be traced.
        count: Tapers per axis, so a map has `count ** 2`. The default is `2 * nw - 1`, rounded down.
    """

    nw: Array
    count: int = static()

    def __init__(self, nw: Any = 3.0, count: int | None = None) -> None:
        nw = parameter(nw, "nw")
        if count is None and is_traced(nw):
            raise ValueError("count sets array shapes, so it must be given when nw is traced.")
        count = whole_number(max(int(2 * nw - 1), 1) if count is None else count, "count")
        if not is_traced(nw) and count > math.ceil(2 * nw) + 1:
            raise ValueError(
                f"count = {count} is too many for nw = {nw:g}: tapers beyond 2 * nw lie mostly outside the band. "
                f"Use count <= {max(int(2 * nw), 1)}, or nw >= {count / 2:g}."
            )
        assign(self, nw=nw, count=count)

    def _build(self, grid: Grid, usable: np.ndarray, margins: tuple[int, ...], periodic: bool) -> TaperSet:
        check_limit("tapers", self.count**grid.ndim, MAX_TAPERS, "lower count, which is per axis")
        lengths = [size - 2 * margin for size, margin in zip(grid.shape, margins, strict=True)]
        bases = {length: slepian_basis(length, self.nw, self.count) for length in dict.fromkeys(lengths)}
        return TaperSet(1.0, *_products([bases[length] for length in lengths], margins))

    def _resolution(self) -> float:
        # Guard edges must not move with nw, or bandpowers would not be differentiable in it.
        return self.count + 1.0

    def _ranges(self, grid: Grid) -> Ranges:
        return {"nw": (max(self.count / 2 - 0.25, 0.25), min(self.count + 3.0, min(grid.shape) / 4))}


@functools.partial(jax.jit, static_argnums=1)
def _products(bases: list[tuple[Array, Array]], margins: tuple[int, ...]) -> tuple[tuple[Array, ...], Array]:
    axes = tuple(
        jnp.pad(tapers, ((0, 0), (margin, margin))) for (tapers, _), margin in zip(bases, margins, strict=True)
    )
    leakage = bases[0][1]
    for _, following in bases[1:]:
        leakage = leakage[..., None] + following - leakage[..., None] * following
    return axes, leakage
