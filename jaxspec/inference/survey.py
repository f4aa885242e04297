"""One spectrum from the many patches of a large map.

Every patch is measured with one fiducial, from which its covariance and its weight follow too. No weight
depends on a patch's own power, so patches that fluctuate low are not favoured.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxspec.estimators.covariance import Draws
from jaxspec.estimators.planning import make_plan
from jaxspec.estimators.settings import Settings
from jaxspec.fields.grid import Grid
from jaxspec.fields.spectrum import Spectrum
from jaxspec.filters.prewhiteners import Stencil
from jaxspec.filters.tapers import Apodized, Boxcar
from jaxspec.inference.choices import best_plan, default_edges
from jaxspec.inference.estimate import measure, prepare, with_pilot
from jaxspec.inference.result import Result, annotated
from jaxspec.runtime.precision import float64
from jaxspec.runtime.progress import track
from jaxspec.runtime.types import ArrayLike

LEAST_COVERAGE = 0.05
_PILOT_PATCHES = 6
Arrays = dict[str, np.ndarray]


class Tile(NamedTuple):
    box: tuple[slice, slice]
    shared: tuple[int, int]  # leading rows and columns that belong to earlier tiles


class Patch(NamedTuple):
    data: np.ndarray
    grid: Grid
    mask: np.ndarray
    options: dict[str, Any]


class Store(Protocol):
    def __call__(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """What was kept under this name, or else the result of `compute`, which is then kept."""


def tiles(shape: tuple[int, ...], size: int) -> list[Tile]:
    """Tiles of one shape, at most `size` on a side, so that all share their compiled code."""
    axes = []
    for length in shape:
        side = math.ceil(length / math.ceil(length / size))
        side = min(8 * math.ceil(side / 8), size, length)
        starts = [(min(start, length - side), start) for start in range(0, length, side)]
        axes.append([(slice(start, start + side), wanted - start) for start, wanted in starts])
    return [Tile((rows, columns), (above, left)) for rows, above in axes[0] for columns, left in axes[1]]


def _prepared(patch: Patch, edges: ArrayLike, **options: Any) -> tuple[np.ndarray, Settings]:
    return prepare(patch.data, patch.grid, patch.mask, edges, "T", False, {**patch.options, **options})


def _common_choices(
    load: Callable[[Tile], Patch | None], parts: Sequence[Tile], edges: ArrayLike, theory: Any
) -> Arrays:
    """The bins, the fiducial, the stencil and the apodisation, from the best-covered patches."""
    grids, coverage = {}, np.zeros(len(parts))
    for number, tile in enumerate(track(parts, "scanning")):
        if (patch := load(tile)) is not None:
            grids[number], coverage[number] = patch.grid, np.mean(patch.mask > 0)
    if not grids:
        raise ValueError(
            f"no patch has data in {LEAST_COVERAGE:.0%} of its pixels; check the mask, or use smaller patches."
        )
    good = np.flatnonzero(coverage >= 0.7 * coverage.max())
    chosen = good[np.unique(np.linspace(0, len(good) - 1, _PILOT_PATCHES).round().astype(int))]
    spectra = []
    for number in track(chosen, "pilot"):
        patch = load(parts[number])
        assert patch is not None
        maps, settings = _prepared(patch, edges)
        if edges is None:
            edges = default_edges(settings)
            edges = edges * min(min(grid.nyquist for grid in grids.values()) / edges[-1], 1)
        spectra.append(with_pilot(settings, maps, theory)[1][0].spectrum)
    k = np.geomspace(min(spectrum.k[0] for spectrum in spectra), max(spectrum.k[-1] for spectrum in spectra), 2048)
    fiducial = Spectrum(k, np.average([spectrum(k) for spectrum in spectra], 0, coverage[chosen]), beyond="constant")
    settings = settings.replace(edges=edges, fiducial=fiducial)
    estimator = best_plan(settings, jax.random.key(0), free={"tapers", "prewhitener"}, splits=1).settings
    stencil, width = estimator.prewhitener, getattr(estimator.tapers, "width", 0.0)
    choices = {"weights": stencil.weights, "support": stencil.support, "width": width}
    return {
        name: np.asarray(value)
        for name, value in {
            "edges": edges,
            "k": k,
            "power": fiducial.power,
            "coverage": coverage,
            **choices,
        }.items()
    }


def _measure_patch(patch: Patch | None, common: Arrays, number: int, precision: float) -> Arrays:
    assert patch is not None
    options = {
        "fiducial": Spectrum(common["k"], common["power"], beyond="constant"),
        "prewhitener": Stencil(common["weights"], support=int(common["support"])),
        "tapers": Apodized(common["width"]) if common["width"] else Boxcar(),
    }
    try:
        maps, settings = _prepared(patch, common["edges"], **options)
        result = measure(make_plan(settings), maps, Draws(jax.random.key(number), precision), [])
    except ValueError as error:  # a sliver of data may not resolve the bins
        return {"refused": np.array(str(error))}
    return {"k": result.k, "power": result.power, "covariance": result.covariance}


def survey(
    load: Callable[[Tile], Patch | None],
    parts: Sequence[Tile],
    store: Store,
    *,
    edges: ArrayLike,
    theory: Any,
    precision: float,
) -> tuple[Result, list[str]]:
    """The combined result, and why any patch with data was left out. `load` gives None for an empty tile."""
    with float64():
        common = store("common", lambda: _common_choices(load, parts, edges, theory))
        numbers = np.flatnonzero(common["coverage"]).tolist()
        # The errors of the patches' covariances average down in their sum.
        each = min(precision * len(numbers) ** 0.5, max(precision, 0.05))
        outcomes = [
            store(f"patch{n}", lambda n=n: _measure_patch(load(parts[n]), common, n, each))  # type: ignore[misc]
            for n in track(numbers, "patches")
        ]
    refused = [
        f"patch {n}: {outcome['refused']}" for n, outcome in zip(numbers, outcomes, strict=True) if "refused" in outcome
    ]
    if len(refused) == len(outcomes):
        raise ValueError(f"no patch can be measured; for {refused[0]}")
    k, power, covariance = (
        np.array([outcome[name] for outcome in outcomes if name in outcome]) for name in ("k", "power", "covariance")
    )
    variance = np.diagonal(covariance, 0, 1, 2)
    weights = 1 / variance / np.sum(1 / variance, 0)
    mean = np.sum(weights * power, 0)
    result = Result(
        np.sum(weights * k, 0),
        common["edges"],
        mean,
        np.einsum("pb,pbc,pc->bc", weights, covariance, weights),
        None,
    )
    notes = {
        "patches": len(power),
        "skipped_patches": len(parts) - len(power),
        "shape": [part.stop - part.start for part in parts[0].box],
        "stencil": common["weights"].tolist(),
        "apodization_width": float(common["width"]),
        "scatter_over_errors": float(np.sqrt(np.sum((power - mean) ** 2 / variance) / max(power.size - mean.size, 1))),
    }
    return annotated(result, notes), refused
