"""The choice of `errors=`: examining the maps of a plan, raising the covariance, and saying so."""

from collections.abc import Callable, Iterable, Sequence
from typing import Literal, NamedTuple, TypeAlias

import jax
import numpy as np
import scipy.fft
import scipy.linalg

from jaxspec.estimators.core.method import Method
from jaxspec.estimators.core.plan import Plan
from jaxspec.fields.lattice import Sampled
from jaxspec.fields.masks import independent_fraction
from jaxspec.fields.spectrum import Spectra
from jaxspec.inference.excess.directions import Anisotropy, find_anisotropy
from jaxspec.inference.excess.evidence import Evidence, examine
from jaxspec.inference.excess.local_power import LocalPower, Terms
from jaxspec.inference.excess.sources import Source, dominant_source
from jaxspec.inference.result import Result, as_rows
from jaxspec.runtime.arrays import check_choice
from jaxspec.runtime.execution.portable import on_host
from jaxspec.runtime.notes import note, option
from jaxspec.runtime.types import Array

Errors: TypeAlias = Literal["auto", "gaussian", "empirical"]
# A bin is not examined if its error is over this many times that from counting its modes, and this fraction of itself.
_SWAMPED = 4
_WELL_MEASURED = 0.2
_SIMULATED_PIXELS = 2**17  # the pattern that an isotropic field shows is taken from so many, in 1 to 8 maps


class Finding(NamedTuple):
    evidence: Evidence
    source: Source | None

    def excess(self, errors: Errors) -> np.ndarray | None:
        """What is to be added to the Gaussian covariance, if anything."""
        return self.evidence.excess() if errors == "empirical" or self.evidence.is_significant() else None


def check_errors(errors: Errors) -> Errors:
    check_choice(errors, "errors", ("auto", "gaussian", "empirical"))
    return errors


def _weighted(method: Method, maps: Array, field: int | None) -> Array:
    return method.weighted(maps if field is None else method.prefilter(maps, field))


_compiled_weighted = jax.jit(_weighted, static_argnums=2)


def weighted_maps(method: Method, maps: Array, field: int | None = None) -> np.ndarray:
    """The maps as the method transforms them. With a `field`, its prefilter has yet to be applied."""
    if method.runs_on_host:
        return np.asarray(_weighted(on_host(method), maps, field))
    return np.asarray(_compiled_weighted(method, maps, field))


def modes_of_fields(method: Method, maps: Array, field: int | None = None) -> np.ndarray:
    """The modes of T, E and B in the `weighted_maps`."""
    lattice = method.lattice
    modes = scipy.fft.rfftn(weighted_maps(method, maps, field), axes=lattice.axes)
    return np.asarray(method.stokes.rotated(modes, lattice.shape, np.asarray(lattice.spacing)))


def measured_totals(expected: np.ndarray, measured: np.ndarray, errors: np.ndarray, plan: Plan) -> np.ndarray:
    """The `expected` power plus noise of fields under the plan's window, as bandpowers; 0 where leakage swamps it.

    Leakage comes from the edges and the holes, so it varies from place to place in any field.
    """
    counting = np.sqrt(2 / plan.modes / independent_fraction(np.asarray(plan.meter.method.window)))
    return np.abs(expected) * (errors < np.maximum(_SWAMPED * counting, _WELL_MEASURED) * measured)


