"""The choice of `errors=`: examining the maps of a plan, raising the covariance, and saying so."""

import functools
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxspec.choices.excess.directions import Anisotropy, find_anisotropy
from jaxspec.choices.excess.evidence import Evidence, examine
from jaxspec.choices.excess.local_power import LocalPower, Terms
from jaxspec.choices.excess.sources import Source, dominant_source
from jaxspec.choices.observed import observed_modes, simulated_modes
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.observation.skies import FilteredMaps, filtered_maps
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.modes import Sampled
from jaxspec.runtime.arrays import check_choice
from jaxspec.runtime.execution.portable import on_host
from jaxspec.runtime.notes import note, option
from jaxspec.runtime.progress import working
from jaxspec.runtime.types import Array

Errors: TypeAlias = Literal["auto", "gaussian", "empirical"]
# A bin is not examined if its error is over this many times that from counting its modes, and this fraction of itself.
_SWAMPED = 4
_WELL_MEASURED = 0.2
# Where stripes in the noise raise a variance by the first factor, they would be taken for a direction of the sky.
# By the second, they would be taken for its places too.
_SOME_TEXTURE = 1.02
_MUCH_TEXTURE = 1.4
_SIMULATED_PIXELS = 2**17  # the pattern that an isotropic field shows is taken from so many, in 1 to 8 maps


def check_errors(errors: Errors) -> Errors:
    check_choice(errors, "errors", ("auto", "gaussian", "empirical"))
    return errors


def _terms(plan: Plan, splits: Sequence[int], modes_of: Callable[[int, int], np.ndarray]) -> Terms:
    """`modes_of` takes the number of a field, and that of a `mixture_of` its splits."""
    terms = []
    for term in range(max(splits)):
        modes = [modes_of(number, term % count) for number, count in enumerate(splits)]
        for number, settings in enumerate(plan.recipe.settings):
            if (dropped := settings.dropped) is not None:  # another field may have those measured
                modes[number] = modes[number] * plan.geometry.spread(~dropped)
        if term:
            modes = [
                own * ((term < count) / max(count - 1, 1)) ** 0.5 for own, count in zip(modes, splits, strict=True)
            ]
        terms.append((-1.0 if term else 1.0, np.concatenate(modes) if len(modes) > 1 else modes[0]))
    return terms


