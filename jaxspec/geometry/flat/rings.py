"""Rings and sectors of Fourier modes."""

from collections.abc import Sequence

import numpy as np
from equinox import field

from jaxspec.fields.spectrum import magnitude
from jaxspec.geometry.bins import ring_of
from jaxspec.geometry.flat.grid import Grid, wavenumbers
from jaxspec.geometry.modes import unfold
from jaxspec.runtime.arrays import parameter
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array


class Stripes(Pytree):
    """A cut that drops the modes along the axes, where a scan leaves stripes. Give it as `cut=`.

    Args:
        kx: Drop the modes whose |kx| is below this; x is the last axis.
        ky: Drop those whose |ky| is below this.

    Raises:
        ValueError: If either is negative.
    """

    kx: float = field(static=True)
    ky: float = field(static=True)

    def __init__(self, *, kx: float = 0.0, ky: float = 0.0) -> None:
        self.kx = float(parameter(kx, "kx", allow_zero=True))
        self.ky = float(parameter(ky, "ky", allow_zero=True))

    def __call__(self, *components: np.ndarray) -> np.ndarray:
        """Say which modes are dropped.

        Args:
            *components: The wavevector's components, in array order.

        Returns:
            A boolean array of their common shape, which is True for the modes to drop.
        """
        across = np.abs(components[-2]) < self.ky if len(components) > 1 else False
        return (np.abs(components[-1]) < self.kx) | across


def slots_of_modes(
    shape: tuple[int, ...], spacing: Sequence[float] | Array, edges: np.ndarray, sectors: int
) -> np.ndarray:
    ring = ring_of(magnitude(wavenumbers(shape, spacing, quadrant=True)), edges)
    if sectors == 1:
        return ring
    ring = np.asarray(unfold(ring, shape))
    turns = np.arctan2(*wavenumbers(shape, spacing)) / np.pi
    return ring * sectors + np.floor(turns * sectors + 0.5 + 1e-12).astype(np.int32) % sectors


def rings_of_modes(grid: Grid, edges: np.ndarray) -> np.ndarray:
    """`ring_of(grid.k, edges)`, looked up on one quadrant alone."""
    return np.asarray(unfold(slots_of_modes(grid.shape, grid.spacing, edges, 1), grid.shape))
