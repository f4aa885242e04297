"""From the arguments of `estimate` to finite maps and checked settings."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxspec.choices.edges import default_edges
from jaxspec.estimators.core.checks import check_bins, check_size
from jaxspec.estimators.core.measuring import mixture_of
from jaxspec.estimators.core.options import SharedOptions
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.observation.noise import noise_parts
from jaxspec.estimators.observation.templates import as_templates
from jaxspec.fields.masks import check_mask, is_missing
from jaxspec.fields.stokes import Stokes
from jaxspec.filters.tapers import Boxcar
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.kinds import AnyGrid, geometry_of
from jaxspec.geometry.tables import check_possible
from jaxspec.intake.conventions import Convention, Frame, choose_convention, frame_on, has_convention, note_mirrored
from jaxspec.intake.fill import Fill, filled_pixels
from jaxspec.intake.healpix import usual_nside
from jaxspec.intake.labelled import Declared
from jaxspec.intake.lazy import LazyArray
from jaxspec.intake.wcs import whole
from jaxspec.runtime.arrays import check_choice, concrete, in_radians, is_own_copy
from jaxspec.runtime.notes import note, option
from jaxspec.runtime.types import ArrayLike

# A note is given if the pixels that all planes share are fewer than this fraction of one plane's own.
_LEAST_SHARED = 0.9
_FEWEST_PLANES = 7  # fewer are more often Stokes maps, splits or bands than a cube
_UNRELATED = 0.5  # neighbouring planes whose correlation is below this may be unrelated
_FAINT = 0.02  # of the weight of the next pixel


def grid_for(shape: tuple[int, ...], spacing: AnyGrid | ArrayLike, components: str, splits: bool) -> AnyGrid:
    """The grid of data with this shape, which is checked against it."""
    check_choice(components, "components", ("T", "TQU", "QU"))
    leading = (*shape[: int(splits)], *Stokes(components).axis)
    grid = spacing if isinstance(spacing, AnyGrid) else Grid(shape[len(leading) :], spacing)
    if not isinstance(spacing, AnyGrid) and (nside := usual_nside(shape)):
        remedy = option(f"give js.Healpix({nside}) for the spacing", "write it with healpy.write_map")
        note(f"the data are taken as evenly spaced, but have the length of a HEALPix map; if they are one, {remedy}.")
    if shape != (*leading, *grid.shape) or (splits and shape[0] < 2):
        hint = ", with at least two splits" if splits else ""
        raise ValueError(f"the data have shape {shape}, but {(*leading, *grid.shape)} is needed{hint}.")
    return grid


def _has_constant_component(maps: np.ndarray, valid: np.ndarray) -> bool:
    """Whether some component of the maps [split, component, ...] is constant over the valid pixels, in every split."""
    pixels = maps.reshape(*maps.shape[:2], -1)
    differs = (pixels != pixels[..., [valid.argmax()]]) & valid.ravel()
    return not differs.any((0, 2)).all()


def usable_weights(
    maps: np.ndarray, mask: np.ndarray, fill: Fill, name: str = "the map", grid: AnyGrid | None = None
) -> np.ndarray:
    """The mask, with zeros wherever any of the maps [..., *mask.shape] is missing or holds the fill value."""
    planes = maps.reshape(-1, *mask.shape)
    seen = (mask > 0) & ~is_missing(planes)
    common = seen.all(0)
    seen &= ~np.array([filled_pixels(plane, common, fill, name, grid) for plane in planes])
    common = seen.all(0)
    if 0 < common.sum() < _LEAST_SHARED * (widest := seen.reshape(len(seen), -1).sum(1).max()):
        note(
            f"the Stokes maps or splits of {name} cover different pixels. Only those that all of them cover are used, "
            f"which is {common.sum() / widest:.0%} of the widest one; to use the whole of that, measure it alone."
        )
    return mask * common


def _without_faint_pixels(weights: np.ndarray, grid: AnyGrid) -> np.ndarray:
    """Those beside far heavier ones are masked. A stencil would spread them over their neighbours, at full weight."""
    if weights.min(where=weights > 0, initial=np.inf) >= _FAINT * weights.max():
        return weights
    return np.where(weights < _FAINT * geometry_of(grid, False).largest_nearby(weights), 0, weights)


def check_is_cube(values: ArrayLike, spacing: AnyGrid | ArrayLike) -> None:
    """Refuse separate maps that would be measured as one cube. A spacing for each axis says that they are one."""
    shape = np.shape(values)
    if len(shape) != 3 or isinstance(spacing, AnyGrid) or np.size(in_radians(spacing)) != 1 or len(set(shape)) == 1:
        return
    if shape[0] >= _FEWEST_PLANES:
        check_size(Grid(shape, 1.0))
        corner = concrete(values, "the data")[:32, :32, :32]
        corner = np.ma.masked_invalid(corner)
        across, along = (np.ma.mean(np.diff(corner, axis=axis) ** 2) / (2 * corner.var()) for axis in (0, 2))
        if not across > max(_UNRELATED, 3 * along):  # or else neighbours resemble each other within a plane alone
            return
    raise ValueError(
        f"an array of shape {shape} may be {shape[0]} maps or one cube. For a cube, give a spacing for each axis; for "
        "separate maps, call a js.Estimator on them; for maps of one sky, give splits= or components=."
    )


def _loaded(options: SharedOptions) -> SharedOptions:
    """The options with their lazy arrays read."""
    return jax.tree.map(
        lambda entry: np.asarray(entry) if isinstance(entry, LazyArray) else entry,
        options,
        is_leaf=lambda entry: not isinstance(entry, dict),
    )


class OnSky(NamedTuple):
    """What decides how maps must be turned into the array's axes."""

    declared: Declared = Declared()
    convention: Convention | None = None  # if the user gave it
    is_mirrored: bool = False  # whether the maps go with others that are flipped

    def frame(self, maps: np.ndarray, usable: np.ndarray, grid: AnyGrid) -> Frame | None:
        """For maps [split, component, ...]; None if they stay as they are."""
        box = whole(grid.shape)
        if maps.shape[1] > 1 and grid.dimensions == 2 and (self.convention or has_convention(self.declared)):
            convention = choose_convention(
                self.declared, self.convention, np.asarray(mixture_of(maps, 0)), usable, grid
            )
            frame = frame_on(grid, self.declared, convention, box)
            if frame.mirrored:
                note_mirrored()
            return frame
        return (
            Frame(self.declared, "array", box, mirrored=True) if self.is_mirrored and isinstance(grid, Grid) else None
        )