class Subject(NamedTuple):
    """Fields to be examined."""

    observed: Terms
    simulate: Callable[[np.random.Generator], Terms]  # their Gaussian counterparts
    windows: list[np.ndarray]  # one for each field
    responses: list[Sampled]  # of each field's prewhitener
    totals: np.ndarray  # [field, bin]: as `measured_totals` gives them
    anisotropy: Anisotropy | None = None

    @classmethod
    def of(cls, plan: Plan, maps: np.ndarray, sky: Spectra, result: Result) -> "Subject":
        """From maps [split, component, ...] whose Gaussian counterparts have the spectra `sky`, and their result."""
        method = plan.meter.method
        splits = len(maps)
        weights = [1.0] + [-1 / max(splits - 1, 1)] * (splits - 1)
        # The mean of the splits, and differences that each hold as much noise as that mean.
        parts = np.tensordot(scipy.linalg.helmert(splits, full=True) / splits**0.5, maps, 1) if splits > 1 else maps
        observed = [(weight, modes_of_fields(method, part, 0)) for weight, part in zip(weights, parts, strict=True)]

        def simulate(generator: np.random.Generator) -> Terms:
            signals = [plan.sky(sky)] + [None] * (splits - 1)
            draws = (on_host(plan.instrument.maps(signal, 1 / splits)).draw(generator) for signal in signals)
            return [(weight, modes_of_fields(method, draw)) for weight, draw in zip(weights, draws, strict=True)]

        noise = np.asarray(plan.noise_bias) / splits
        rows = plan.bin_means(sky) + noise, as_rows(result.power) + noise, as_rows(result.error)
        expected, measured, errors = (row[plan.stokes.autos] for row in rows)
        totals = measured_totals(expected, measured, errors, plan)
        count = len(plan.stokes.fields)
        return cls(observed, simulate, [np.asarray(method.window)] * count, [plan.instrument.response] * count, totals)

    @classmethod
    def joined(cls, subjects: Sequence["Subject"]) -> "Subject":
        """Several maps without splits, as one set of fields."""

        def stacked(parts: Iterable[Terms]) -> Terms:
            return [(1.0, np.concatenate([terms[0][1] for terms in parts]))]

        return cls(
            stacked(subject.observed for subject in subjects),
            lambda generator: stacked(subject.simulate(generator) for subject in subjects),
            [window for subject in subjects for window in subject.windows],
            [response for subject in subjects for response in subject.responses],
            np.concatenate([subject.totals for subject in subjects]),
        )

    def with_anisotropy(self, plan: Plan) -> "Subject":
        """With the dependence on direction that the fields show in the bins of the plan."""
        grid = plan.settings.grid
        count = np.clip(_SIMULATED_PIXELS // grid.size, 1, 8)
        found = find_anisotropy(
            grid,
            on_host(plan.binning),
            self.windows,
            self.observed[0][1],
            [np.asarray(response.unfolded(plan.instrument.lattice).native) for response in self.responses],
            lambda: (self.simulate(np.random.default_rng(number))[0][1] for number in range(count)),
        )
        return self._replace(anisotropy=found)

    def growth(self, pairs: Sequence[tuple[int, int]]) -> np.ndarray:
        """The factors by which that raises the Gaussian covariance of the spectra of these pairs of fields."""
        return np.ones(()) if self.anisotropy is None else self.anisotropy.growth(pairs)


def find_excess(subject: Subject, plan: Plan, pairs: Sequence[tuple[int, int]], gaussian: Array) -> Finding:
    """For the spectra of these pairs of fields, in the bins of the plan. `gaussian` is their isotropic covariance."""
    local = LocalPower(plan.settings.grid, on_host(plan.binning), subject.windows, pairs)
    gaussian = np.asarray(gaussian)
    evidence = examine(local, subject.observed, subject.simulate, subject.totals, gaussian * subject.growth(pairs))
    if subject.anisotropy is not None and evidence.is_significant():
        # The pattern is known only roughly, so an excess is believed only if it is still there without it.
        gains, left = subject.anisotropy.tempered()
        tempered = [(weight, gains * modes) for weight, modes in subject.observed]
        check = examine(local, tempered, subject.simulate, subject.totals, gaussian * left.growth(pairs))
        evidence = evidence if check.is_significant() else check
    if not evidence.is_significant():
        return Finding(evidence, None)
    return Finding(evidence, dominant_source(local, subject.observed, subject.windows, plan.settings.edges[-1]))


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
