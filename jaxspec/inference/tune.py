"""Tuning an estimator's tapers and prewhitener to a mask and a spectrum."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from jaxspec.choices.design.candidates import affordable_supports, flatness_target, single_windows
from jaxspec.choices.design.descent import Coordinates, Point, by_differences, default_optimizer, descend
from jaxspec.choices.design.error_loss import ErrorLoss
from jaxspec.choices.design.flatness import Target
from jaxspec.choices.design.flattening import flattened, unevenness_at
from jaxspec.choices.design.search import LEAST_KEPT, Design, Search
from jaxspec.estimators.core.decoupling import trial_plan
from jaxspec.estimators.covariance.assembly import covariance_of
from jaxspec.estimators.covariance.closed_form import FORMULA_PRECISION
from jaxspec.estimators.covariance.draws import Draws
from jaxspec.estimators.estimator import Estimator, with_papers_method
from jaxspec.estimators.planned import plan_of
from jaxspec.estimators.polarized import estimator_for
from jaxspec.fields.spectrum import Spectra
from jaxspec.filters.prewhiteners import DiscDifference, Prewhitener, Stencil
from jaxspec.filters.tapers import Slepian
from jaxspec.results.tuning import Tuning
from jaxspec.runtime.arrays import check_choice, concrete, whole_number
from jaxspec.runtime.execution.precision import float64, is_traced
from jaxspec.runtime.progress import track
from jaxspec.runtime.randomness import as_keys
from jaxspec.runtime.types import Array, ArrayLike

_OF_TAPERS = {"nw", "width", "count"}
_OF_PREWHITENER = {"radius", "alpha", "smoothing", "weights", "support"}
# Another number of Slepian tapers must be compiled anew. It is tried only if their loss is within this of the best.
_IN_THE_RUNNING = 0.04
_MOST_STEPS = 15  # of the descent, unless the user gives a number


def _prewhiteners(search: Search, target: Target, frozen: set[str]) -> list[Callable[[], Prewhitener | None]]:
    """Functions that make the prewhiteners to compare, by increasing support."""
    settings = search.settings
    own = settings.prewhitener
    is_free = not frozen & _OF_PREWHITENER
    if own is None and is_free:
        own = DiscDifference(min(settings.grid.spacing) / 2, support=1)
    supports = [getattr(own, "support", None)]
    if isinstance(own, Stencil | DiscDifference) and "support" not in frozen:
        supports = [*dict.fromkeys([*affordable_supports(settings, LEAST_KEPT)[1:], *supports])]
    makers: list[Callable[[], Prewhitener | None]] = [
        functools.cache(functools.partial(flattened, own, support, settings.grid.tangent, target, frozen))
        for support in supports
    ]
    return [lambda: None, *makers] if is_free else makers


def _compare_kinds(search: Search, target: Target, frozen: set[str]) -> None:
    """Try the discrete choices. Single windows are cheap to plan, so the support is chosen with them if allowed."""
    own = search.settings.tapers
    prewhiteners = _prewhiteners(search, target, frozen)
    tapers = [own] if frozen & _OF_TAPERS else single_windows(search.settings)
    smallest_stencil = 0 if frozen & _OF_PREWHITENER else 1
    search.walk(prewhiteners, tapers, (smallest_stencil, min(1, len(tapers) - 1)))
    prewhitener = search.design.prewhitener
    loss = search.least
    if search.design.tapers is not own:
        loss = search.offer(Design(own, prewhitener))
    if isinstance(own, Slepian) and "count" not in frozen and loss < search.least + _IN_THE_RUNNING:
        for count in (own.count - 1, own.count + 1):
            nw = own.nw if "nw" in frozen else own.nw + (count - own.count) / 2
            if 1 <= count <= 2 * nw < min(search.settings.grid.shape) / 2:
                search.offer(Design(Slepian(nw, count), prewhitener))


def _descended(
    coordinates: Coordinates,
    value_and_grad: Callable[[Point], tuple[Array, Point]],
    optimizer: optax.GradientTransformation | None,
    steps: int | None,
) -> tuple[Design, dict[str, np.ndarray]]:
    """The best design that gradient descent meets, and the loss and the scalar parameters at each step."""
    most = _MOST_STEPS if steps is None else steps
    optimizer = optimizer or default_optimizer(most)
    counter = track(range(most), "tuning")
    visited = descend(value_and_grad, coordinates.start(), optimizer, counter, until_flat=steps is None)
    designs = [coordinates.settled(point) for _, point in visited]
    history = {"loss": np.array([value for value, _ in visited])}
    for label in coordinates.values(coordinates.origin):
        history[label] = np.array([coordinates.values(design)[label] for design in designs])
    if not visited:
        return coordinates.origin, history
    return designs[np.argmin(history["loss"])], history


def _gradient_of(
    loss: ErrorLoss | Callable[[Estimator], Array], start: Estimator, search: Search, coordinates: Coordinates
) -> Callable[[Point], tuple[Array, Point]]:
    """The function that gives the loss and its gradient at a point near the search's best design."""

    def trial_at(point: Point) -> Estimator:
        return start.replace(**coordinates.design(point)._asdict())

    if not isinstance(loss, ErrorLoss):
        return jax.value_and_grad(lambda point: loss(trial_at(point)))
    if not loss.follows_formula(search.best, search.least):
        return jax.value_and_grad(lambda point: loss.by_draws(plan_of(trial_at(point))))

    def by_formula(point: Point) -> float:
        with trial_plan():
            return loss.by_formula(search.plan(coordinates.settled(point)))
        return np.inf

    return by_differences(by_formula)


