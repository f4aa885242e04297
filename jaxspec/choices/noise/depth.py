"""How the variance of the noise changes from place to place."""

import numpy as np

from jaxspec.estimators.core.settings import Settings
from jaxspec.runtime.numerics import ratio

# A local variance is the mean of this many squares, which gives it to 12%, or of this fraction of a large map's.
_SQUARES = 200
_LEAST_FRACTION = 3e-4
_PRIOR = 0.01  # the weight of the whole map's mean in each local one, which fills the gaps
_LEAST_UNEVEN = 0.04  # the variance of a depth that is worth allowing for


def find_depth(settings: Settings, differences: np.ndarray) -> np.ndarray | None:
    """As in `Settings`, from independent maps [map, component, *shape] of the noise; None if that is nearly even.

    It is that of the steps between neighbouring pixels, since long waves are too few to show where they are loud.
    """
    geometry, parts, mask = settings.geometry, settings.stokes.parts, settings.mask
    planes = np.zeros((1 + len(parts), *mask.shape))
    planes[0, ..., :-1] = np.minimum(mask[..., 1:], mask[..., :-1]) / mask.max()
    for steps in map(np.diff, differences):
        planes[1:, ..., :-1] += [np.einsum("c...,c...->...", steps[part.span], steps[part.span]) for part in parts]
    planes[1:] *= planes[0] * geometry.areas
    planes[1:] *= ratio(planes[0].sum(), planes[1:].sum(geometry.axes, keepdims=True))
    usable = max(int(np.count_nonzero(planes[0])), 1)
    prior = _PRIOR * planes[0].sum() / usable
    smooth = geometry.smoothed(planes, max(_SQUARES / len(differences), _LEAST_FRACTION * usable)).clip(0) + prior
    weights = mask**2 * geometry.areas
    depths = [ratio(own, smooth[0], otherwise=1.0) for own in smooth[1:]]
    depths = [own / np.average(own, weights=weights) for own in depths]
    if not max(np.average((own - 1) ** 2, weights=weights) for own in depths) > _LEAST_UNEVEN:
        return None
    return np.repeat(np.array(depths, np.float32), [part.size for part in parts], 0)
