"""From the arguments of `estimate` to finite maps and checked settings."""

import contextlib
from collections.abc import Iterator, Mapping

import jax
import numpy as np
import scipy.ndimage

from jaxspec.estimators.core.build import check_bins, check_size
from jaxspec.estimators.core.settings import Settings, SharedOptions
from jaxspec.fields.grid import Grid
from jaxspec.fields.masks import check_mask, is_missing
from jaxspec.fields.stokes import Stokes
from jaxspec.filters.tapers import Boxcar
from jaxspec.inference.estimate.bins import default_edges
from jaxspec.intake.fill import Fill, filled_pixels
from jaxspec.intake.lazy import LazyArray
from jaxspec.runtime.arrays import check_choice, concrete, in_radians
from jaxspec.runtime.notes import note
from jaxspec.runtime.types import ArrayLike

# A note is given if the pixels that all planes share are fewer than this fraction of one plane's own.
_LEAST_SHARED = 0.9
_FAINT = 0.02  # of the weight of the next pixel


def grid_for(shape: tuple[int, ...], spacing: Grid | ArrayLike, components: str, splits: bool) -> Grid:
    """The grid of data with this shape, which is checked against it."""
    check_choice(components, "components", ("T", "TQU", "QU"))
    leading = (*shape[: int(splits)], *Stokes(components).axis)
    grid = spacing if isinstance(spacing, Grid) else Grid(shape[len(leading) :], spacing)
    if shape != (*leading, *grid.shape) or (splits and shape[0] < 2):
        hint = ", with at least two splits" if splits else ""
        raise ValueError(f"the data have shape {shape}, but {(*leading, *grid.shape)} is needed{hint}.")
    return grid


def _has_constant_component(maps: np.ndarray, valid: np.ndarray) -> bool:
    """Whether some component of the maps [split, component, ...] is constant over the valid pixels, in every split."""
    pixels = maps.reshape(*maps.shape[:2], -1)
    differs = (pixels != pixels[..., [valid.argmax()]]) & valid.ravel()
    return not differs.any((0, 2)).all()


def usable_weights(maps: np.ndarray, mask: np.ndarray, fill: Fill, name: str = "the map") -> np.ndarray:
    """The mask, with zeros wherever any of the maps [..., *mask.shape] is missing or holds the fill value."""
    planes = maps.reshape(-1, *mask.shape)
    seen = (mask > 0) & ~is_missing(planes)
    common = seen.all(0)
    seen &= ~np.array([filled_pixels(plane, common, fill, name) for plane in planes])
    common = seen.all(0)
    if 0 < common.sum() < _LEAST_SHARED * (widest := seen.reshape(len(seen), -1).sum(1).max()):
        note(
            f"the Stokes maps or splits of {name} cover different pixels. Only those that all of them cover are used, "
            f"which is {common.sum() / widest:.0%} of the widest one; to use the whole of that, measure it alone."
        )
    return mask * common


def _without_faint_pixels(weights: np.ndarray) -> np.ndarray:
    """Those beside far heavier ones are masked. A stencil would spread them over their neighbours, at full weight."""
    if weights.min(where=weights > 0, initial=np.inf) >= _FAINT * weights.max():
        return weights
    return np.where(weights < _FAINT * scipy.ndimage.maximum_filter(weights, 3), 0, weights)


def _is_compact(shape: tuple[int, ...]) -> bool:
    return min(shape[1:]) <= shape[0] <= max(shape[1:])


@contextlib.contextmanager
def stack_noted(shape: tuple[int, ...], spacing: Grid | ArrayLike) -> Iterator[None]:
    """Three axes with one spacing and an outsized or undersized first axis are more often many maps than a cube."""
    if len(shape) != 3 or _is_compact(shape) or isinstance(spacing, Grid) or np.size(in_radians(spacing)) != 1:
        yield
        return
    message = (
        f"an array of shape {shape} is measured as one cube; give a spacing for each axis to confirm that. For "
        f"{shape[0]} separate maps, call a js.Estimator on them; for maps of one sky, give splits= or components=."
    )
    note(message)
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{error} Note that {message}") from error


def _loaded(options: SharedOptions) -> SharedOptions:
    """The options with their lazy arrays read."""
    return jax.tree.map(
        lambda entry: np.asarray(entry) if isinstance(entry, LazyArray) else entry,
        options,
        is_leaf=lambda entry: not isinstance(entry, dict),
    )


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
    options = _loaded(options)
    maps = concrete(data, "the data given to estimate").reshape(-1, len(components), *grid.shape)
    weights = usable_weights(maps, check_mask(mask, grid.shape), fill)
    if not weights.any():
        raise ValueError("every unmasked pixel is NaN, infinite or the fill value, so there is nothing to measure.")
    if _has_constant_component(maps, weights > 0):
        raise ValueError(
            "the map is constant where it is not masked, so it has no spectrum; check the file and the mask."
        )
    if "prewhitener" in free_choices(options):
        weights = _without_faint_pixels(weights)
    options = {**options, "tapers": options.get("tapers") or Boxcar()}
    settings = Settings(grid, [0, 1] if edges is None else edges, components, mask=weights, **options)
    if edges is None:
        settings = settings.replace(edges=default_edges(settings))
    check_bins(settings)
    return np.where(weights > 0, maps, 0), settings


def free_choices(options: Mapping[str, object]) -> set[str]:
    """Which of `tapers` and `prewhitener` are left to us. `prewhitener=None` asks for none; `tapers=None` is unset."""
    given = {"tapers": options.get("tapers") is not None, "prewhitener": "prewhitener" in options}
    return {name for name, is_given in given.items() if not is_given}
