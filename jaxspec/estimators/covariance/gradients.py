"""What one random map tells of the Gaussian covariance of quadratic estimates, through their gradients.

For estimates y' Q_b y of maps with covariance C, Cov[b, c] = 2 E[(Q_b y)' C (Q_c y)]. Each draw of y averages
over all modes, so a few draws do the work of thousands of simulations. With adaptive weights the estimate is not
quite quadratic. The same formula then takes its whole gradient, weights included, and errs high by a few percent.
"""

import collections
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxspec.estimators.core.decoupling import PlannedBlock
from jaxspec.estimators.core.meter import Meter
from jaxspec.estimators.core.method import Weights
from jaxspec.estimators.covariance.closed_form import Formula, carried
from jaxspec.estimators.observation.skies import FilteredMaps
from jaxspec.estimators.pseudo.method import mode_weights_of
from jaxspec.geometry.base import auto_power
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.batching import map_items
from jaxspec.runtime.execution.portable import only_if, stack_of
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.numerics import add_all, ratio, real_product, tensordot
from jaxspec.runtime.types import Array, Scalar

Problem: TypeAlias = tuple[Meter, FilteredMaps]


class _Derivatives(NamedTuple):
    """Those of the bandpowers, in one row, at one set of maps."""

    change: Callable[[list[Array]], Array]  # from a change in the maps to that in the bandpowers
    gradient: Callable[[Array], Mapping[int, Array]]  # its transpose; maps that have no gradient may be left out


def _by_jax(meter: Meter, maps: list[Array]) -> _Derivatives:
    _, change = jax.linearize(lambda maps: meter.bandpowers(maps)[0].ravel(), maps)
    transpose = jax.linear_transpose(change, maps)
    return _Derivatives(change, lambda weights: dict(enumerate(transpose(weights)[0])))


def _by_hand(meter: Meter, modes: Callable[[PlannedBlock], dict[int, Array]]) -> _Derivatives:
    """Without several tapers they are simple to write out, and then run on the host with nothing to compile."""
    labels = meter.labels

    def change(maps: list[Array]) -> Array:
        others = meter.modes_of(maps, True)
        return 2 * meter.decouple(meter.sums_of_modes(lambda own: modes(own) | others(own), True, real_product)).ravel()

    def gradient(weights: Array) -> dict[int, Array]:
        rows = weights.reshape(len(labels.measured), -1)
        in_modes: dict[tuple[type, int], tuple[Weights, np.ndarray]] = {}
        for planned in meter.blocks:
            if (own := rows[meter.rows_of(planned.block)]).any():
                of_slots = tensordot(own, planned.decoupler.matrix, 2)
                planes = planned.weights.total_transposed(meter.sides(planned.block), of_slots)
                for pair, plane in zip(planned.block.pairs, planes, strict=True):
                    for label, other in (pair, pair[::-1]):
                        term, owner = plane * modes(planned)[other], labels.owners[label]
                        if (place := (type(planned.weights), owner)) not in in_modes:
                            in_modes[place] = planned.weights, np.zeros((len(labels.maps[owner]), *term.shape), complex)
                        in_modes[place][1][label - labels.span(owner).start] += term
        gradients: dict[int, Array] = {}
        for (_, owner), (method, total) in in_modes.items():
            gradients[owner] = gradients.get(owner, 0) + method.modes_transposed(meter.channels[owner], total)
        return gradients

    return _Derivatives(change, gradient)


def _columns(distribution: FilteredMaps, derivatives: _Derivatives, wanted: Array) -> Array:
    """[c, b]: g_b' C g_c / 2 for the `wanted` columns c, with the gradients g_b = 2 Q_b y. The others are zero."""

    def column(number: Array | int) -> Array:
        unit = 1.0 * (namespace(wanted).arange(len(wanted)) == number)

        def drawn() -> Array:
            return derivatives.change(distribution.covariance_times(derivatives.gradient(unit))) / 2

        return only_if(wanted[number], drawn, 0 * unit)

    return stack_of(column, len(wanted), wanted)


def covariance_draw(shared: tuple[Problem, Array, Array], number: Array) -> Array:
    """The `_columns` of one draw, in a compiled program. It serves any method."""
    (meter, distribution), key, wanted = shared
    maps = distribution.draw(jax.random.fold_in(key, number))
    return _columns(distribution, _by_jax(meter.for_many_derivatives(), maps), jnp.asarray(wanted))


def _loudness(meter: Meter, modes: list[Array], formula: Formula) -> Array:
    """[bandpower]: the draw's power over its expectation, with the modes weighted as in that bandpower's variance."""
    drawn = auto_power(meter.geometry, meter.labels, modes)
    mean = formula.periodograms
    rows = []
    for (a, b), of_modes in zip(meter.labels.measured, mode_weights_of(meter), strict=True):
        weights = of_modes**2 / meter.binning.multiplicity
        seen = meter.binning.total(weights * (mean[a] * drawn[b] + drawn[a] * mean[b])) / 2
        rows.append(ratio(seen, meter.binning.total(weights * mean[a] * mean[b]), otherwise=1.0))
    return 1 + carried(meter, formula.variances, np.array(rows) - 1)


def draw_on_host(
    problem: Problem, formula: Formula | None, generator: np.random.Generator, wanted: np.ndarray
) -> tuple[Array, Scalar]:
    """`covariance_draw` without JAX, and the draw's loudness in each bandpower, if a formula tells that.

    A column is nearly in proportion to that, so dividing by it takes out most of the scatter between draws. Twins are
    left as they are, since factors that differed at all would swamp their faint differences.
    """
    meter, distribution = problem
    modes = meter.modes_of(distribution.draw(generator))
    columns = _columns(distribution, _by_hand(meter, modes), wanted)
    if formula is None or formula.has_twins:
        return columns, 1.0
    by_label = dict(collections.ChainMap(*map(modes, meter.blocks)))
    return columns, _loudness(meter, [by_label[label] for label in sorted(by_label)], formula)


def _summed_variance_draw(shared: tuple[Problem, Array, Array], number: Array) -> Array:
    (meter, distribution), scales, key = shared
    map_key, sign_key = jax.random.split(jax.random.fold_in(key, number))
    signs = jax.random.rademacher(sign_key, scales.shape, scales.dtype)
    gradient = _by_jax(meter, distribution.draw(map_key)).gradient(signs * scales)
    images = distribution.covariance_times(gradient)
    return add_all(jnp.sum(own * images[number]) for number, own in gradient.items()) / 2


def summed_variance(problem: Problem, scales: Array, key: Array, draws: int, mesh: Mesh | None = None) -> Array:
    """An unbiased estimate of the sum of the variances times `scales` squared. A draw costs one column."""
    shared = problem, scales, key
    if mesh is None and not is_traced(shared):  # one program then serves any number of draws
        shared = jax.device_put(shared)
        values = [map_items(_summed_variance_draw, shared, np.array([number])) for number in range(draws)]
        return np.asarray(np.mean(values))
    return map_items(_summed_variance_draw, shared, np.arange(draws), mesh=mesh).mean()
