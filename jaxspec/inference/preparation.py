"""From the arguments of `estimate` to finite maps and checked settings."""

from collections.abc import Mapping

import numpy as np

from jaxspec.estimators.planning import check_bins, check_size
from jaxspec.estimators.settings import Settings, SharedOptions
from jaxspec.fields.fill import Fill, filled_pixels
from jaxspec.fields.grid import Grid
from jaxspec.fields.masks import check_mask, is_missing
from jaxspec.fields.stokes import Stokes
from jaxspec.filters.tapers import Boxcar
from jaxspec.inference.choices import default_edges
from jaxspec.runtime.arrays import check_choice, concrete
from jaxspec.runtime.types import ArrayLike


def grid_for(shape: tuple[int, ...], spacing: Grid | ArrayLike, components: str, splits: bool) -> Grid:
    """The grid of data with this shape, which is checked against it."""
    check_choice(components, "components", ("T", "TQU", "QU"))
    leading = (*shape[: int(splits)], *Stokes(components).axis)
    grid = spacing if isinstance(spacing, Grid) else Grid(shape[len(leading) :], spacing)
    if shape != (*leading, *grid.shape) or (splits and shape[0] < 2):
        hint = ", with at least two splits" if splits else ""
        raise ValueError(f"the data have shape {shape}, but {(*leading, *grid.shape)} is needed{hint}.")
    return grid


def usable_weights(maps: np.ndarray, mask: np.ndarray, fill: Fill, name: str = "the map") -> np.ndarray:
    """The mask, with zeros wherever any of the maps [..., *mask.shape] is missing or holds the fill value."""
    planes = maps.reshape(-1, *mask.shape)
    weights = mask * ~is_missing(planes).any(0)
    return weights * ~np.any([filled_pixels(plane, weights > 0, fill, name) for plane in planes], 0)


def prepare(
    data: ArrayLike,
    spacing: Grid | ArrayLike,
    mask: ArrayLike | None,
    edges: ArrayLike | None,
    components: str,
    splits: bool,
    options: SharedOptions,
    fill: Fill = None,
) -> tuple[np.ndarray, Settings]:
    """Finite maps [split, component, ...], and settings whose mask leaves out the missing pixels."""
    grid = grid_for(np.shape(data), spacing, components, splits)
    if unknown := set(options) - SharedOptions.__optional_keys__:
        raise TypeError(f"estimate has no option {sorted(unknown)[0]!r}.")
    check_size(grid.shape, components=len(components))
    maps = concrete(data, "the data given to estimate").reshape(-1, len(components), *grid.shape)
    weights = usable_weights(maps, check_mask(mask, grid.shape), fill)
    if not weights.any():
        raise ValueError("every unmasked pixel is NaN, infinite or the fill value, so there is nothing to measure.")
    if np.any(np.ptp(maps[..., weights > 0], axis=-1).max(axis=0) == 0):
        raise ValueError(
            "the map is constant where it is not masked, so it has no spectrum; check the file and the mask."
        )
    options = {**options, "tapers": options.get("tapers") or Boxcar()}
    settings = Settings(grid, [0, 1] if edges is None else edges, components, mask=weights, **options)
    if edges is None:
        settings = settings.replace(edges=default_edges(settings))
    check_bins(settings)
    return np.where(weights > 0, maps, 0), settings


def free_choices(options: Mapping[str, object]) -> set[str]:
    """What is left to choose. `prewhitener=None` is a choice, and `tapers=None` is not."""
    given = {"tapers": options.get("tapers") is not None, "prewhitener": "prewhitener" in options}
    return {name for name, is_given in given.items() if not is_given}
