"""The bins that a map gets when the user gives none."""

from collections.abc import Sequence

import numpy as np

from jaxspec.estimators.core.checks import narrowest_overlap, resolution
from jaxspec.estimators.core.settings import Settings
from jaxspec.fields.labels import Labels
from jaxspec.geometry.sphere.grids import SphereGrid

_MOST_BINS = 16  # planning costs a few FFTs for each bin
# The narrowest default bin, in fundamentals, by the number of axes. Each then holds some tens of modes.
_LEAST_WIDTH = {1: 20, 2: 4, 3: 2}
_FAINTEST_BEAM = 1e-3  # the bins end where the beam leaves this fraction of the power


def _widening_edges(settings: Settings) -> np.ndarray:
    grid = settings.grid
    step = 2 * np.pi / settings.geometry.extent(settings.mask)
    low = 2 * grid.fundamental
    high = grid.nyquist
    if settings.beam is not None:
        k = np.linspace(0, high, 1000)
        gain = np.asarray(settings.beam(k)) ** 2 + 0 * k
        high = k[np.flatnonzero(gain >= _FAINTEST_BEAM * gain.max())[-1]]
    modes_wide = _LEAST_WIDTH[grid.dimensions]
    # The number of bins depends on the mask only if it must, so that maps of one shape share compiled programs.
    count = int(np.clip((high - low) / (1.25 * modes_wide * grid.fundamental), 1, _MOST_BINS))
    width = max(modes_wide * step, resolution(settings))
    count = max(min(count, int((high - low) / (0.75 * width))), 1)
    if count == 1:
        return np.array([min(max(low, step), high / 2), high])
    low = max(low, step)
    if width * count >= high - low:
        return np.linspace(low, high, count + 1)
    # The widths are a geometric series that sums to the range. Its ratio is the root with the largest real part.
    growth = np.roots([*np.ones(count - 1), 1 - (high - low) / width]).real.max()
    return low + np.r_[0, np.cumsum(width * growth ** np.arange(count))]


def default_edges(settings: Settings) -> np.ndarray:
    """Up to 16 bins that widen geometrically, as far as the Nyquist frequency or the beam allows."""
    edges = _widening_edges(settings)
    return np.unique(np.round(edges)) if isinstance(settings.grid, SphereGrid) else edges


def common_edges(labels: Labels, settings: Sequence[Settings]) -> np.ndarray:
    """Default bins for several maps: for the part of the sky that they share, as far as the widest beam allows."""
    overlap = narrowest_overlap(labels, settings)
    return min((default_edges(own.replace(mask=overlap)) for own in settings), key=lambda edges: edges[-1])
