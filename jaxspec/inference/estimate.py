"""One call from a map to bandpowers with error bars."""

from typing import Any

import jax
import numpy as np
import scipy.linalg

from jaxspec.estimators.estimator import Estimator
from jaxspec.estimators.plan import check_bins, check_size
from jaxspec.estimators.polarized import estimator_for
from jaxspec.estimators.settings import Settings
from jaxspec.fields.fill import Fill, filled_pixels
from jaxspec.fields.grid import Grid
from jaxspec.fields.masks import check_mask, is_missing
from jaxspec.fields.simulate import as_keys
from jaxspec.fields.spectrum import Spectrum
from jaxspec.fields.stokes import SCALAR, Stokes
from jaxspec.filters.prewhiteners import DiscDifference
from jaxspec.filters.tapers import Boxcar, Slepian
from jaxspec.inference.choices import best_estimator, default_edges
from jaxspec.inference.pilot import Pilot, find_pilot, shape_covariance
from jaxspec.inference.result import Result
from jaxspec.runtime.arrays import check_choice, concrete, unit_of
from jaxspec.runtime.precision import float64
from jaxspec.runtime.pytree import Array, evolve


def prepare(
    data: Any,
    spacing: Any,
    mask: Any,
    edges: Any,
    stokes: Stokes,
    splits: bool,
    options: dict[str, Any],
    fill: Fill = None,
) -> tuple[np.ndarray, Settings]:
    """Finite maps [split, component, ...], and checked settings whose mask leaves out the missing pixels."""
    leading = int(splits) + (stokes != SCALAR)
    shape = np.shape(data)
    grid = spacing if isinstance(spacing, Grid) else Grid(shape[leading:], spacing)
    expected = (*shape[: int(splits)], *((len(stokes.components),) if stokes != SCALAR else ()), *grid.shape)
    if shape != expected or (splits and shape[0] < 2):
        raise ValueError(
            f"the data have shape {shape}, but {expected} is needed{', with at least two splits' * splits}."
        )
    if unknown := set(options) - (set(Settings.__annotations__) - {"grid", "second_mask", "second_beam"}):
        raise TypeError(f"estimate has no option {sorted(unknown)[0]!r}.")
    check_size(grid.shape, components=len(stokes.components))
    maps = concrete(data, "the data given to estimate").reshape(-1, len(stokes.components), *grid.shape)
    present = ~is_missing(maps).any(axis=(0, 1))
    mask = check_mask(mask, grid.shape) * present
    for plane in maps.reshape(-1, *grid.shape):
        present &= ~filled_pixels(plane, mask > 0, fill, "the map")
    mask = mask * present
    if not mask.any():
        raise ValueError(
            "every unmasked pixel of the map is NaN, infinite or the fill value, so there is nothing to measure."
        )
    if np.any(np.ptp(maps[..., mask > 0], axis=-1).max(axis=0) == 0):
        raise ValueError(
            "the map is constant where it is not masked, so it has no spectrum; check the file and the mask."
        )
    settings = Settings(
        grid=grid, edges=[0, 1] if edges is None else edges, mask=mask, **{"tapers": Boxcar(), **options}
    )
    settings.check_types()
    settings = settings.checked(stokes)
    settings = evolve(settings, edges=default_edges(settings)) if edges is None else settings
    check_bins(settings)
    return np.where(mask > 0, maps, 0), settings


def with_pilot(settings: Settings, stokes: Stokes, maps: np.ndarray, theory: Any) -> tuple[Settings, list[Pilot]]:
    """Settings completed from the data: the fiducial and, from the differences of splits, the noise."""
    if len(maps) > 1 and settings.noise is None:
        differences = np.tensordot(scipy.linalg.helmert(len(maps)), maps, 1)
        if not differences.any():
            raise ValueError("the splits are identical, so their noise is not independent; pass one of them alone.")
        bare = evolve(settings, beam=None, transfer=None, pixel_window=False)
        settings = evolve(settings, noise=stokes.by_name([p.spectrum for p in find_pilot(bare, stokes, differences)]))
    if settings.fiducial is not None:
        return settings, []
    pilots = find_pilot(settings, stokes, maps.mean(0, keepdims=True), theory=theory, noise_scale=1 / len(maps))
    return evolve(settings, fiducial=stokes.by_name([pilot.spectrum for pilot in pilots])), pilots


