"""One pilot for all the patches of a survey. Together they show features that no single patch could."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jax.sharding import Mesh

from jaxspec.choices.pilot.curves import Pilot, smoothed, trends_of
from jaxspec.choices.pilot.refinement import Piloting
from jaxspec.choices.pilot.views import Comparison, View
from jaxspec.estimators.core.settings import Settings
from jaxspec.fields.spectrum import Spectra, Spectrum
from jaxspec.inference.survey.distribution import Arrays, map_jobs

# A patch's window blurs neighbouring rings, so corrections remove chance wiggles of one patch's pilot only slowly.
# The start therefore keeps only those features that would show among this fraction of that patch's modes.
_MODES_OF_THE_START = 1 / 30


class PooledView(View):
    """Each round is one pass over the patches. `load` gives the maps and the settings of the patch with a number."""

    most_rounds = 4
    tolerance = 0.0  # the errors fall as patches are added, so any fixed allowance would bias a large enough survey

    def __init__(
        self,
        settings: Settings,
        load: Callable[[int], tuple[np.ndarray, Settings]],
        numbers: Sequence[int],
        mesh: Mesh | None,
        thorough: bool,
    ) -> None:
        super().__init__(settings, np.empty(0), 1.0)
        self.load = load
        self.numbers = numbers
        self.mesh = mesh
        self.thorough = thorough

    def first_pilots(self, of_one_patch: list[Pilot], theory: Spectra | None) -> list[Pilot]:
        modes = _MODES_OF_THE_START * self.rings.modes
        return [
            smoothed(pilot, self.settings.grid, modes, trends)
            for pilot, trends in zip(of_one_patch, trends_of(self.settings, theory), strict=True)
        ]

    def _sums(self, number: int, spectra: list[Spectrum]) -> Arrays:
        """A patch's part in the pooled comparison, on the common rings. A sliver that cannot be measured has none."""
        with contextlib.suppress(ValueError):
            maps, settings = self.load(number)
            piloting = Piloting(settings, maps, None)
            view = piloting.view(piloting.with_noise(self.thorough), self.thorough)
            ratio, share, modes, _ = next(view.comparisons(spectra))
            terms = modes * np.array([np.ones_like(share), share**2, share * (ratio - 1)])
            on_common_rings = np.apply_along_axis(lambda row: np.interp(self.rings.k, view.rings.k, row), -1, terms)
            return {"sums": on_common_rings}
        return {"sums": np.zeros((3, len(spectra), len(self.rings.k)))}

    def comparisons(self, spectra: list[Spectrum]) -> Iterator[Comparison]:
        """A patch counts by its modes, times the square of the field's share in its power."""
        parts = map_jobs(lambda number: self._sums(number, spectra), self.numbers, self.mesh, "pilot")
        modes, weights, misses = np.sum([part["sums"] for part in parts], 0)
        if not modes.all():
            raise ValueError("no patch can be measured; use wider bins, or larger patches.")
        share = np.maximum(np.sqrt(weights / modes), 1e-12)
        yield Comparison(np.maximum(1 + misses / (modes * share), 1e-12), share, modes)