def turned_options(options: SharedOptions, frame: Frame, components: str, grid: AnyGrid) -> SharedOptions:
    """The options with their noise and templates in the frame of the turned maps."""
    turned = options.copy()
    if (noise := options.get("noise")) is not None:
        turned["noise"] = frame.noise(noise_parts(noise, Stokes(components), grid))
    if (templates := options.get("templates")) is not None:
        turned["templates"] = frame.templates(as_templates(templates, grid.shape, len(components)))
    return turned


def prepare(
    data: ArrayLike,
    spacing: AnyGrid | ArrayLike,
    mask: ArrayLike | None,
    edges: ArrayLike | None,
    components: str,
    splits: bool,
    options: SharedOptions,
    fill: Fill = None,
    sky: OnSky = OnSky(),  # noqa: B008
) -> tuple[np.ndarray, Settings]:
    """Finite maps [split, component, ...] in the array's axes, and settings whose mask leaves out missing pixels."""
    grid = grid_for(np.shape(data), spacing, components, splits)
    if unknown := set(options) - SharedOptions.__optional_keys__:
        raise TypeError(f"estimate has no option {sorted(unknown)[0]!r}.")
    check_size(grid, components=len(components))
    options = _loaded(options)
    given = concrete(data, "the data given to estimate")
    maps = given.reshape(-1, len(components), *grid.shape)
    weights = usable_weights(maps, check_mask(mask, grid.shape), fill, grid=grid)
    if not weights.any():
        raise ValueError("every unmasked pixel is NaN, infinite or the fill value, so there is nothing to measure.")
    if _has_constant_component(maps, weights > 0):
        raise ValueError(
            "the map is constant where it is not masked, so it has no spectrum; check the file and the mask."
        )
    maps = maps if is_own_copy(given, data) else maps.copy()
    np.copyto(maps, 0, where=weights == 0)
    if (frame := sky.frame(maps, weights > 0, grid)) is not None:
        maps = frame.turned(maps)
        weights = frame.flipped(weights)
        options = turned_options(options, frame, components, grid)
    if "prewhitener" in free_choices(options):
        weights = _without_faint_pixels(weights, grid)
    options = {**options, "tapers": options.get("tapers") or Boxcar()}
    settings = Settings(
        grid, [0, 1] if edges is None else edges, components, checked_mask=weights, mask=weights, **options
    )
    if edges is None:
        settings = settings.replace(edges=default_edges(settings))
    check_bins(settings)
    if settings.fiducial is not None:
        check_possible(
            settings.stokes, settings.on_modes(settings.fiducial), settings.geometry, "the fiducial", in_pairs=True
        )
    return maps, settings


def free_choices(options: Mapping[str, object]) -> set[str]:
    """Which of `tapers` and `prewhitener` are left to us. `prewhitener=None` asks for none; `tapers=None` is unset."""
    given = {"tapers": options.get("tapers") is not None, "prewhitener": "prewhitener" in options}
    return {name for name, is_given in given.items() if not is_given}
