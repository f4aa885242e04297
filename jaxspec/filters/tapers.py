"""The windows that multiply a map before its transform."""

import abc
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from equinox import field

from jaxspec.filters.dpss import slepian_basis
from jaxspec.geometry.kinds import AnyGrid, geometry_of
from jaxspec.runtime.arrays import namespace, parameter, whole_number
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.limits import MAX_TAPERS, check_limit
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array, Scalar

Ranges: TypeAlias = dict[str, tuple[float, float]]

_SOFT_EDGE = 3.0  # pixels


class Tapers(Pytree):
    """The base class of tapers. Taper (a, b, ...) is mask(x) envelope(x) factors[0][a](x0) factors[1][b](x1) ...

    A subclass is an equinox module: its annotated fields are its constructor's arguments. Those that hold numbers
    may be traced, and any others must be declared with `equinox.field(static=True)`.

    Example:
        >>> class Tent(js.Tapers):
        ...     def envelope(self, grid, usable, periodic):
        ...         return np.outer(*(np.bartlett(size) for size in grid.shape))
        >>> js.Estimator(js.Grid((32, 32), 1.0), [0.5, 3.0], tapers=Tent()).window.shape
        (32, 32)
    """

    @abc.abstractmethod
    def envelope(self, grid: AnyGrid, usable: Array, periodic: bool) -> Scalar:
        """The factor that is common to all the tapers.

        Args:
            grid: The grid of the maps.
            usable: True where the prewhitened map is valid. The envelope is multiplied by it afterwards. It is a NumPy
                array, except in a batch with `masks=`, where it is traced.
            periodic: Whether the map wraps around at its edges.

        Returns:
            A number, or a non-negative array of the grid's shape.
        """

    def factors(self, lengths: Sequence[int]) -> list[tuple[Array, Array]] | None:
        """The one-dimensional factors, if there are several tapers.

        Args:
            lengths: The number of pixels along each axis.

        Returns:
            For each axis, orthonormal factors `(count, length)` and their leakages `(count,)`. A leakage is the
            fraction of a factor's power that lies outside its band. A single window, the default, gives None.
        """
        return None

    def resolution(self) -> float:
        """The narrowest bin that these tapers allow. It must not depend on a traced field.

        Returns:
            A width in fundamentals, which are 2 pi over the side of the map.
        """
        return 2.0

    def ranges(self, grid: AnyGrid) -> Ranges:
        """The fields that `tune` may change.

        Args:
            grid: The grid of the maps.

        Returns:
            A lower and an upper bound, both positive, under the name of each such field. By default there are none.
        """
        return {}


class Boxcar(Tapers):
    """No taper: the mask alone is the window, as in a periodogram."""

    def envelope(self, grid: AnyGrid, usable: Array, periodic: bool) -> Scalar:
        """1 everywhere. See `Tapers.envelope`."""
        return 1.0


class Apodized(Tapers):
    """One window that rises from every edge and hole as sin^2(pi/2 distance / width).

    Args:
        width: The distance over which it rises, in the units of the spacing. It may be traced.

    Raises:
        ValueError: If the width is not positive.
    """

    width: Scalar

    def __init__(self, width: Scalar) -> None:
        self.width = parameter(width, "width")

    def envelope(self, grid: AnyGrid, usable: Array, periodic: bool) -> Scalar:
        """The rising window, in the grid's shape. See `Tapers.envelope`."""
        return _raised_cosine(geometry_of(grid, periodic).distance_to_edge(usable, self.width), self.width)

    def resolution(self) -> float:
        """Three fundamentals. See `Tapers.resolution`."""
        return 3.0

    def ranges(self, grid: AnyGrid) -> Ranges:
        # Below half a pixel the window no longer changes, and its gradient vanishes.
        """`width` may run from half a pixel to half the map. See `Tapers.ranges`."""
        return {"width": (0.55 * min(grid.spacing), math.pi / grid.tangent.fundamental)}


