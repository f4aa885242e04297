"""One spectrum from the many patches of a large map.

Every patch is measured with one fiducial, from which its covariance and its weight follow too. No weight
depends on a patch's own power, so patches that fluctuate low are not favoured.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

import jax
import numpy as np
from jax.sharding import Mesh

from jaxspec.choices.excess.errors import Errors, Subject, find_excess
from jaxspec.choices.method import MethodChoice, choose_method
from jaxspec.choices.pilot.correlations import cross_pilots
from jaxspec.choices.pilot.levelling import with_fiducial
from jaxspec.choices.pilot.refinement import Completed, Piloting, refine, warn_if_unsettled
from jaxspec.choices.pilot.uncertainty import shape_covariance
from jaxspec.choices.sectors import find_sector_factors
from jaxspec.estimators.core.checks import check_size
from jaxspec.estimators.core.options import SharedOptions
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.covariance.draws import Draws
from jaxspec.estimators.planning import make_plan
from jaxspec.fields.masks import independent_fraction
from jaxspec.fields.spectrum import Spectra, Spectrum
from jaxspec.fields.stokes import Stokes
from jaxspec.filters.prewhiteners import Stencil
from jaxspec.filters.tapers import Apodized, Boxcar
from jaxspec.geometry.flat.grid import Grid
from jaxspec.inference.estimate.inputs import free_choices, prepare
from jaxspec.inference.estimate.measuring import bandpowers_of, measure
from jaxspec.inference.survey.combining import combined
from jaxspec.inference.survey.distribution import Arrays, map_jobs
from jaxspec.inference.survey.patches import LEAST_COVERAGE, Patch, Tile
from jaxspec.inference.survey.pooled_pilot import PooledView
from jaxspec.results.base import annotated
from jaxspec.results.response import log_nodes, response_with_fiducial
from jaxspec.results.result import Result
from jaxspec.runtime.execution.precision import float64
from jaxspec.runtime.notes import note
from jaxspec.runtime.progress import track
from jaxspec.runtime.types import ArrayLike

_SAMPLED_PATCHES = 6  # the dependence on direction is judged on this many patches
_WELL_COVERED = 0.7  # they are chosen among those with at least this fraction of the best coverage
_ROUGHEST_PRECISION = 0.05  # of one patch's errors; they average down in the sum


class Store(Protocol):
    def __call__(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """What was kept under this name, or else the result of `compute`, which is then kept."""


def _mean_sector_factors(chosen: Settings, patches: Iterable[tuple[np.ndarray, Settings]]) -> np.ndarray:
    """The mean of `find_sector_factors` over patches, each measured as the `chosen` settings say."""
    factors = []
    for maps, own in patches:
        design = {name: getattr(chosen, name) for name in ("method", "tapers", "prewhitener", "fiducial")}
        plan = make_plan(own.replace(**design))
        factors.append(find_sector_factors(plan, bandpowers_of(plan, [maps])[0], [len(maps)]))
    return np.mean(factors, 0)


@dataclasses.dataclass(frozen=True)
class Survey:
    """The tiles of a map, and the arguments of `estimate` that are the same for all. `load` gives None if empty."""

    load: Callable[[Tile], Patch | None]
    parts: Sequence[Tile]
    edges: ArrayLike | None
    components: str
    splits: bool
    theory: Spectra | None
    method: MethodChoice
    errors: Errors
    draws: Draws
    _reading: threading.Lock = dataclasses.field(default_factory=threading.Lock)

    def _patch(self, number: int) -> Patch:
        with self._reading:
            patch = self.load(self.parts[number])
        assert patch is not None
        return patch

    def _prepared(self, patch: Patch, edges: ArrayLike | None, options: SharedOptions) -> tuple[np.ndarray, Settings]:
        return prepare(patch.data, patch.grid, patch.mask, edges, self.components, self.splits, patch.options | options)

    def _scan(self) -> tuple[np.ndarray, float]:
        """The part of each tile that has data, and the highest wavenumber that all of them reach."""
        coverage = np.zeros(len(self.parts))
        nyquist = np.inf
        for number, tile in enumerate(track(self.parts, "scanning")):
            if (patch := self.load(tile)) is not None:
                coverage[number] = np.mean(patch.mask > 0)
                nyquist = min(nyquist, patch.grid.nyquist)
        if not coverage.any():
            raise ValueError(
                f"no patch has data in {LEAST_COVERAGE:.0%} of its pixels; check the mask, or use smaller patches."
            )
        return coverage, nyquist

    def _common_choices(self, mesh: Mesh | None) -> Arrays:
        """The bins, the fiducial of all the patches, and the method with its settings for a well-covered one."""
        coverage, nyquist = self._scan()
        good = np.flatnonzero(coverage >= _WELL_COVERED * coverage.max())
        sampled = good[np.unique(np.linspace(0, len(good) - 1, _SAMPLED_PATCHES).round().astype(int))]
        edges = self.edges
        if edges is None:
            default = self._prepared(self._patch(sampled[0]), None, {})[1].edges
            edges = default * min(nyquist / default[-1], 1)

        def load(number: int) -> tuple[np.ndarray, Settings]:
            return self._prepared(self._patch(number), edges, {})

        typical = self._patch(sampled[-1])
        maps, own_settings = self._prepared(typical, edges, {})
        piloting = Piloting(own_settings, maps, self.theory)

        def complete(thorough: bool) -> Completed:
            settings, pilots = piloting(thorough)
            if not pilots or np.count_nonzero(coverage) == 1:
                return Completed(settings, pilots)
            view = PooledView(settings, load, np.flatnonzero(coverage).tolist(), mesh, thorough)
            pilots = refine(view, view.first_pilots(pilots, self.theory), self.theory)
            return piloting.completed(settings, pilots)

        free = free_choices(typical.options)
        plan, pilots, reason = choose_method(complete, self.method, self.draws.key, free=free, splits=len(maps))
        settings = plan.settings
        common: dict[str, ArrayLike] = {
            "edges": settings.edges,
            "coverage": coverage,
            "nodes": log_nodes(settings.grid.tangent),
        }
        common |= {"method": settings.method, "reason": reason}
        common["shape_covariance"] = shape_covariance(plan, [pilots], plan.bin_means(plan.fiducial_sky()))
        if pilots:
            stokes = settings.stokes
            sky = stokes.by_name([pilot.spectrum for pilot in pilots])
            warn_if_unsettled(pilots)
            if settings.sectors > 1:
                common["anisotropy"] = _mean_sector_factors(settings, map(load, sampled))
            crosses = cross_pilots([plan], [maps], [(a, b) for a, b in stokes.pairs if a != b])
            for (a, b), cross in crosses.items():  # each keeps its correlation, between pilots that are not levelled
                names = [2 * stokes.letters[label] for label in (a, b)]
                factors = [sky[name](cross.k) / np.asarray((settings.fiducial or sky)[name](cross.k)) for name in names]
                sky[stokes.keys[stokes.positions[a, b]]] = Spectrum(cross.k, cross.power * np.sqrt(np.prod(factors, 0)))
            common |= {f"fiducial_{name}": [entry.k, entry.power] for name, entry in sky.items()}
        if "prewhitener" in free and isinstance(stencil := settings.prewhitener, Stencil):
            common |= {"stencil": stencil.weights, "support": stencil.support or 0}
        if "tapers" in free:
            common["apodization_width"] = getattr(settings.tapers, "width", 0.0)
        return {name: np.asarray(value) for name, value in common.items()}

    def measure_patch(self, common: Arrays, number: int, precision: float) -> Arrays:
        options = SharedOptions()
        tables = {name[-2:]: table for name, table in common.items() if name.startswith("fiducial_")}
        smooth = {name: Spectrum(*table, beyond="constant") for name, table in tables.items()}
        if "stencil" in common:
            options["prewhitener"] = Stencil(common["stencil"], support=int(common["support"]))
        if "apodization_width" in common:
            options["tapers"] = Apodized(common["apodization_width"]) if common["apodization_width"] else Boxcar()
        method = common["method"].item()
        try:
            maps, settings = self._prepared(self._patch(number), common["edges"], options)
            piloting = Piloting(settings, maps, None)
            settings = piloting.with_noise(thorough=method == "optimal")
            if smooth:  # or else the user gave the fiducial
                settings = with_fiducial(settings, smooth, piloting.peaks)
            plan = make_plan(settings.replace(method=method))
        except ValueError as error:  # a sliver of data may not resolve the bins
            return {"refused": np.array(str(error))}
        draws = Draws(jax.random.fold_in(self.draws.key, number), precision)
        _, sky, power, noise, covariance, texture, _ = measure(plan, [maps], draws, common.get("anisotropy"))
        subject = Subject.of(plan, [maps], sky, power, covariance, texture)
        subject = subject.with_anisotropy() if smooth else subject
        arrays: dict[str, ArrayLike] = {
            "mean_k": plan.k,
            "power": plan.by_sector(power),
            "covariance": covariance * subject.growth(),
            "variance": covariance.diagonal(),
            "area": independent_fraction(settings.mask),
            "has_peaks": bool(smooth) and any(piloting.peaks),
        }
        if len(maps) > 1:
            arrays["split_noise"] = plan.by_sector(noise)
        response = response_with_fiducial(plan, common["nodes"], [len(maps)])
        if self.errors != "gaussian":
            # A patch's errors follow its own power, although its weight does not.
            totals = np.abs(power + response.noise)[plan.labels.autos]
            finding = find_excess(subject._replace(totals=totals * (subject.totals > 0)), covariance)
            corner = [part.start for part in self.parts[number].box]
            arrays |= finding.evidence[0]._asdict()
            arrays["advice"] = np.array(finding.source.advice(corner=corner) if finding.source else "")
        return {name: np.asarray(values) for name, values in (arrays | response._asdict()).items()}

    def run(self, store: Store, mesh: Mesh | None) -> Result:
        check_size(Grid(self.parts[0].shape, 1.0), components=len(self.components))
        with float64():
            common = store("common", functools.partial(self._common_choices, mesh))
        numbers = np.flatnonzero(common["coverage"]).tolist()
        precision = float(self.draws.precision)
        each = min(precision * len(numbers) ** 0.5, max(precision, _ROUGHEST_PRECISION))

        def work(number: int) -> Arrays:
            return store(f"patch{number}", functools.partial(self.measure_patch, common, number, each))

        outcomes = dict(zip(numbers, map_jobs(work, numbers, mesh, "patches"), strict=True))
        refused = [f"patch {n}: {outcome['refused']}" for n, outcome in outcomes.items() if "refused" in outcome]
        if len(refused) == len(outcomes):
            raise ValueError(f"no patch can be measured; for {refused[0]}")
        if refused:
            note(f"{len(refused)} patches with data were left out, such as {refused[0]}")
        measured = [outcome for outcome in outcomes.values() if "refused" not in outcome]
        notes = {"patches": len(measured), "skipped_patches": len(self.parts) - len(measured)}
        notes |= {name: common[name].tolist() for name in ("stencil", "apodization_width", "method") if name in common}
        shape = {"shape": list(self.parts[0].shape)}
        reason = {"method_note": str(common["reason"])} if common["reason"] else {}
        return annotated(combined(measured, common, Stokes(self.components), self.errors), shape | notes | reason)
