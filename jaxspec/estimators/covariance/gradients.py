"""What one random map tells of the Gaussian covariance of quadratic estimates, through their gradients.

For estimates y' Q_b y of maps with covariance C, Cov[b, c] = 2 E[(Q_b y)' C (Q_c y)]. Each draw of y averages
over all modes, so a few draws do the work of thousands of simulations. With adaptive weights the estimate is not
quite quadratic. The same formula then takes its whole gradient, weights included, and errs high by a few percent.
"""

import collections
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxspec.estimators.core.meter import Meter
from jaxspec.estimators.covariance.closed_form import Formula, carried
from jaxspec.estimators.observation.skies import FilteredMaps
from jaxspec.estimators.pseudo.method import aperture_of, mode_weights_of, weights_of
from jaxspec.geometry.base import auto_power
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.batching import map_items
from jaxspec.runtime.execution.portable import stack_of
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.numerics import add_all, lookup, ratio, real_product, tensordot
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


def _modes(meter: Meter, maps: Sequence[Array]) -> list[Array]:
    return [
        own for channel, one in zip(meter.channels, maps, strict=True) for own in aperture_of(channel).transform(one)
    ]


def _by_hand(meter: Meter, modes: list[Array]) -> _Derivatives:
    """Under single windows they are simple to write out, and then run on the host with nothing to compile."""
    labels = meter.labels

    def change(maps: list[Array]) -> Array:
        both = modes + _modes(meter, maps)
        return 2 * meter.decouple(meter.sums_of_modes(lambda _: both, True, real_product)).ravel()

    def gradient(weights: Array) -> dict[int, Array]:
        rows = weights.reshape(len(labels.measured), -1)
        terms: dict[int, list[Array]] = collections.defaultdict(list)
        for planned in meter.blocks:
            if (own := rows[meter.rows_of(planned.block)]).any():
                of_slots = tensordot(own, planned.decoupler.matrix, 2)
                of_modes = lookup(of_slots, meter.binning.index) * weights_of(planned).of_modes
                planes = meter.geometry.spectra_transposed(planned.block.kind, of_modes)
                for (i, j), plane in zip(planned.block.pairs, planes, strict=True):
                    terms[i].append(plane * modes[j])
                    terms[j].append(plane * modes[i])
        gradients = {}
        for owner in sorted({labels.owners[label] for label in terms}):
            own_labels = range(len(modes))[labels.span(owner)]
            in_modes = np.array([add_all(terms[label] or [0 * modes[label]]) for label in own_labels])
            gradients[owner] = aperture_of(meter.channels[owner]).transform_transposed(in_modes)
        return gradients

    return _Derivatives(change, gradient)


def _columns(distribution: FilteredMaps, derivatives: _Derivatives, wanted: Array) -> Array:
    """[c, b]: g_b' C g_c / 2 for the `wanted` columns c, with the gradients g_b = 2 Q_b y. The others are zero."""

    def column(number: Array | int) -> Array:
        unit = 1.0 * (namespace(wanted).arange(len(wanted)) == number)

        def drawn() -> Array:
            return derivatives.change(distribution.covariance_times(derivatives.gradient(unit))) / 2

        if is_traced(wanted):
            return jax.lax.cond(wanted[number], drawn, lambda: 0 * unit)
        return drawn() if wanted[number] else 0 * unit

    return stack_of(column, len(wanted), wanted)


def covariance_draw(shared: tuple[Problem, Array, Array], number: Array) -> Array:
    """The `_columns` of one draw, in a compiled program. It serves any method."""
    (meter, distribution), key, wanted = shared
    maps = distribution.draw(jax.random.fold_in(key, number))
    return _columns(distribution, _by_jax(meter, maps), jnp.asarray(wanted))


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
    problem: Problem, formula: Formula, generator: np.random.Generator, wanted: np.ndarray
) -> tuple[Array, Scalar]:
    """`covariance_draw` without JAX, for single windows, and the draw's loudness in each bandpower.

    A column is nearly in proportion to that, so dividing by it takes out most of the scatter between draws. Twins are
    left as they are, since factors that differed at all would swamp their faint differences.
    """
    meter, distribution = problem
    modes = _modes(meter, distribution.draw(generator))
    columns = _columns(distribution, _by_hand(meter, modes), wanted)
    return columns, 1.0 if formula.has_twins else _loudness(meter, modes, formula)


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
