"""Choosing between the two methods: the optimal one is taken where its smaller errors are worth its time."""

import warnings
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxspec.choices.design.candidates import can_afford
from jaxspec.choices.design.scoring import Scorer
from jaxspec.choices.design.search import best_plan
from jaxspec.choices.pilot.curves import Pilot
from jaxspec.choices.pilot.refinement import Completed
from jaxspec.estimators.core.checks import resolution
from jaxspec.estimators.core.decoupling import NarrowBinsWarning, check_decoupling
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.planning import make_plan
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.runtime.arrays import check_choice
from jaxspec.runtime.notes import ConvergenceWarning, method_option, note
from jaxspec.runtime.types import Array

MethodChoice: TypeAlias = Literal["auto", "pseudo", "optimal"]
# Gives the settings with their fiducial. Its argument says whether the pilot must be the thorough one.
Complete: TypeAlias = Callable[[bool], Completed]

# The optimal method takes about ten times as long. It is taken if the pseudo method's errors are this many times
# those that a formula expects of it.
_WORTH_TRYING = 1.3
_FEW_SPECTRA = 10  # the time of its covariance grows as the square of their number, and beyond this so must its gain


class Choice(NamedTuple):
    plan: Plan
    pilots: list[Pilot]
    reason: str  # what `method="auto"` took, and why; empty if the user chose


def _needs_pseudo(settings: Settings, free: set[str]) -> str:
    """What the user asked for that only the pseudo method can honour, if anything."""
    if free != {"tapers", "prewhitener"}:
        return "tapers or a prewhitener were given"
    if settings.weighting != "fiducial" or settings.slope is not None:
        return "a weighting or a slope was given"
    return ""


def _automatic_optimal(settings: Settings) -> Plan:
    return make_plan(settings.replace(method="optimal", method_is_automatic=True))


def _optimal_instead(complete: Complete, failure: ValueError) -> Choice:
    """If it cannot be planned either, the pseudo method's `failure` is raised, with this one as its cause."""
    try:
        settings, pilots = complete(True)
        plan = _automatic_optimal(settings)
    except (ValueError, MemoryError) as error:
        raise failure from error
    return Choice(plan, pilots, f"the optimal method is used, since the pseudo one cannot be planned: {failure}")


def _better_of_both(complete: Complete, pseudo: Choice, key: Array, splits: int, spectra: int) -> Choice:
    def keep_pseudo(reason: str) -> Choice:
        return pseudo._replace(reason=f"the pseudo method is used{reason}")

    settings = pseudo.plan.settings
    scorer = Scorer(pseudo.plan, key, splits, only_above_cliffs=True)
    # If even the smallest stencil loses half of the pixels, the quick pilot is too poor to judge by.
    is_trusted = can_afford(settings, 1, kept=0.5)
    if scorer.plunges and is_trusted:
        return keep_pseudo(f": the map has a band limit, for which {method_option('optimal')} is slow.")
    excess = np.sqrt(scorer(pseudo.plan) / scorer.optimal_score(settings))
    if excess < 1 + (_WORTH_TRYING - 1) * max(spectra / _FEW_SPECTRA, 1) ** 2 and is_trusted:
        for_its_time = f" for its time on {spectra} spectra" * (spectra > _FEW_SPECTRA)
        return keep_pseudo(
            f": its errors are {max(excess, 1):.2f} times those to be expected of the slower "
            f"{method_option('optimal')}, which can gain little{for_its_time}."
        )
    try:
        refined, pilots = complete(True)
        with warnings.catch_warnings(action="error", category=ConvergenceWarning):
            optimal = _automatic_optimal(refined.replace(tapers=settings.tapers, prewhitener=settings.prewhitener))
    except (ValueError, MemoryError, ConvergenceWarning) as error:
        return keep_pseudo(f", since the optimal one cannot be planned: {error}")
    gain = "many times"
    if is_trusted:
        gain = f"up to {excess:,.{2 if excess < 10 else 0}f} times"
    reason = f"its errors can be {gain} smaller (rms) than those of the faster {method_option('pseudo')}."
    return Choice(optimal, pilots, f"the optimal method is used: {reason}")


def choose_method(
    complete: Complete, method: MethodChoice, key: Array, *, free: set[str], splits: int, spectra: int = 1
) -> Choice:
    """Plan the method that was asked for, or the better one for a call with so many `spectra`.

    `free` is as `free_choices` gives it.
    """
    check_choice(method, "method", ("auto", "pseudo", "optimal"))
    with warnings.catch_warnings(action="ignore", category=NarrowBinsWarning):  # of plans that may not be kept
        choice = _choice(complete, method, key, free, splits, spectra)
    check_decoupling(choice.plan.settings, choice.plan.blocks, resolution(choice.plan.settings))
    return choice


def _choice(complete: Complete, method: MethodChoice, key: Array, free: set[str], splits: int, spectra: int) -> Choice:
    if method == "optimal":
        if free != {"tapers", "prewhitener"}:
            note('the optimal method has no use for tapers or a prewhitener; give method="pseudo" to use them.')
        settings, pilots = complete(True)
        return Choice(make_plan(settings.replace(method="optimal")), pilots, "")
    settings, pilots = complete(False)
    method = "pseudo" if isinstance(settings.grid, SphereGrid) else method
    obstacle = _needs_pseudo(settings, free)
    has_fallback = method == "auto" and not obstacle
    try:
        pseudo = Choice(best_plan(settings, key, free=free, splits=splits, has_fallback=has_fallback), pilots, "")
    except ValueError as failure:
        if not has_fallback:
            raise
        return _optimal_instead(complete, failure)
    if method == "pseudo":
        return pseudo
    if obstacle:
        return pseudo._replace(reason=f"the pseudo method is used, since {obstacle}.")
    return _better_of_both(complete, pseudo, key, splits, spectra)