def _frozen_names(freeze: Collection[str], estimator: Estimator[Any]) -> set[str]:
    frozen = {freeze} if isinstance(freeze, str) else set(freeze)
    of_tapers = _OF_TAPERS | set(estimator.tapers.ranges(estimator.grid))
    of_prewhitener = _OF_PREWHITENER | set(
        estimator.prewhitener.ranges(estimator.grid.tangent) if estimator.prewhitener else ()
    )
    for name in frozen:
        check_choice(name, "each entry of freeze", ("tapers", "prewhitener", *sorted(of_tapers | of_prewhitener)))
    for whole, names, built_in in (("tapers", of_tapers, _OF_TAPERS), ("prewhitener", of_prewhitener, _OF_PREWHITENER)):
        if whole in frozen:
            frozen |= built_in
        elif frozen & (names - built_in):  # freezing a field of the user's own class keeps that class
            frozen |= built_in - set(getattr(estimator, whole).ranges(estimator.grid.tangent))
    return frozen


def _bin_weights(weights: ArrayLike | None, size: int, bins: int) -> np.ndarray:
    weights = np.ones(size) if weights is None else concrete(weights, "bin_weights").ravel()
    if len(weights) not in (size, bins) or not np.all(np.isfinite(weights) & (weights >= 0)) or not weights.any():
        raise ValueError(
            f"bin_weights must be {' or '.join(map(str, {bins, size}))} non-negative numbers, not all zero."
        )
    return np.resize(weights, size) / np.resize(weights, size).sum()


