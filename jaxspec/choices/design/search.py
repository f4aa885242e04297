"""The search over prewhiteners and tapers, which `estimate` and `tune` both use."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxspec.choices.design.candidates import affordable_supports, flatness_target, flattening_stencil, single_windows
from jaxspec.choices.design.flatness import Target, unevenness
from jaxspec.choices.design.scoring import Scorer, Screen, area_score
from jaxspec.estimators.core.decoupling import trial_plan
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.planning import make_plan
from jaxspec.estimators.pseudo.purity import purifying_width
from jaxspec.filters.prewhiteners import Prewhitener
from jaxspec.filters.tapers import Tapers
from jaxspec.geometry.base import LARGE_MAP
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.runtime.types import Array

# A stencil is tried only if it leaves this fraction of the pixels. No gain in flatness makes up for losing more.
LEAST_KEPT = 0.3
# The search stops once the errors are within this factor of those of the unmasked area, as little is left to gain.
_GOOD_ENOUGH = 1.15
# If they are this many times larger still, it tries the widest stencil and a soft window at once.
_FAR_OFF = 10
# If the smallest stencil lowers the ratio of mean to geometric-mean power this much, going without is not tried.
_LARGE_FLATTENING = 30

Place: TypeAlias = tuple[int, int]  # positions in a list of prewhiteners and in a list of tapers
Moves: TypeAlias = Callable[[Place, float], list[Place]]  # the places worth trying from one with some loss


class Design(NamedTuple):
    """The parts of an estimator that a search may change."""

    tapers: Tapers
    prewhitener: Prewhitener | None


class Search:
    """Plans designs, compares them under one loss, and keeps the best plan."""

    def __init__(self, start: Plan, loss: Callable[[Plan], float]) -> None:
        self.settings = start.settings
        self.loss = loss
        self.best = start
        self.least = loss(start)

    @property
    def design(self) -> Design:
        return Design(self.best.settings.tapers, self.best.settings.prewhitener)

    def plan(self, design: Design) -> Plan:
        return make_plan(self.settings.replace(tapers=design.tapers, prewhitener=design.prewhitener))

    def offer(self, design: Design) -> float:
        """The design's loss, or infinity if it cannot be planned."""
        value = np.inf
        with trial_plan():
            plan = self.plan(design)
            value = self.loss(plan)
            if value < self.least or np.isnan(self.least):
                self.best = plan
                self.least = value
        return value

    def walk(
        self,
        prewhiteners: Sequence[Callable[[], Prewhitener | None]],
        tapers: Sequence[Tapers],
        start: Place,
        value: float | None = None,
        moves: Moves = lambda place, _: neighbours(place),
    ) -> None:
        """`walk` over designs. Both lists run from the mildest entry to the strongest.

        Prewhiteners are costly to fit, so each is given as a function that makes it.
        """

        def loss_at(place: Place) -> float:
            return self.offer(Design(tapers[place[1]], prewhiteners[place[0]]()))

        walk(loss_at, (len(prewhiteners), len(tapers)), start, value, moves)


def walk(loss_at: Callable[[Place], float], shape: Place, start: Place, value: float | None, moves: Moves) -> Place:
    """Step to a better neighbour until there is none. `value` is the loss at the `start`, if that is known."""
    untried = set(np.ndindex(shape)) - {start}
    here = start
    least = loss_at(start) if value is None else value
    while ahead := [place for place in moves(here, least) if place in untried]:
        untried.remove(ahead[0])
        if (trial := loss_at(ahead[0])) < least:
            here = ahead[0]
            least = trial
    return here


def neighbours(place: Place) -> list[Place]:
    """The most promising comes first."""
    stencil, window = place
    return [(stencil + 1, window), (stencil, window + 1), (stencil - 1, window), (stencil, window - 1)]


def _is_needed(prewhitener: Prewhitener | None, target: Target, grid: Grid) -> bool:
    assert prewhitener is not None
    without = unevenness(target, np.ones((1,) * grid.ndim), np)
    flattened = unevenness(target, np.asarray(prewhitener.kernel(grid)), np)
    return bool(without - flattened > np.log(_LARGE_FLATTENING))


