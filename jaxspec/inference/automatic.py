"""Completing the settings from the data: the pilot, and the method that is worth its time."""

import warnings
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg

from jaxspec.estimators.plan import Plan
from jaxspec.estimators.planning import make_plan
from jaxspec.estimators.settings import Settings
from jaxspec.fields.spectrum import Spectra
from jaxspec.inference.choices import Scorer, affordable_supports, area_score, best_plan, scoring_draws
from jaxspec.inference.pilot import Pilot, find_pilot
from jaxspec.inference.whitened_pilot import refine_pilot
from jaxspec.runtime.arrays import check_choice
from jaxspec.runtime.notes import ConvergenceWarning, note
from jaxspec.runtime.types import Array

MethodName: TypeAlias = Literal["auto", "pseudo", "optimal"]

# The optimal method takes about ten times as long. It is tried if the paper's leaves errors this many times those
# of the unmasked area, and kept if it shrinks them by the second factor.
_WORTH_TRYING, _WORTH_KEEPING = 1.3, 1.05
_COMPARISON_DRAWS = 16


class Completed(NamedTuple):
    """Settings with a fiducial, and the pilots that it came from; none if the user gave it."""

    settings: Settings
    pilots: list[Pilot]


class Choice(NamedTuple):
    plan: Plan
    pilots: list[Pilot]
    reason: str  # what `method="auto"` took, and why; empty if the user chose


class Piloting:
    """The pilots of maps [split, component, ...]: of the sky and, from the differences of splits, of the noise."""

    def __init__(self, settings: Settings, maps: np.ndarray, theory: Spectra | None) -> None:
        self.settings, self.maps, self.theory = settings, maps, theory
        self.found: dict[str, list[Pilot]] = {}

    def _pilots(
        self, name: str, settings: Settings, maps: np.ndarray, theory: Spectra | None, scale: float, refined: bool
    ) -> list[Pilot]:
        if name not in self.found:
            self.found[name] = find_pilot(settings, maps, theory=theory, noise_scale=scale)
        if not refined:
            return self.found[name]
        return refine_pilot(settings, maps, self.found[name], theory=theory, noise_scale=scale)

    def __call__(self, refined: bool) -> Completed:
        """A `refined` pilot takes longer, and copes with any mask."""
        settings, count, by_name = self.settings, len(self.maps), self.settings.stokes.by_name
        if count > 1 and settings.noise is None:
            differences = np.tensordot(scipy.linalg.helmert(count), self.maps, 1)
            if not differences.any():
                raise ValueError("the splits are identical, so their noise is not independent; pass one of them alone.")
            bare = settings.replace(beam=None, transfer=None, pixel_window=False)
            noise = self._pilots("noise", bare, differences, None, 1.0, refined)
            settings = settings.replace(noise=by_name([pilot.spectrum for pilot in noise]))
        if settings.fiducial is not None:
            return Completed(settings, [])
        pilots = self._pilots("sky", settings, self.maps.mean(0, keepdims=True), self.theory, 1 / count, refined)
        return Completed(settings.replace(fiducial=by_name([pilot.spectrum for pilot in pilots])), pilots)


def _needs_pseudo(settings: Settings, free: set[str]) -> str:
    """What the user asked for that only the paper's method can honour, if anything."""
    if free != {"tapers", "prewhitener"}:
        return "tapers or a prewhitener were given"
    if settings.weighting != "fiducial" or settings.slope is not None:
        return "a weighting or a slope was given"
    has_noise_map = any(not callable(part) and np.ndim(part) for part in (settings.noise or {}).values())
    if not has_noise_map and any(np.ptp(mask[mask > 0]) > 1e-6 * mask.max() for mask in settings.masks):
        return "the mask holds weights, which the optimal method takes from a map of the noise instead"
    return ""


def _optimal_instead(complete: Callable[[bool], Completed], failure: ValueError) -> Choice:
    """If it cannot be planned either, the pseudo method's `failure` is raised, with this one as its cause."""
    try:
        settings, pilots = complete(True)
        plan = make_plan(settings.replace(method="auto"))
    except (ValueError, MemoryError) as error:
        raise failure from error
    return Choice(plan, pilots, f"the optimal method is used, since the pseudo one cannot be planned: {failure}")


def choose_method(
    complete: Callable[[bool], Completed], method: MethodName, key: Array, *, free: set[str], splits: int
) -> Choice:
    """`complete(refined)` gives the settings with their fiducial."""
    check_choice(method, "method", ("auto", "pseudo", "optimal"))
    if method == "optimal":
        if free != {"tapers", "prewhitener"}:
            note('the optimal method has no use for tapers or a prewhitener; give method="pseudo" to use them.')
        settings, pilots = complete(True)
        return Choice(make_plan(settings.replace(method="optimal")), pilots, "")
    settings, pilots = complete(False)
    try:
        pseudo = best_plan(settings, key, free=free, splits=splits)
    except ValueError as failure:
        if method == "pseudo" or _needs_pseudo(settings, free):
            raise
        return _optimal_instead(complete, failure)
    if method == "pseudo":
        return Choice(pseudo, pilots, "")
    if obstacle := _needs_pseudo(settings, free):
        return Choice(pseudo, pilots, f"the pseudo method is used, since {obstacle}.")
    scorer = Scorer(pseudo, key, splits, scoring_draws(settings, _COMPARISON_DRAWS), only_above_cliffs=True)
    # If not even the smallest stencil fits, the pilot cannot be trusted to judge by.
    is_trusted = affordable_supports(settings, 0.5, smallest=0.5)[-1] > 0
    if scorer.has_cliff and is_trusted:
        reason = "the pseudo method is used: the map has a band limit, for which --method optimal (method=) is slow."
        return Choice(pseudo, pilots, reason)
    score = scorer(pseudo)
    excess = np.sqrt(score / area_score(np.prod(settings.masks, 0) > 0))
    if excess < _WORTH_TRYING and is_trusted:
        reason = f"the pseudo method is used: its errors are {excess:.2f} times those of the unmasked area, so the "
        return Choice(pseudo, pilots, reason + "slower --method optimal (method=) can gain little.")
    try:
        settings, refined = complete(True)
        settings = settings.replace(tapers=pseudo.settings.tapers, prewhitener=pseudo.settings.prewhitener)
        with warnings.catch_warnings(action="error", category=ConvergenceWarning):
            rival, optimal = make_plan(settings), make_plan(settings.replace(method="auto"))
    except (ValueError, MemoryError, ConvergenceWarning) as error:
        return Choice(pseudo, pilots, f"the pseudo method is used, since the optimal one cannot be planned: {error}")
    scorer = Scorer(optimal, key, splits, scoring_draws(settings, _COMPARISON_DRAWS), only_above_cliffs=True)
    gain = float(np.sqrt(min(scorer(rival), score if is_trusted else np.inf) / scorer(optimal)))
    if not gain > _WORTH_KEEPING:
        return Choice(pseudo, pilots, "the pseudo method is used: the optimal one was tried, and gains nothing here.")
    reason = f"the optimal method is used: its errors are {gain:,.{2 if gain < 10 else 0}f} times smaller (rms) than "
    return Choice(optimal, refined, reason + "those of the faster --method pseudo (method=).")
