"""Arrays whose values stay on disk until a part of them is asked for."""

import math
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from jaxspec.runtime.arrays import as_float
from jaxspec.runtime.limits import check_memory

Slices: TypeAlias = tuple[slice, ...]


class Sliceable(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: Slices, /) -> object: ...


class LazyArray:
    """`fetch` takes a slice for every axis, and gives those values. Masked ones become NaN."""

    def __init__(self, shape: Sequence[int], fetch: Callable[[Slices], object]) -> None:
        self.shape = tuple(shape)
        self.ndim = len(self.shape)
        self.fetch = fetch

    def __getitem__(self, index: tuple[int | slice | EllipsisType, ...]) -> np.ndarray:
        """Takes numbers, slices without a step, and a leading ellipsis."""
        given = [part for part in index if not isinstance(part, EllipsisType)]
        rest = [slice(None)] * (self.ndim - len(given))
        parts = [*rest, *given] if len(given) < len(index) else [*given, *rest]
        slices = tuple(
            slice(*part.indices(size)[:2]) if isinstance(part, slice) else slice(part, part + 1)
            for part, size in zip(parts, self.shape, strict=True)
        )
        size = math.prod(part.stop - part.start for part in slices)
        check_memory(f"Reading {size:,} values", 16.0 * size, "select a part of them, or use js.survey")
        values = np.asarray(as_float(self.fetch(slices), allow_complex=True))
        return values[tuple(slice(None) if isinstance(part, slice) else 0 for part in parts)]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[()], dtype)


def transposed(source: Sliceable, order: Sequence[int]) -> Sliceable:
    """The axes in this order. Those that it leaves out have length 1, and are dropped."""
    if list(order) == list(range(len(source.shape))):
        return source
    dropped = [axis for axis in range(len(source.shape)) if axis not in order]

    def fetch(slices: Slices) -> np.ndarray:
        wanted = dict(zip(order, slices, strict=True))
        values = np.asanyarray(source[tuple(wanted.get(axis, slice(0, 1)) for axis in range(len(source.shape)))])
        return values.transpose(*dropped, *order)[(0,) * len(dropped)]

    return LazyArray([source.shape[axis] for axis in order], fetch)


def rearranged(source: Sliceable, rows: Sequence[np.ndarray], absent: float = np.nan) -> Sliceable:
    """Each of the last axes is made of the source's `rows`. The row -1 is filled with `absent`."""
    leading = len(source.shape) - len(rows)
    if all(np.array_equal(own, np.arange(size)) for own, size in zip(rows, source.shape[leading:], strict=True)):
        return source

    def fetch(slices: Slices) -> np.ndarray:
        wanted = [own[part] for own, part in zip(rows, slices[leading:], strict=True)]
        spans = [slice(max(own[own >= 0].min(initial=own.max()), 0), max(own.max(), 0) + 1) for own in wanted]
        values = np.asarray(as_float(source[(*slices[:leading], *spans)], allow_complex=True))
        for axis, (own, span) in enumerate(zip(wanted, spans, strict=True), leading):
            values = np.take(values, np.maximum(own - span.start, 0), axis)
            values[(slice(None),) * axis + (own < 0,)] = absent
        return values

    return LazyArray([*source.shape[:leading], *map(len, rows)], fetch)