def best_plan(settings: Settings, key: Array, *, free: set[str], splits: int, has_fallback: bool = False) -> Plan:
    """The best plan with one window and a fitted stencil. `free` names which of `tapers` and `prewhitener` may vary.

    A caller that `has_fallback` will not use a plan whose errors are far off, so such plans are not ranked with care.
    """
    if isinstance(settings.grid, SphereGrid) and "Q" in settings.components:
        settings = settings.replace(purify=purifying_width(settings, settings.grid) or False)
    if not free:
        return make_plan(settings)
    if isinstance(settings.grid, SphereGrid) and settings.cut is not None:  # each trial would simulate its transfer
        best = best_plan(settings.replace(cut=None), key, free=free, splits=splits).settings
        return make_plan(settings.replace(tapers=best.tapers, prewhitener=best.prewhitener))
    assert settings.fiducial is not None
    target = flatness_target(settings, settings.fiducial)
    prewhiteners: list[Callable[[], Prewhitener | None]] = [lambda: settings.prewhitener]
    if "prewhitener" in free:
        supports = affordable_supports(settings, LEAST_KEPT)
        prewhiteners = [functools.cache(functools.partial(flattening_stencil, target, support)) for support in supports]
    tapers = single_windows(settings) if "tapers" in free else [settings.tapers]
    good_enough = _GOOD_ENOUGH**2 * area_score(settings, settings.mask)

    strong = len(prewhiteners) - 1, len(tapers) // 2

    def plan_at(place: Place) -> Plan:
        return make_plan(settings.replace(tapers=tapers[place[1]], prewhitener=prewhiteners[place[0]]()))

    # Without a stencil, the few longest waves of T leak around the edges of a sphere's mask. The formula cannot see
    # their scatter, and the five other spectra would outvote it.
    mildest = 0
    if isinstance(settings.grid, SphereGrid) and settings.components == "TQU" and len(prewhiteners) > 1:
        of_t = flatness_target(settings, settings.fiducial, of="T")
        mildest = int(_is_needed(flattening_stencil(of_t, 1), of_t, settings.grid.tangent))

    def moves(place: Place, score: float) -> list[Place]:
        return [own for own in any_moves(place, score) if own[0] >= mildest]

    def any_moves(place: Place, score: float) -> list[Place]:
        stencil, window = place
        if score > _FAR_OFF**2 * good_enough:
            return [strong, *neighbours(place)]
        if score >= good_enough:
            return neighbours(place)
        if stencil == 1 and _is_needed(prewhiteners[1](), target, settings.grid.tangent):
            return []
        return [(stencil - 1, window)]  # a smaller stencil loses fewer pixels

    start = (min(1, len(prewhiteners) - 1), 0)
    if (
        isinstance(settings.grid, Grid)
        and settings.stokes.axis
        and settings.grid.size >= LARGE_MAP
        and "tapers" in free
    ):
        screen = Screen(settings, splits)  # a polarised plan costs as much as a dozen scalar ones
        shape = len(prewhiteners), len(tapers)
        with contextlib.suppress(ValueError):
            return plan_at(walk(lambda at: screen(tapers[at[1]], prewhiteners[at[0]]()), shape, start, None, moves))
    try:
        first = plan_at(start)
    except ValueError:  # a spectrum that falls over many decades leaks too much under the mildest design
        start = strong
        first = plan_at(start)
    scorer = Scorer(first, key, splits)
    search = Search(first, scorer)
    search.walk(prewhiteners, tapers, start, search.least, moves)
    is_swamped = search.least > _FAR_OFF**2 * good_enough and not scorer.has_cliff
    if is_swamped and not has_fallback and not first.geometry.transforms_on_host:
        # The closed form then overstates the errors of a sharp window severalfold.
        search = Search(search.best, scorer.by_draws)
        search.walk(prewhiteners, tapers, start, moves=moves)
    return search.best