def tune(
    estimator: Estimator[Any],
    spectrum: Spectra,
    key: Array,
    *,
    steps: int | None = None,
    draws: int = 4,
    freeze: Collection[str] = (),
    bin_weights: ArrayLike | None = None,
    loss: str | Callable[[Estimator], Array] = "errors",
    optimizer: optax.GradientTransformation | None = None,
    mesh: Mesh | None = None,
) -> Tuning:
    """Find the tapers and the prewhitener that give the smallest errors. The result is never worse than the start.

    The discrete choices are compared first, each with a prewhitener fitted to flatten the spectrum. The best
    is then refined by gradient descent.

    Args:
        estimator: The start. If it has no fiducial, `spectrum` becomes that. One with the optimal method is
            compared with the best of the paper's, and is usually returned as it is.
        spectrum: The expected spectrum; a dict for polarisation.
        key: A random key.
        steps: Steps of gradient descent. By default it ends once the loss is flat, or after 15.
        draws: The number of simulated maps on which the errors are judged where they have no closed form, as with
            several tapers. They are the same at every step.
        freeze: Any of `"radius"`, `"alpha"`, `"smoothing"`, `"weights"`, `"support"`, `"nw"`, `"width"` and
            `"count"`, or all of `"tapers"` or `"prewhitener"`. If a parameter is frozen, the kind of taper or
            prewhitener that has it stays too: with `nw` frozen, the tapers stay Slepian.
        bin_weights: How much each bin, or each entry of the covariance's diagonal, matters.
        loss: What to minimise. `"errors"` is the log of their mean square, in units of mode counting. `"flatness"`
            fits only the prewhitener, and needs no simulations. Or give a differentiable function of an estimator.
        optimizer: An optax optimiser in place of Adam. It sees each scalar scaled to [0, 1] over its log range.
        mesh: Devices over which to spread the draws.

    Returns:
        The tuned estimator, its errors before and after, and the history of the descent.

    Raises:
        ValueError: If it is called under `jit` or `grad`, or an entry of `freeze` or `bin_weights` is invalid.

    Example:
        >>> steep = lambda k: (0.01 + k**2) ** -2
        >>> discs = js.DiscDifference(0.4, alpha=1.0, support=1)
        >>> start = js.Estimator(js.Grid((32, 32), 1.0), [0.5, 1.8, 3.0], tapers=js.Boxcar(), prewhitener=discs)
        >>> tuning = js.tune(start, steep, jax.random.key(0), loss="flatness", steps=0)
        >>> bool(np.all(tuning.errors_after < tuning.errors_before))
        True
    """
    if len(plan_of(estimator).fields) > 1:
        raise ValueError("tune is for one field; leave out the second mask and beam, and add them with replace.")
    tables = plan_of(estimator).sky(spectrum)
    if is_traced(estimator, tables, key):
        raise ValueError("tune compares discrete choices, so it cannot run under jit, grad or vmap.")
    if not callable(loss):
        check_choice(loss, "loss", ("errors", "flatness"))
    frozen = _frozen_names(freeze, estimator)
    steps = None if steps is None else whole_number(steps, "steps", minimum=0)
    draws = whole_number(draws, "draws")
    grid = estimator.grid.tangent
    with float64() as deliver:
        fit_key, fresh_key = jax.random.split(as_keys(key))

        def errors(trial: Estimator) -> np.ndarray:
            covariance = covariance_of(plan_of(trial), tables, Draws(fresh_key, FORMULA_PRECISION, mesh=mesh))
            return np.sqrt(np.diag(covariance))

        before = errors(estimator)
        start = with_papers_method(estimator)
        if start.fiducial is None:
            start = start.replace(fiducial=spectrum)
        plan = plan_of(start)
        counting = plan.counting_errors(plan.predict(tables))
        # Mode counting gives no error for a spectrum that vanishes, so that is measured against its first errors.
        counting = np.where(counting > 1e-6 * before, counting, np.maximum(before, 1e-300))
        scales = np.sqrt(_bin_weights(bin_weights, len(before), len(plan.modes))) / counting

        target = flatness_target(plan.settings, plan.settings.stokes.as_dict(spectrum, "the spectrum"))
        if loss == "flatness":
            if start.prewhitener is None:
                raise ValueError('loss="flatness" fits a prewhitener, and this estimator has none.')
            prewhitener = flattened(
                start.prewhitener, getattr(start.prewhitener, "support", None), grid, target, frozen
            )
            coordinates = Coordinates.around(Design(start.tapers, prewhitener), grid, target, frozen | {"tapers"})
            design, history = _descended(
                coordinates, lambda point: unevenness_at(point, coordinates, target, grid), optimizer, steps
            )
            tuned = start.replace(prewhitener=design.prewhitener)
        else:
            objective = loss if callable(loss) else ErrorLoss(tables, scales, fit_key, draws, mesh)
            search = Search(plan, lambda trial: float(objective(estimator_for(trial))))
            _compare_kinds(search, target, frozen)
            coordinates = Coordinates.around(search.design, grid, target, frozen)
            value_and_grad = _gradient_of(objective, start, search, coordinates)
            design, history = _descended(coordinates, value_and_grad, optimizer, steps)
            if len(history["loss"]):
                search.offer(design)
            tuned = estimator_for(search.best)
        after = errors(tuned)
        if callable(loss):
            is_better = loss(tuned) <= np.nan_to_num(loss(estimator), nan=np.inf)
        else:
            is_better = np.sum((after * scales) ** 2) <= np.sum((before * scales) ** 2)
        if not is_better:
            return Tuning(deliver(estimator), history, before, before, counting)
        return Tuning(deliver(tuned), history, before, after, counting)
