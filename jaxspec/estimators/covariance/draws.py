"""The covariance of bandpowers, averaged over as many random draws as its precision needs."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxspec.estimators.core.meter import Meter
from jaxspec.estimators.covariance.closed_form import Formula, Scene
from jaxspec.estimators.covariance.gradients import Problem, covariance_draw, draw_on_host
from jaxspec.geometry.base import LARGE_MAP
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.convergence import report_convergence
from jaxspec.runtime.execution.batching import map_items
from jaxspec.runtime.execution.portable import on_host
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.execution.threads import in_threads
from jaxspec.runtime.notes import option, warn_unconverged
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.progress import track
from jaxspec.runtime.randomness import generator
from jaxspec.runtime.types import Array, Scalar

MAX_DRAWS = 1024  # only bins that leakage swamps need this many, so reaching it gets a warning
_DRAWS_TO_JUDGE_BY = 8  # the scatter of fewer draws is too poorly known to stop on
# Columns may come from different draws only if the correlation matrix has no eigenvalue below this, so that their noise
# cannot make it indefinite.
_LEAST_EIGENVALUE = 0.1
_FIXED_DRAWS = 64  # they give the error bar of a bin with 20 modes to 2%
_AT_ONCE_ON_HOST = 2  # draws, each in its own thread

# From the number of a draw and the wanted columns, to the columns and the loudness of that draw and the next few.
_DrawBatch: TypeAlias = Callable[[int, np.ndarray], list[tuple[Array, Scalar]]]


class Draws(NamedTuple):
    """How many maps to draw: this `number`, or else as many as give the error bars this relative `precision`."""

    key: Array
    precision: Scalar
    number: int | None = None
    mesh: Mesh | None = None
    # Whether to draw on the host where that is possible, and only for the bins that are still imprecise. That is far
    # quicker. Otherwise the draws are those that a traced program makes.
    is_quick: bool = True


def fixed_draws() -> Draws:
    """The same draws every time, which make a covariance a smooth function of its inputs."""
    return Draws(jax.random.key(0), 0.0, _FIXED_DRAWS, is_quick=False)


class _Sums(NamedTuple):
    """Sums over draws. The covariance is the sum of the columns over that of their loudness, which is 1 on average."""

    total: Array  # [column, row]
    squares: Array  # the root of the sum of the diagonal's squares, which themselves could overflow
    draws: Array  # of each column
    loudness: Array
    loudness_squared: Array
    diagonal_times_loudness: Array

    @classmethod
    def empty(cls, size: int) -> "_Sums":
        return cls(np.zeros((size, size)), *np.zeros((5, size)))

    def add(self, columns: Array, wanted: Array, loudness: Scalar = 1.0) -> "_Sums":
        columns = columns * wanted[:, None]
        return _Sums(
            self.total + columns,
            namespace(columns).hypot(self.squares, columns.diagonal()),
            self.draws + wanted,
            self.loudness + wanted * loudness,
            self.loudness_squared + wanted * loudness**2,
            self.diagonal_times_loudness + columns.diagonal() * loudness,
        )

    def mean(self, known: Array | float = 0.0) -> Array:
        """Entries whose row and column were both never drawn are taken from what is `known`."""
        weights = self.loudness + self.loudness[:, None]
        return ratio(self.total + self.total.T, weights) + known * (weights == 0)

    def are_enough(self, least: Array, precision: Scalar) -> Array:
        """Whether the standard error of each error bar is below `precision`; that of its variance is double."""
        variance = self.relative_variance()
        xp = namespace(variance)
        # Two or three draws may agree by chance, but hardly in the bins on both sides as well.
        beside = xp.maximum(xp.roll(variance, 1), xp.roll(variance, -1)) * (self.draws < 4)
        return (self.draws >= least) & (xp.maximum(variance, beside) <= (self.draws - 1) * (2 * precision) ** 2)

    def relative_variance(self) -> Array:
        """That of one draw of each diagonal entry, about its value in proportion to the loudness."""
        total = self.total.diagonal()
        cross = ratio(self.diagonal_times_loudness, total * self.loudness)
        of_loudness = ratio(self.loudness_squared, self.loudness**2) * (total != 0)
        return self.draws * (ratio(self.squares, total) ** 2 - 2 * cross + of_loudness)

    def is_far_from_singular(self, known: Array | float) -> bool:
        """Whether the matrix stays positive if its columns come from different draws."""
        errors = np.sqrt(np.maximum(self.mean(known).diagonal(), 1e-300))
        correlation = self.mean(known) / errors / errors[:, None]
        return bool(np.isfinite(correlation).all() and np.linalg.eigvalsh(correlation)[0] > _LEAST_EIGENVALUE)


def _fewest(meter: Meter) -> int:
    """The fewest draws from which the scatter of any bin can be judged. A large map has many modes in most bins."""
    return _DRAWS_TO_JUDGE_BY if meter.geometry.size < LARGE_MAP else 2


def _fewest_by_bin(meter: Meter, draws: Draws, most: int = _DRAWS_TO_JUDGE_BY) -> Array:
    """The same for each bandpower. N modes give an error bar to 1 / sqrt(2 N)."""
    if draws.number:
        return np.array(draws.number)
    xp = namespace(meter.binning.index, draws.precision)
    modes = xp.tile(meter.binning.modes, len(meter.labels.measured))
    return xp.clip(xp.ceil(1 / (2 * modes.clip(1) * draws.precision**2)), _fewest(meter), max(most, _fewest(meter)))


def _traced_sums(problem: Problem, draws: Draws, wanted: Array) -> _Sums:
    shared = problem, draws.key, wanted
    start = draws.number or _fewest(problem[0])
    least = _fewest_by_bin(problem[0], draws)
    first = map_items(covariance_draw, shared, np.arange(start), mesh=draws.mesh)
    diagonals = jnp.diagonal(first, 0, 1, 2)
    count = float(start) * jnp.asarray(wanted)
    sums = _Sums(first.sum(0), functools.reduce(jnp.hypot, diagonals), count, count, count, diagonals.sum(0))

    def is_precise(sums: _Sums) -> Array:
        return sums.are_enough(least, draws.precision) | ~wanted

    def step(sums: _Sums, number: Array) -> tuple[_Sums, None]:
        def draw_again() -> _Sums:
            return sums.add(covariance_draw(shared, number), wanted)

        return jax.lax.cond(is_precise(sums).all(), lambda: sums, draw_again), None

    if draws.number:
        return sums
    sums = jax.lax.scan(jax.checkpoint(step), sums, np.arange(start, MAX_DRAWS))[0]
    report_convergence(
        is_precise(sums),
        f"the covariance is NaN, or stopped at its cap of {MAX_DRAWS:,} draws before it had the precision that was "
        "asked for; check the spectrum, or give draws= to Estimator.covariance.",
    )
    return sums


def _warn_of_the_cap(sums: _Sums, precision: Scalar) -> None:
    reached = np.sqrt(np.max(sums.relative_variance() / (sums.draws - 1).clip(1))) / 2
    warn_unconverged(
        f"the covariance stopped at its cap of {MAX_DRAWS:,} draws, with error bars good to {reached:.2g} and not to "
        f"the precision of {precision:g} that was asked for; accept that, or "
        + option("raise precision=, or give draws= to Estimator.covariance.", "raise --precision.")
    )


def _until_precise(
    meter: Meter, draw_batch: _DrawBatch, wanted: np.ndarray, least: Array, draws: Draws, known: Array | float
) -> Array:
    """All the spectra of a bin stop together, since labels that are nearly alike make them nearly dependent."""
    bins = np.arange(len(wanted)) % len(meter.binning.modes)
    sums = _Sums.empty(len(wanted))
    batch: list[tuple[Array, Scalar]] = []
    for number in track(range(draws.number or MAX_DRAWS), "covariance"):
        batch = batch or draw_batch(number, wanted)
        columns, loudness = batch.pop(0)
        sums = sums.add(columns, wanted, loudness)
        if not np.isfinite(sums.total).all():
            raise ValueError("the covariance overflows float64; rescale the maps, so that their power is nearer 1.")
        if draws.number:
            continue
        unsettled = wanted & ~np.asarray(sums.are_enough(least, draws.precision))
        if not unsettled.any():
            break
        if draws.is_quick and (len(meter.channels) > 1 or sums.is_far_from_singular(known)):
            wanted = wanted & np.isin(bins, bins[unsettled])
    else:
        if not draws.number:
            _warn_of_the_cap(sums, draws.precision)
    return sums.mean(known)


def drawn(scene: Scene, draws: Draws, formula: Formula | None = None, wanted: Array | None = None) -> Array:
    """The covariance from draws; or that of a `formula`, with the `wanted` rows and columns from draws."""
    meter = scene.meter
    problem = meter, scene.maps()
    known = 0.0 if formula is None else formula.covariance
    if wanted is None:
        wanted = np.ones(len(meter.labels.measured) * len(meter.binning.modes), bool)
    if is_traced(problem, draws.key, wanted):
        return _traced_sums(problem, draws, wanted).mean(known)

    if meter.runs_on_host and draws.is_quick and draws.mesh is None and not meter.geometry.is_offloaded:
        problem = on_host(problem)

        def on_the_host(first: int, wanted: np.ndarray) -> list[tuple[Array, Scalar]]:
            def draw(number: int) -> tuple[Array, Scalar]:
                return draw_on_host(problem, formula, generator(draws.key, number), wanted)

            # The sphere's transforms use all the cores by themselves.
            work = math.prod(meter.geometry.fine_layout) * 2 * (not meter.geometry.transforms_on_host)
            return in_threads(draw, range(first, first + _AT_ONCE_ON_HOST), work)

        # Draws whose loudness is divided out scatter less.
        least = _fewest_by_bin(meter, draws, most=_DRAWS_TO_JUDGE_BY if formula is None else 4)
        return _until_precise(meter, on_the_host, np.asarray(wanted), least, draws, known)
    problem = jax.device_put(problem)

    def compiled(first: int, wanted: np.ndarray) -> list[tuple[Array, Scalar]]:
        numbers = first + np.arange(1 if draws.mesh is None else draws.mesh.size)
        batch = np.asarray(map_items(covariance_draw, (problem, draws.key, wanted), numbers, mesh=draws.mesh))
        return [(columns, 1.0) for columns in batch]

    return _until_precise(meter, compiled, np.asarray(wanted), _fewest_by_bin(meter, draws), draws, known)
