"""Refusing what cannot be planned, before any long work, and sorting the modes into slots."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxspec.estimators.core.settings import Settings
from jaxspec.fields.field_sets import FieldSet
from jaxspec.fields.labels import Labels
from jaxspec.filters.tapers import Boxcar, Slepian
from jaxspec.geometry.bins import Binning, check_filled
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.runtime.limits import check_memory


def _bytes_per_pixel(grid: AnyGrid, components: int, pairs: int, count: int) -> float:
    """From the peaks that the benchmarks measure. On a flat grid, each of the `pairs` has weights on the fine modes."""
    if isinstance(grid, SphereGrid):
        # A cut-out has as many coefficients as a whole sky, and is transformed in whole rings.
        coefficients, padded = (own / grid.size for own in (grid.lmax**2 / 2, int(grid.rings.nphi.sum())))
        return 50 + 16 * padded + 30 * components + (60 + 40 * components) * coefficients
    of_tapers = 300 + 16 * count ** (grid.ndim - 1) if count > 1 else 0
    return 2**grid.ndim * (50 + 10 * components + 12 * pairs if pairs else 50 * components) + of_tapers


def check_size(grid: AnyGrid, *, components: int = 1, slots: int = 0, count: int = 1) -> None:
    """Refuse a plan that cannot fit in memory. `count` is the number of tapers per axis."""
    size = grid.size * _bytes_per_pixel(grid, components, 0, count) + 40 * (slots * components**2) ** 2
    remedy = "cut the map into patches, or use fewer tapers" if isinstance(grid, Grid) else "lower its resolution"
    check_memory(f"Planning a map of shape {grid.shape}", size, remedy)


def check_arguments_fit(arguments: Mapping[str, Any]) -> None:
    """`check_size` for the arguments of an estimator, before anything large is made from them."""
    if isinstance(grid := arguments["grid"], AnyGrid):  # or else `Settings` says what is wrong
        tapers = None if arguments.get("method") == "optimal" else arguments.get("tapers") or Slepian()
        count = getattr(tapers, "count", 1)
        check_size(grid, components=len(arguments["components"]), slots=np.size(arguments["edges"]), count=count)


def check_joint_size(labels: Labels, grid: AnyGrid, bins: int) -> None:
    size = grid.size * _bytes_per_pixel(grid, len(labels.owners), len(labels.pairs), 1)
    size += 50.0 * (len(labels.pairs) * (bins + 7)) ** 2  # copies of the covariance of the sums
    check_memory(f"Planning {len(labels.owners)} maps of shape {grid.shape}", size, "use fewer fields, bins or pixels")


def narrowest_overlap(labels: Labels, settings: Sequence[Settings]) -> np.ndarray:
    """The product of the two masks that have the least in common; for one field, its mask."""
    overlaps = []
    alike = [next(n for n, other in enumerate(settings) if np.array_equal(own.mask, other.mask)) for own in settings]
    for first, second in sorted(set(itertools.combinations(alike, 2))):
        overlaps.append(settings[first].mask * settings[second].mask)
        if not overlaps[-1].any():
            masks = "the two masks"
            if isinstance(labels, FieldSet):
                masks = f"the masks of {labels.names[first]} and {labels.names[second]}"
            raise ValueError(f"{masks} have no pixel in common, so there is no cross-spectrum; measure them apart.")
    return min(overlaps, key=settings[0].geometry.extent, default=settings[0].mask)


def resolution(settings: Settings, mask: np.ndarray | None = None) -> float:
    """The narrowest bin that can safely be decoupled under these tapers, and this mask or the settings' own."""
    tapers = settings.tapers if settings.uses_tapers else Boxcar()
    of_mask = 4 * math.pi / settings.geometry.extent(settings.mask if mask is None else mask)
    return max(tapers.resolution() * settings.grid.fundamental, of_mask, settings.guard_width)


def check_bins(settings: Settings) -> None:
    """Refuse empty bins before any long work, from the native modes alone."""
    usable = ~(settings.geometry.is_mean & settings.remove_mean)
    hint = ""
    if (dropped := settings.dropped) is not None:
        usable = usable & ~dropped
        hint = " once the cut is made"
    rings = settings.geometry.rings(settings.edges)[usable]
    filled = np.bincount(rings + 1, minlength=len(settings.edges) + 1)[1:-1] > 0
    check_filled(filled, settings.edges, settings.grid, hint, resolution(settings))


def make_binning(settings: Settings, cut: np.ndarray | None = None) -> Binning:
    """With another `cut` than that of the settings, if one is given."""
    width = resolution(settings)
    binning = Binning.of(
        settings.geometry,
        settings.edges,
        resolution=width,
        remove_mean=settings.remove_mean,
        guard_bins=settings.guard_bins,
        sectors=settings.sectors,
        cut=settings.dropped if cut is None else cut,
    )
    if not binning.live[binning.reported].all():
        check_bins(settings)
        hint = " in one of its sectors" if settings.sectors > 1 else " once the cuts are made"
        check_filled(np.asarray(binning.live)[binning.reported], settings.edges, settings.grid, hint, width)
    return binning
