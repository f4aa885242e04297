"""One call from a map to bandpowers with error bars."""

import dataclasses
from collections.abc import Mapping
from typing import Literal, Unpack

import jax
import numpy as np
import scipy.linalg

from jaxspec.estimators.covariance import Draws
from jaxspec.estimators.estimator import Estimator
from jaxspec.estimators.plan import Plan
from jaxspec.estimators.planning import check_bins, check_size, make_plan
from jaxspec.estimators.polarized import estimator_for
from jaxspec.estimators.settings import Settings, SharedOptions
from jaxspec.fields.fill import Fill, filled_pixels
from jaxspec.fields.grid import Grid
from jaxspec.fields.masks import check_mask, is_missing
from jaxspec.fields.simulate import as_keys
from jaxspec.fields.spectrum import Spectra
from jaxspec.fields.stokes import Stokes
from jaxspec.filters.prewhiteners import DiscDifference
from jaxspec.filters.tapers import Boxcar, Slepian
from jaxspec.inference.choices import best_plan, default_edges
from jaxspec.inference.correlations import with_correlations
from jaxspec.inference.pilot import Pilot, find_pilot, shape_covariance
from jaxspec.inference.result import Result
from jaxspec.runtime.arrays import check_choice, concrete, parameter, unit_of
from jaxspec.runtime.precision import float64
from jaxspec.runtime.types import Array, ArrayLike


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
    check_choice(components, "components", ("T", "TQU", "QU"))
    shape = np.shape(data)
    leading = (*shape[: int(splits)], *Stokes(components).axis)
    grid = spacing if isinstance(spacing, Grid) else Grid(shape[len(leading) :], spacing)
    if shape != (*leading, *grid.shape) or (splits and shape[0] < 2):
        hint = ", with at least two splits" if splits else ""
        raise ValueError(f"the data have shape {shape}, but {(*leading, *grid.shape)} is needed{hint}.")
    if unknown := set(options) - SharedOptions.__optional_keys__:
        raise TypeError(f"estimate has no option {sorted(unknown)[0]!r}.")
    check_size(grid.shape, components=len(components))
    maps = concrete(data, "the data given to estimate").reshape(-1, len(components), *grid.shape)
    weights = check_mask(mask, grid.shape) * ~is_missing(maps).any(axis=(0, 1))
    filled = [filled_pixels(plane, weights > 0, fill, "the map") for plane in maps.reshape(-1, *grid.shape)]
    weights *= ~np.any(filled, 0)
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
    return {
        name
        for name in ("tapers", "prewhitener")
        if name not in options or (name == "tapers" and options[name] is None)
    }


def with_pilot(settings: Settings, maps: np.ndarray, theory: Spectra | None) -> tuple[Settings, list[Pilot]]:
    """Settings completed from the data: the fiducial and, from the differences of splits, the noise."""
    by_name = settings.stokes.by_name
    if len(maps) > 1 and settings.noise is None:
        differences = np.tensordot(scipy.linalg.helmert(len(maps)), maps, 1)
        if not differences.any():
            raise ValueError("the splits are identical, so their noise is not independent; pass one of them alone.")
        bare = settings.replace(beam=None, transfer=None, pixel_window=False)
        settings = settings.replace(noise=by_name([pilot.spectrum for pilot in find_pilot(bare, differences)]))
    if settings.fiducial is not None:
        return settings, []
    pilots = find_pilot(settings, maps.mean(0, keepdims=True), theory=theory, noise_scale=1 / len(maps))
    return settings.replace(fiducial=by_name([pilot.spectrum for pilot in pilots])), pilots


def measure(plan: Plan, maps: np.ndarray, draws: Draws, pilots: list[Pilot]) -> Result:
    """The result for maps [split, component, ...]."""
    estimator, stokes, sky = estimator_for(plan), plan.stokes, plan.settings.fiducial
    assert sky is not None
    maps = maps.reshape(-1, *plan.map_shape)
    power, noise = jax.tree.map(np.asarray, estimator.splits(maps) if len(maps) > 1 else (estimator(maps[0]), None))
    if pilots:
        autos = stokes.by_name([pilot.spectrum for pilot in pilots])
        sky = with_correlations(plan, autos, np.array(list(stokes.as_dict(power, "the power").values())))
    covariance = np.asarray(plan.covariance(sky, draws, len(maps))) + shape_covariance(plan, pilots)
    return Result(plan.k, estimator.edges, power, covariance, estimator, noise)


def estimate(
    data: ArrayLike,
    spacing: Grid | ArrayLike,
    mask: ArrayLike | None = None,
    edges: ArrayLike | None = None,
    *,
    theory: Spectra | None = None,
    components: Literal["T", "TQU", "QU"] = "T",
    splits: bool = False,
    key: Array | None = None,
    precision: float = 0.02,
    fill: Fill = "auto",
    **options: Unpack[SharedOptions],
) -> Result:
    """Bandpowers and their covariance, with everything else chosen from the data.

    A smooth pilot spectrum serves as the fiducial. A stencil is fitted to flatten it, and the stencil's
    support and the apodisation are those that give the smallest errors. The same input gives the same result.

    Args:
        data: A series, a map or a cube. NaN pixels count as masked.
        spacing: The pixel size, as for `Grid`, or a `Grid`.
        mask: 0 for unusable pixels; other values are weights.
        edges: Bin edges. By default up to 16 bins reach the Nyquist frequency.
        theory: A guess at the spectrum. The pilot takes on its features if the data bear them out.
        components: `"TQU"` or `"QU"` if an axis before the map's runs over Stokes parameters.
        splits: Whether the first axis runs over maps of one sky with independent noise.
        key: The random key of the covariance.
        precision: The relative precision of the error bars.
        fill: The value that marks missing pixels, or None if there is none. By default, padding and marks such
            as -9999 are found and masked, with an `AssumptionWarning`.
        **options: Arguments of `Estimator`, such as `beam` and `noise`. A given `fiducial`, `tapers` or
            `prewhitener` is used as it is.

    Example:
        >>> result = js.estimate(np.random.default_rng(0).normal(size=(64, 64)), 1.0, edges=[0.5, 1.5, 3.0])
        >>> bool(np.all(np.abs(result.power - 1) < 3 * result.error))
        True
    """
    with float64() as deliver:
        draws = Draws(jax.random.key(0) if key is None else as_keys(key), parameter(precision, "precision"))
        maps, settings = prepare(data, spacing, mask, edges, components, splits, options, fill)
        settings, pilots = with_pilot(settings, maps, theory)
        plan = best_plan(settings, draws.key, free=free_choices(options), splits=len(maps))
        result = deliver(measure(plan, maps, draws, pilots))
    first = spacing[0] if isinstance(spacing, list | tuple) else spacing
    return dataclasses.replace(result, unit=unit_of(data), spacing_unit=unit_of(first, angles_in_radians=True))


def paper_estimator(maps: np.ndarray, settings: Settings, theory: Spectra | None) -> Estimator:
    """The paper's tapers and discs scaled to the pixels, with the pilot as the fiducial. Call it in float64."""
    settings, _ = with_pilot(settings, maps, theory)
    # The tapers' band must fit in the narrowest bin.
    nw = float(np.clip(np.floor(np.diff(settings.edges).min() / settings.grid.fundamental) / 2, 1, 3))
    prewhitener = DiscDifference(0.8 * min(settings.grid.spacing), 0.02)
    return estimator_for(make_plan(settings.replace(tapers=Slepian(nw), prewhitener=prewhitener)))
