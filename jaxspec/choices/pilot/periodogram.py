"""The first look at a map: a periodogram under a strong taper. It runs on the host, and compiles nothing."""

import math

import numpy as np

from jaxspec.estimators.observation.observation import Observation
from jaxspec.runtime.numerics import real_product

_NW = 2.5  # the half-bandwidth of the window, whose sidelobes are then 60 dB down
LOBE = math.ceil(_NW)  # modes; the window blurs a wave this far


def kaiser_factors(shape: tuple[int, ...]) -> list[np.ndarray]:
    """A window along each axis, which is close to the first Slepian taper."""
    return [np.kaiser(size + 2, np.pi * min(_NW, size / 4))[1:-1] for size in shape]


def _without_templates(observation: Observation, maps: np.ndarray) -> np.ndarray:
    if observation.templates is None:
        return maps
    amplitudes = np.tensordot(maps, np.moveaxis(observation.templates, 0, -1), observation.grid.ndim)
    return maps - np.tensordot(amplitudes, observation.templates, 1) / np.count_nonzero(observation.mask)


def tapered_periodograms(observation: Observation, maps: np.ndarray) -> np.ndarray:
    """[field, *modes]: the power of T, E and B, from maps [component, *shape]."""
    grid = observation.grid
    window = math.prod(np.ix_(*kaiser_factors(grid.shape)), start=observation.mask)
    planes = [window * (plane - np.average(plane, weights=window)) for plane in _without_templates(observation, maps)]
    modes = observation.geometry.analyse(np.array(planes))
    return np.asarray(real_product(modes, modes)) * (grid.pixel_volume / np.sum(window**2))