def _with_correlations(estimator: Estimator, power: dict[str, Array]) -> dict[str, Any]:
    """The fiducial auto-spectra, with cross-spectra that follow the measured correlations."""
    stokes, spectra = estimator._stokes, dict(estimator.fiducial)
    count, bins = len(stokes.fields), len(estimator.k)
    totals = np.abs(estimator._predict(spectra)).reshape(len(stokes.names), bins, -1).mean(-1)
    noise = np.abs(estimator._noise_bias).reshape(len(stokes.names), bins, -1).mean(-1)
    correlation = np.zeros((bins, count, count))
    for (a, b), name in zip(stokes.pairs, stokes.names, strict=True):
        if a != b:
            i, j = stokes.autos[a], stokes.autos[b]
            scale = np.maximum(totals[i] * totals[j], 1e-300)
            value = np.reshape(power[name], (bins, -1)).mean(-1) / np.sqrt(scale)
            scatter = (
                (totals[i] + noise[i]) * (totals[j] + noise[j]) / scale / estimator.modes.reshape(bins, -1).sum(-1)
            )
            correlation[:, a, b] = correlation[:, b, a] = value**3 / (value**2 + 2 * scatter)
    correlation *= 0.98 / np.maximum(-np.linalg.eigvalsh(correlation)[:, :1, None], 0.98)
    for (a, b), name in zip(stokes.pairs, stokes.names, strict=True):
        if a != b:
            first, second = spectra[name[0] * 2], spectra[name[1] * 2]
            values = (
                np.interp(first.k, estimator.k, correlation[:, a, b]) * np.sqrt(first.power) * np.sqrt(second.power)
            )
            spectra[name] = Spectrum(first.k, values, beyond="constant")
    return spectra


def measure(
    settings: Settings,
    stokes: Stokes,
    maps: np.ndarray,
    key: Array,
    *,
    free: set[str],
    precision: float,
    pilots: list[Pilot],
) -> Result:
    """Choose what is `free`, then measure maps [split, component, ...]."""
    splits = len(maps) if len(maps) > 1 else None
    estimator = best_estimator(settings, stokes, key, free=free, splits=len(maps))
    maps = maps.reshape(-1, *estimator._item)
    power, noise = estimator.splits(maps) if splits else (estimator(maps[0]), None)
    sky = _with_correlations(estimator, power) if pilots and stokes != SCALAR else estimator.fiducial
    covariance = np.asarray(estimator.covariance(sky, key, precision=precision, splits=splits))
    covariance = covariance + shape_covariance(estimator, pilots)
    power, noise = jax.tree.map(np.asarray, (power, noise))
    return Result(estimator.k, estimator.edges, power, covariance, estimator, noise)


def estimate(
    data: Any,
    spacing: Any,
    mask: Any = None,
    edges: Any = None,
    *,
    theory: Any = None,
    components: str = "T",
    splits: bool = False,
    key: Array | None = None,
    precision: float = 0.02,
    fill: Fill = "auto",
    **options: Any,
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
    check_choice(components, "components", ("T", "TQU", "QU"))
    stokes = Stokes(components)
    with float64() as deliver:
        key = jax.random.key(0) if key is None else as_keys(key)
        maps, settings = prepare(data, spacing, mask, edges, stokes, splits, options, fill)
        settings, pilots = with_pilot(settings, stokes, maps, theory)
        free = {"tapers", "prewhitener"} - set(options)
        result = deliver(measure(settings, stokes, maps, key, free=free, precision=precision, pilots=pilots))
    first = spacing[0] if isinstance(spacing, list | tuple) else spacing
    return evolve(result, unit=unit_of(data), spacing_unit=unit_of(first, angles_in_radians=True))


def paper_estimator(
    data: Any,
    spacing: Any,
    mask: Any,
    edges: Any,
    *,
    theory: Any,
    components: str,
    splits: bool,
    **options: Any,
) -> Estimator:
    """The paper's tapers and discs scaled to the pixels, with the pilot as the fiducial. Call it in float64."""
    stokes = Stokes(components)
    maps, settings = prepare(data, spacing, mask, edges, stokes, splits, options)
    settings, _ = with_pilot(settings, stokes, maps, theory)
    # The tapers' band must fit in the narrowest bin.
    nw = float(np.clip(np.floor(np.diff(settings.edges).min() / settings.grid.fundamental) / 2, 1, 3))
    prewhitener = DiscDifference(0.8 * min(settings.grid.spacing), 0.02)
    return estimator_for(evolve(settings, tapers=Slepian(nw), prewhitener=prewhitener), stokes)
