"""The same patch with fewer and larger pixels. Its Fourier modes are the lowest of the original's."""

import dataclasses
import math
from typing import cast

import numpy as np
import scipy.fft

from jaxspec.geometry.base import Geometry, Outline
from jaxspec.geometry.bins import Binning
from jaxspec.geometry.flat.aperture import Aperture
from jaxspec.geometry.flat.lattice import Lattice
from jaxspec.geometry.modes import Sampled, unfold
from jaxspec.geometry.windows import Window
from jaxspec.runtime.types import Array

_HEADROOM = 6  # the copy's Nyquist frequency is this many times the highest wavenumber that its bins see
_LEAST_SAVING = 8  # the copy must have this many times fewer pixels


def _block_means(maps: Array, shape: tuple[int, ...]) -> np.ndarray:
    """The mean over each large pixel. A small pixel that straddles two is shared between them."""
    means = np.asarray(maps)
    for axis, count in reversed(list(enumerate(shape, -len(shape)))):
        rows = np.moveaxis(means, axis, -1)
        size = rows.shape[-1]
        edges = np.linspace(0, size, count + 1)
        last = np.minimum(edges.astype(int), size - 1)
        up_to_edges = np.cumsum(rows, -1)[..., last] - (last + 1 - edges) * rows[..., last]
        means = np.moveaxis(np.diff(up_to_edges) * (count / size), -1, axis)
    return means


def _lowest_modes(values: Array, source: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    """Values on the modes of a `source` grid, cropped to those of a smaller one, in the layout of `rfftn`."""
    if np.ndim(values) == 0:
        return np.asarray(values)
    cropped = np.asarray(unfold(values[..., : shape[-1] // 2 + 1], source))
    for axis, size in enumerate(shape[:-1], -len(shape)):
        cropped = cropped.take(np.r_[: (size + 1) // 2, -(size // 2) : 0], axis)
    return cropped


class FlatOutline(Outline):
    def __init__(self, original: Lattice, shape: tuple[int, ...]) -> None:
        self.original = original
        fine_shape = shape if original.periodic else tuple(2 * size for size in shape)
        spacing = np.asarray(original.spacing) * np.divide(original.shape, shape)
        self.lattice = dataclasses.replace(original, shape=shape, fine_shape=fine_shape, spacing=spacing)
        self.geometry = cast(Geometry, self.lattice)

    def table(self, values: Sampled) -> Sampled:
        native = _lowest_modes(values.native, self.original.shape, self.lattice.shape)
        return Sampled(native, _lowest_modes(values.fine, self.original.fine_shape, self.lattice.fine_shape))

    def window(self, window: Window) -> tuple[Window, float]:
        assert isinstance(window, Aperture)
        means = _block_means(window.window, self.lattice.shape)
        templates = None if window.others is None else _block_means(window.others, self.lattice.shape)
        gain = np.sqrt(np.sum(means**2)) * self.original.size / self.lattice.size
        return Aperture.of(means, None, window.remove_mean, templates), float(gain)


def outline(lattice: Lattice, binning: Binning, slot: int) -> Outline | None:
    """As `Geometry.outline`."""
    columns = binning.last_columns(binning.index)[: slot + 1].max()
    sides = np.asarray(lattice.spacing) * lattice.shape
    wanted = np.ceil(_HEADROOM * columns * sides / sides[-1]).astype(int)
    shape = tuple(
        min(2 * scipy.fft.next_fast_len(half), size) for half, size in zip(wanted, lattice.shape, strict=True)
    )
    return FlatOutline(lattice, shape) if _LEAST_SAVING * math.prod(shape) <= lattice.size else None
