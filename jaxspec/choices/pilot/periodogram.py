"""The first look at a map: a periodogram under a strong taper. It runs on the host, and compiles nothing."""

import math

import numpy as np

from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.pseudo.method import aperture_of
from jaxspec.estimators.pseudo.sphere import sphere_channel
from jaxspec.filters.prewhiteners import Stencil
from jaxspec.filters.tapers import soft_edge
from jaxspec.geometry.base import auto_power
from jaxspec.geometry.flat.plane import Plane
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.runtime.numerics import real_product

_NW = 2.5  # the half-bandwidth of the window, whose sidelobes are then 60 dB down
LOBE = math.ceil(_NW)  # modes; the window blurs a wave this far


def kaiser_factors(shape: tuple[int, ...]) -> list[np.ndarray]:
    """A window along each axis, which is close to the first Slepian taper."""
    return [np.kaiser(size + 2, np.pi * min(_NW, size / 4))[1:-1] for size in shape]


def tapered_periodograms(settings: Settings, maps: np.ndarray) -> np.ndarray:
    """[field, *modes]: the power of T, E and B, from maps [component, *shape]."""
    grid = settings.grid
    if isinstance(grid, SphereGrid):
        # Under the window that a stencil will have, which is then made only once.
        channel = sphere_channel(
            settings.replace(purify=False, cut=None), grid, soft_edge(grid), Stencil(np.pad([[1.0]], 1))
        )
        modes = aperture_of(channel).transform(maps)
        return np.array(auto_power(settings.geometry, settings.stokes, modes)) * grid.pixel_volume
    window = math.prod(np.ix_(*kaiser_factors(grid.shape)), start=settings.mask)
    if (templates := settings.template_basis()) is not None:
        amplitudes = np.tensordot(maps, np.moveaxis(templates, 0, -1), grid.ndim)
        maps = maps - np.tensordot(amplitudes, templates, 1) / np.count_nonzero(settings.mask)
    planes = [window * (plane - np.average(plane, weights=window)) for plane in maps]
    modes = Plane.of(grid, True).analyse(np.array(planes))
    return np.asarray(real_product(modes, modes)) * (grid.pixel_volume / np.sum(window**2))