class Subject(NamedTuple):
    """The maps of a plan, to be examined."""

    plan: Plan
    observed: Terms
    simulate: Callable[[int], Terms]  # their Gaussian counterparts, by number
    totals: np.ndarray  # [label, bin]: the expected power plus noise, as bandpowers; 0 where leakage swamps it
    texture: np.ndarray  # [label, bin]: the factor by which that of the noise has raised the variance
    anisotropy: Anisotropy | None = None

    @classmethod
    def of(
        cls,
        plan: Plan,
        maps: Sequence[np.ndarray],
        sky: Sequence[Sampled],
        power: np.ndarray,
        covariance: np.ndarray,
        texture: np.ndarray,
    ) -> "Subject":
        """From each field's maps [split, component, ...], the sky of their counterparts, and what they gave."""
        labels = plan.labels
        splits = [len(own) for own in maps]
        geometry = on_host(plan.geometry)
        channels = plan.meter.channels

        @functools.cache
        def distribution(has_sky: bool) -> FilteredMaps:
            spectra = sky if has_sky else [Sampled.constant(0.0)] * len(sky)
            return filtered_maps(labels, plan.instruments(splits), spectra)

        def simulate(number: int) -> Terms:
            generator = np.random.default_rng(number)
            counts = [min(count, 2) for count in splits]  # one difference shows as much of their pattern as all would
            draws = [distribution(not term).draw(generator) for term in range(max(counts))]
            return _terms(plan, counts, lambda n, term: simulated_modes(geometry, channels[n], draws[term][n]))

        noise = np.asarray(plan.noise_bias(splits))
        rows = plan.bin_means(sky) + noise, power + noise, np.sqrt(covariance.diagonal()).reshape(power.shape)
        expected, measured, errors = (row[labels.autos] for row in rows)
        # Leakage comes from the edges and the holes, so it varies from place to place in any field.
        counting = np.sqrt(2 / np.outer([plan.geometry.coverage(window) for window in _windows(plan)], plan.modes))
        totals = np.abs(expected) * (errors < np.maximum(_SWAMPED * counting, _WELL_MEASURED) * measured)
        observed = _terms(plan, splits, lambda n, term: observed_modes(geometry, channels[n], maps[n], term))
        return cls(plan, observed, simulate, totals * (texture < _MUCH_TEXTURE), texture)

    def with_anisotropy(self) -> "Subject":
        """With the dependence on direction that the labels show in the bins of the plan."""
        plan = self.plan
        grid = plan.settings.grid
        if not isinstance(grid, Grid):
            return self
        count = np.clip(_SIMULATED_PIXELS // grid.size, 1, 8)
        responses = [plan.fields[owner].instrument.response.on_native(plan.geometry) for owner in plan.labels.owners]
        simulated = (self.simulate(number)[0][1] for number in range(count))
        observed, is_striped = self.observed[0][1], self.texture > _SOME_TEXTURE
        found = find_anisotropy(grid, on_host(plan.binning), _windows(plan), observed, responses, simulated, is_striped)
        return self._replace(anisotropy=found)

    def growth(self) -> np.ndarray:
        """The factors by which that raises the Gaussian covariance."""
        return np.ones(()) if self.anisotropy is None else self.anisotropy.growth(self.plan.labels.pairs)


def _windows(plan: Plan) -> list[np.ndarray]:
    return [np.asarray(window) for window in plan.meter.windows]


class Finding(NamedTuple):
    """For each map's own spectra, and for those between each two maps."""

    rows: list[np.ndarray]  # of the covariance
    evidence: list[Evidence]
    draws: list[np.ndarray]  # those that the evidence rests on
    source: Source | None

    def is_significant(self) -> bool:
        return any(evidence.is_significant() for evidence in self.evidence)

    def excess(self, errors: Errors) -> np.ndarray | None:
        """What is to be added to the Gaussian covariance, if anything."""
        if errors != "empirical" and not self.is_significant():
            return None
        factor = np.zeros((sum(map(len, self.rows)), len(self.draws[0])))
        for rows, evidence, draws in zip(self.rows, self.evidence, self.draws, strict=True):
            if errors == "empirical" or evidence.is_significant():
                factor[rows] = evidence.excess_draws(draws)
        return factor @ factor.T


@working("errors from the map")
def find_excess(subject: Subject, gaussian: np.ndarray) -> Finding:
    """`gaussian` is the isotropic covariance. Each two maps are judged apart, so that other maps change nothing."""
    plan = subject.plan
    labels = plan.labels
    local = LocalPower(plan.recipe, plan.meter)
    scales = np.ravel([np.sqrt(subject.totals[a]) * np.sqrt(subject.totals[b]) for a, b in labels.pairs])

    def draws_of(terms: Terms) -> np.ndarray:
        return local.amplitudes(terms).reshape(-1, len(scales)) * scales

    @functools.cache
    def tempered() -> tuple[np.ndarray, np.ndarray]:
        assert subject.anisotropy is not None
        gains, left = subject.anisotropy.tempered()
        terms = [(weight, gains * modes) for weight, modes in subject.observed]
        return draws_of(terms), gaussian * left.growth(labels.pairs)

    simulated = functools.cache(lambda number: draws_of(subject.simulate(number)))

    def examined(rows: np.ndarray, draws: np.ndarray, covariance: np.ndarray) -> tuple[Evidence, np.ndarray]:
        count = float(local.counts[rows // len(plan.modes)].min())
        own = covariance[np.ix_(rows, rows)]
        return examine(draws[:, rows], lambda number: simulated(number)[:, rows], own, count, local.squared_wavenumbers)

    plain = draws_of(subject.observed), gaussian * subject.growth()
    maps = [labels.owners[a] * len(labels.maps) + labels.owners[b] for a, b in labels.pairs]
    groups = np.repeat(maps, len(plan.modes))
    finding = Finding([np.flatnonzero(groups == group) for group in np.unique(groups)], [], [], None)
    for rows in finding.rows:
        found = examined(rows, *plain)
        if subject.anisotropy is not None and found[0].is_significant():
            # The pattern is known only roughly, so an excess is believed only if it is still there without it.
            check = examined(rows, *tempered())
            found = found if check[0].is_significant() else check
        finding.evidence.append(found[0])
        finding.draws.append(found[1])
    if not finding.is_significant():
        return finding
    return finding._replace(source=dominant_source(local, subject.observed, _windows(plan), plan.settings.edges[-1]))


def growth_of(covariance: Array, gaussian: Array) -> np.ndarray:
    """Each error over its Gaussian part."""
    return np.sqrt(np.diagonal(covariance) / np.maximum(np.diagonal(gaussian), 1e-300))


def note_growth(growth: np.ndarray, advice: str = "") -> None:
    """The one note that a result with an excess gets."""
    low, high = (f"{value:.1f}" for value in (growth.min(), growth.max()))
    factor = high if low == high else f"{low} to {high}"
    gaussian = option("result.gaussian_covariance holds those", "--errors gaussian gives those")
    note(
        f"the power varies from place to place, so the errors grew to {factor} times a Gaussian field's ({gaussian}). "
        f"Variation beyond the patch cannot be seen. {advice}".strip()
    )
