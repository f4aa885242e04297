"""Tuning an estimator's tapers and prewhitener to a mask and a spectrum."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from jaxspec.estimators.covariance import summed_variance
from jaxspec.estimators.decoupling import trial_plan
from jaxspec.estimators.estimator import Estimator, plan_of
from jaxspec.fields.grid import Grid
from jaxspec.fields.simulate import as_keys
from jaxspec.fields.spectrum import Spectra
from jaxspec.filters.prewhiteners import DiscDifference, Prewhitener, Stencil
from jaxspec.filters.tapers import Apodized, Boxcar, Slepian, Tapers
from jaxspec.inference.choices import affordable_supports, flatness_target
from jaxspec.inference.descent import Coordinates, Design, Point, default_optimizer, descend
from jaxspec.inference.flatness import Target, flattest_stencil, unevenness
from jaxspec.inference.result import Tuning
from jaxspec.runtime.arrays import check_choice, concrete, whole_number
from jaxspec.runtime.precision import float64, is_traced
from jaxspec.runtime.progress import track
from jaxspec.runtime.types import Array, ArrayLike

_OF_TAPERS, _OF_PREWHITENER = {"nw", "width", "count"}, {"radius", "alpha", "smoothing", "weights", "support"}
_FLATTENING_STEPS = 80
# Flatness has several local minima, so its descent starts from the best point of this grid of coordinates.
_STARTS = {"radius": np.linspace(0.05, 0.95, 6), "alpha": np.linspace(0.05, 0.95, 9), "smoothing": np.r_[0, 0.6, 0.8]}


@functools.partial(jax.jit, static_argnums=3)
@jax.value_and_grad
def _unevenness_at(point: Point, coordinates: Coordinates, target: Target, grid: Grid) -> Array:
    prewhitener = coordinates.design(point).prewhitener
    return jnp.zeros(()) if prewhitener is None else unevenness(target, prewhitener.kernel(grid))


def _flattened(design: Design, support: int | None, grid: Grid, target: Target, frozen: set[str]) -> Design:
    """The design with a prewhitener of this support, fitted to flatten the spectrum."""
    prewhitener = design.prewhitener
    if not isinstance(prewhitener, Stencil | DiscDifference) or (
        isinstance(prewhitener, Stencil) and "weights" in frozen
    ):
        return design
    if isinstance(prewhitener, Stencil):
        shape = prewhitener.weights.shape if support is None else (2 * support + 1,) * grid.ndim
        weights = flattest_stencil(target, sum(shape) if support is None else support, shape)[0]
        return design._replace(prewhitener=Stencil(weights, support=support))
    coordinates = Coordinates.around(
        Design(Boxcar(), dataclasses.replace(prewhitener, support=support)), grid, target, frozen
    )
    levels = [_STARTS[name] for name in coordinates.ranges]
    points: list[Point] = [
        dict(zip(coordinates.ranges, map(jnp.float64, row), strict=True)) for row in itertools.product(*levels)
    ]
    start = min(points, key=lambda point: float(_unevenness_at(point, coordinates, target, grid)[0]))
    visited = descend(
        lambda point: _unevenness_at(point, coordinates, target, grid),
        start,
        default_optimizer(_FLATTENING_STEPS),
        range(_FLATTENING_STEPS),
    )
    best = min(visited, key=lambda visit: visit[0])[1] if visited else start
    return design._replace(prewhitener=coordinates.settled(best).prewhitener)


def _other_tapers(tapers: Tapers, grid: Grid, frozen: set[str]) -> Iterator[Tapers]:
    if not frozen & _OF_TAPERS:
        yield Boxcar()
        yield from (Apodized(width * max(grid.spacing)) for width in (2.5, 8, 25) if 3 * width < min(grid.shape))
    if isinstance(tapers, Slepian) and "count" not in frozen:
        for count in (tapers.count - 1, tapers.count + 1):
            nw = tapers.nw if "nw" in frozen else tapers.nw + (count - tapers.count) / 2
            if 1 <= count <= 2 * nw < min(grid.shape) / 2:
                yield Slepian(nw, count)


def _with_design(estimator: Estimator[Any], design: Design) -> Estimator[Any]:
    return estimator.replace(method="pseudo", tapers=design.tapers, prewhitener=design.prewhitener)


class _Search:
    """Compares designs under one loss, and keeps the best."""

    def __init__(self, start: Estimator, loss: Callable[[Estimator], Array]) -> None:
        self.start, self.loss = start, loss
        self.best, self.least = Design(start.tapers, start.prewhitener), float(loss(start))

    def estimator(self, design: Design) -> Estimator:
        return _with_design(self.start, design)

    def offer(self, design: Design) -> float:
        value = np.inf
        with trial_plan():
            value = float(self.loss(self.estimator(design)))
        if value < self.least or np.isnan(self.least):
            self.best, self.least = design, value
        return value


def _screen(search: _Search, target: Target, frozen: set[str]) -> None:
    """Try the discrete choices. Single windows are cheap to plan, so they choose the support where they may."""
    grid, (tapers, prewhitener) = search.start.grid, search.best
    if prewhitener is None and not frozen & _OF_PREWHITENER:
        prewhitener = DiscDifference(min(grid.spacing) / 2, support=1)
    supports: list[int | None] = [getattr(prewhitener, "support", None)]
    if isinstance(prewhitener, Stencil | DiscDifference) and "support" not in frozen:
        supports = [*dict.fromkeys([*affordable_supports(plan_of(search.start).settings, 0.3)[1:], *supports])]
    probe = tapers if frozen & _OF_TAPERS else Apodized(2.5 * max(grid.spacing))
    values: dict[float, Prewhitener | None] = {}
    for support in supports:
        design = _flattened(Design(probe, prewhitener), support, grid, target, frozen)
        value = search.offer(design)
        values[value] = design.prewhitener
        if value > min(values):
            break
    prewhitener = values[min(values)]
    if not frozen & _OF_PREWHITENER:
        search.offer(Design(probe, None))
    own = search.offer(Design(tapers, prewhitener))
    for other in _other_tapers(tapers, grid, frozen):
        # Another count compiles anew, which is worth it only if Slepian tapers are in the running.
        if not isinstance(other, Slepian) or own < search.least + 0.04:
            search.offer(Design(other, prewhitener))


def _frozen_names(freeze: Collection[str], estimator: Estimator[Any]) -> set[str]:
    frozen = {freeze} if isinstance(freeze, str) else set(freeze)
    of_tapers = _OF_TAPERS | set(estimator.tapers.ranges(estimator.grid))
    of_prewhitener = _OF_PREWHITENER | set(
        estimator.prewhitener.ranges(estimator.grid) if estimator.prewhitener else ()
    )
    for name in frozen:
        check_choice(name, "each entry of freeze", ("tapers", "prewhitener", *sorted(of_tapers | of_prewhitener)))
    for whole, names, built_in in (("tapers", of_tapers, _OF_TAPERS), ("prewhitener", of_prewhitener, _OF_PREWHITENER)):
        if whole in frozen:
            frozen |= built_in
        elif frozen & (names - built_in):  # freezing a field of the user's own class keeps that class
            frozen |= built_in - set(getattr(estimator, whole).ranges(estimator.grid))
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
    steps: int = 15,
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
        steps: Steps of gradient descent.
        draws: Simulated maps, the same at every step.
        freeze: Any of `"radius"`, `"alpha"`, `"smoothing"`, `"weights"`, `"support"`, `"nw"`, `"width"` and
            `"count"`, or all of `"tapers"` or `"prewhitener"`. Freezing a parameter keeps the kind that has it.
        bin_weights: How much each bin, or each entry of the covariance's diagonal, matters.
        loss: `"errors"`, the log of their mean square over mode counting; `"flatness"`, which fits only the
            prewhitener and needs no simulations; or a differentiable function of an estimator.
        optimizer: An optax optimiser in place of Adam. It sees each scalar scaled to [0, 1] over its log range.
        mesh: Devices over which to spread the draws.
    """
    if is_traced(estimator, spectrum, key):
        raise ValueError("tune compares discrete choices, so it cannot run under jit, grad or vmap.")
    if not callable(loss):
        check_choice(loss, "loss", ("errors", "flatness"))
    frozen, steps, draws = (
        _frozen_names(freeze, estimator),
        whole_number(steps, "steps", minimum=0),
        whole_number(draws, "draws"),
    )
    grid, stokes = estimator.grid, plan_of(estimator).stokes
    with float64() as deliver:
        fit_key, fresh_key = jax.random.split(as_keys(key))
        sky = plan_of(estimator).sky(spectrum)

        def errors(trial: Estimator) -> np.ndarray:
            return np.sqrt(np.diag(trial.covariance(spectrum, fresh_key, precision=0.02, mesh=mesh)))

        before = errors(estimator)
        start = estimator
        if estimator.fiducial is None or estimator.method != "pseudo":
            start = estimator.replace(method="pseudo", fiducial=estimator.fiducial or spectrum)
        counting = plan_of(start).counting_errors(spectrum)
        # A spectrum that vanishes has no errors to count, so it is measured against those at the start.
        counting = np.where(counting > 1e-6 * before, counting, np.maximum(before, 1e-300))
        scales = np.sqrt(_bin_weights(bin_weights, len(before), len(before) // len(stokes.names))) / counting

        def log_variance(trial: Estimator) -> Array:
            plan = plan_of(trial)
            return jnp.log(summed_variance((plan.meter, plan.instrument.maps(sky, 1.0)), scales, fit_key, draws, mesh))

        target = flatness_target(plan_of(start).settings, stokes.as_dict(spectrum, "the spectrum"))
        objective = loss if callable(loss) else log_variance
        design = Design(start.tapers, start.prewhitener)
        if loss == "flatness":
            if design.prewhitener is None:
                raise ValueError('loss="flatness" fits a prewhitener, and this estimator has none.')
            design = _flattened(design, getattr(design.prewhitener, "support", None), grid, target, frozen)
            frozen |= {"tapers"}
        else:
            search = _Search(start, objective)
            _screen(search, target, frozen)
            design = search.best
        coordinates = Coordinates.around(design, grid, target, frozen)

        def value_and_grad(point: Point) -> tuple[Array, Point]:
            if loss == "flatness":
                return _unevenness_at(point, coordinates, target, grid)
            return jax.value_and_grad(lambda at: objective(_with_design(start, coordinates.design(at))))(point)

        visited = descend(
            value_and_grad,
            coordinates.start(),
            optimizer or default_optimizer(steps),
            track(range(steps), "tuning"),
        )
        designs = [coordinates.settled(point) for _, point in visited]
        history = {"loss": np.array([value for value, _ in visited])}
        values = [coordinates.values(step) for step in designs]
        history |= {label: np.array([step[label] for step in values]) for label in coordinates.values(design)}
        if visited and loss == "flatness":
            design = designs[np.argmin(history["loss"])]
        elif visited:
            search.offer(designs[np.argmin(history["loss"])])
            design = search.best
        tuned = _with_design(start, design)
        after = errors(tuned)
        if callable(loss):
            is_worse = not loss(tuned) <= np.nan_to_num(loss(estimator), nan=np.inf)
        else:
            is_worse = not np.sum((after * scales) ** 2) <= np.sum((before * scales) ** 2)
        if is_worse:
            tuned, after = estimator, before
        return Tuning(deliver(tuned), history, before, after, counting)