def soft_edge(grid: AnyGrid) -> Apodized:
    """The narrowest window whose power stays below the pixels' own scale."""
    return Apodized(_SOFT_EDGE * max(grid.spacing))


@portable()
def _raised_cosine(distance: Array, width: Scalar) -> Array:
    xp = namespace(distance, width)
    if xp is np:  # most pixels lie beyond the rise
        window = np.ones(distance.shape)
        is_near = distance < width
        window[is_near] = np.sin(np.pi / 2 * distance[is_near].astype(float) / width) ** 2
        return window
    return xp.sin(np.pi / 2 * xp.minimum(distance, width) / width) ** 2


class Slepian(Tapers):
    """Products of Slepian tapers, one factor per axis.

    Args:
        nw: The half-bandwidth, in fundamentals of each axis. It may be traced.
        count: Tapers per axis, so a map has `count ** 2`. The default is `2 * nw - 1`, rounded down.

    Raises:
        ValueError: If `count` is far above `2 * nw`, or is left out while `nw` is traced.
    """

    nw: Scalar
    count: int = field(static=True)

    def __init__(self, nw: Scalar = 3.0, count: int | None = None) -> None:
        nw = parameter(nw, "nw")
        if count is None and is_traced(nw):
            raise ValueError("count sets array shapes, so it must be given when nw is traced.")
        count = whole_number(max(int(2 * nw - 1), 1) if count is None else count, "count")
        if not is_traced(nw) and count > math.ceil(2 * nw) + 1:
            raise ValueError(
                f"count = {count} is too many for nw = {nw:g}: tapers beyond 2 * nw lie mostly outside the band. "
                f"Use count <= {max(int(2 * nw), 1)}, or nw >= {count / 2:g}."
            )
        self.nw = nw
        self.count = count

    def envelope(self, grid: AnyGrid, usable: Array, periodic: bool) -> Scalar:
        """1 everywhere, since the factors do the tapering. See `Tapers.envelope`."""
        return 1.0

    def factors(self, lengths: Sequence[int]) -> list[tuple[Array, Array]]:
        """The Slepian sequences of each axis, as `js.dpss` gives them. See `Tapers.factors`."""
        check_limit("tapers", self.count ** len(lengths), MAX_TAPERS, "lower count, which is per axis")
        bases = {length: slepian_basis(length, self.nw, self.count) for length in dict.fromkeys(lengths)}
        return [bases[length] for length in lengths]

    def resolution(self) -> float:
        # Guard edges must not move with nw, or bandpowers would not be differentiable in it.
        """`count + 1` fundamentals. See `Tapers.resolution`."""
        return self.count + 1.0

    def ranges(self, grid: AnyGrid) -> Ranges:
        """`nw` may run from about `count / 2` to `count + 3`. See `Tapers.ranges`."""
        return {"nw": (max(self.count / 2 - 0.25, 0.25), min(self.count + 3.0, min(grid.shape) / 4))}


def separable_factors(
    tapers: Tapers, shape: tuple[int, ...], margins: tuple[int, ...]
) -> tuple[tuple[Array, ...] | None, Array]:
    """Each axis's factors, with `margins` of zeros at both ends, and the leakage 1 - lambda of every product."""
    bases = tapers.factors([size - 2 * margin for size, margin in zip(shape, margins, strict=True)])
    return (None, np.zeros((1,) * len(shape))) if bases is None else _products(bases, margins)


@portable("margins")
def _products(bases: list[tuple[Array, Array]], margins: tuple[int, ...]) -> tuple[tuple[Array, ...], Array]:
    axes = tuple(
        namespace(rows).pad(rows, ((0, 0), (margin, margin))) for (rows, _), margin in zip(bases, margins, strict=True)
    )
    leakage = bases[0][1]
    for _, following in bases[1:]:  # 1 - lambda_a lambda_b, without the cancellation
        leakage = leakage[..., None] + following - leakage[..., None] * following
    return axes, leakage
