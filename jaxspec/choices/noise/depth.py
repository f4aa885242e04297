"""How the variance of the noise changes from place to place."""

import numpy as np
import scipy.linalg

from jaxspec.estimators.core.settings import Settings
from jaxspec.fields.stokes import Stokes
from jaxspec.geometry.base import Geometry
from jaxspec.runtime.memo import remembered
from jaxspec.runtime.numerics import ratio

# A local variance is the mean of this many squares, which gives it to 12%, or of this fraction of a large map's.
_SQUARES = 200
_LEAST_FRACTION = 3e-4
_PRIOR = 0.01  # the weight of the whole map's mean in each local one, which fills the gaps
_LEAST_UNEVEN = 0.04  # the variance of a depth that is worth allowing for


@remembered
def local_covariance(geometry: Geometry, mask: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """[pair of components, *shape], up to a factor, from the splits [split, component, *shape].

    It is that of the steps between neighbouring pixels, since long waves are too few to show where they are loud.
    """
    count, components = maps.shape[:2]
    steps = np.diff(np.tensordot(scipy.linalg.helmert(count), maps, 1), append=0)
    steps /= np.abs(steps).max()
    weights = np.minimum(mask, np.roll(mask, -1, -1)) / mask.max()
    weights[..., -1] = 0
    pairs = Stokes(("T", "QU", "TQU")[components - 1]).pairs
    products = np.array([np.sum(steps[:, a] * steps[:, b], 0) * weights for a, b in pairs]) * geometry.areas
    means = ratio(products.sum(geometry.axes, keepdims=True), weights.sum())
    pixels = max(_SQUARES / (count - 1), _LEAST_FRACTION * np.count_nonzero(weights))
    prior = _PRIOR * weights.sum() / max(np.count_nonzero(weights), 1)
    smooth = geometry.smoothed(np.array([weights, *products]), pixels)
    return np.asarray(ratio(smooth[1:] + prior * means, smooth[0].clip(0) + prior), np.float32)


def find_depth(settings: Settings, maps: np.ndarray) -> np.ndarray | None:
    """As in `Settings`; None if the noise is nearly even. Q and U share theirs."""
    stokes = settings.stokes
    variances = local_covariance(settings.geometry, settings.mask, maps)[stokes.autos].clip(0)
    weights = settings.mask**2 * settings.geometry.areas
    weights /= weights.sum()
    levels = [variances[part.span].sum(0) for part in stokes.parts]
    depths = [np.asarray(ratio(own, np.sum(own * weights), otherwise=1.0)) for own in levels]
    if max(np.sum((own - 1) ** 2 * weights) for own in depths) < _LEAST_UNEVEN:
        return None
    return np.repeat(depths, [part.size for part in stokes.parts], 0)
