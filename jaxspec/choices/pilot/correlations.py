"""Smooth cross-spectra between the labels of maps that each have a plan, for the bins' shapes and the covariance.

Two maps are compared under the product of their windows, in narrow rings. Their correlation is then fitted as that of
signals with a constant one, plus as much smooth variation as the rings bear out.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxspec.choices.observed import observed_modes
from jaxspec.choices.pilot.views import ROUGH_NEIGHBOURS
from jaxspec.choices.rings import Rings
from jaxspec.estimators.core.measuring import mixture_of
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.optimal.inverse_covariance import make_weight
from jaxspec.estimators.optimal.planning import model_of
from jaxspec.estimators.pseudo.method import aperture_of
from jaxspec.fields.spectrum import TABLE_LENGTH, Spectrum, common_nodes
from jaxspec.geometry.base import power_of
from jaxspec.geometry.tables import call_spectrum, radial_profile
from jaxspec.runtime.execution.portable import on_host
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.progress import working
from jaxspec.runtime.types import Array

_LARGEST = 1 - 1e-9  # of a correlation, so that its Fisher transform is finite
_ROUNDING = 1e-9
_CONSTANTS = np.tanh(np.linspace(-8, 8, 801))  # the correlations of the signals that are tried
_LENGTHS = (0.15, 0.5, 2.0)  # in log k, over which the correlation may vary
_VARIATIONS = np.geomspace(0.01, 10, 16)  # the sizes of that variation, in Fisher's transform
# A constant that is not zero must raise the log-likelihood by the first of these, and a variation by the second.
_EVIDENCE_FOR_A_CONSTANT = 2.0
_EVIDENCE_FOR_A_VARIATION = 4.0


class _Label(NamedTuple):
    """T, E or B of one map."""

    owner: int
    place: int  # within its map
    signal: np.ndarray  # its fiducial, on the table's wavenumbers
    share: np.ndarray  # [ring]: the part of its power that is signal


def _smoothed(measured: np.ndarray, modes: np.ndarray, ceiling: np.ndarray, log_k: np.ndarray) -> np.ndarray:
    """The correlation of the two maps in each ring. Their noise keeps it below the `ceiling`."""
    fisher = np.arctanh(np.clip(measured, -_LARGEST, _LARGEST))
    roots = np.sqrt(modes)
    models = np.arctanh(np.clip(_CONSTANTS[:, None] * ceiling, -_LARGEST, _LARGEST))
    misfits = np.sum(((fisher - models) * roots) ** 2, 1) / 2
    is_zero = misfits[len(misfits) // 2] - misfits.min() < _EVIDENCE_FOR_A_CONSTANT
    model = 0 * fisher if is_zero else models[np.argmin(misfits)]
    best = _EVIDENCE_FOR_A_VARIATION
    variation = 0 * fisher
    for length in _LENGTHS:
        distances = np.sqrt(3) * np.abs(log_k - log_k[:, None]) / length
        kernel = (1 + distances) * np.exp(-distances)  # Matern's, for curves with one derivative
        values, vectors = np.linalg.eigh(kernel * roots * roots[:, None])
        residuals = vectors.T @ ((fisher - model) * roots)
        variances = 1 + _VARIATIONS[:, None] ** 2 * values.clip(0)
        evidence = np.sum(residuals**2 * (1 - 1 / variances) - np.log(variances), 1) / 2
        if evidence.max() > best:
            best = evidence.max()
            size = _VARIATIONS[np.argmax(evidence)]
            variation = size**2 * kernel @ (roots * (vectors @ (residuals / variances[np.argmax(evidence)])))
    return np.tanh(model + variation)


def _possible(correlation: np.ndarray) -> np.ndarray:
    """Correlations [label, label, k] that some fields could have. Each label keeps those with the earliest that it can.

    Scaling all of them down instead would set apart maps that are nearly alike, whenever a weak correlation is noisy.
    """
    factor = np.zeros(correlation.shape)
    for a, row in enumerate(factor):
        for b in range(a):
            room = np.sqrt(np.maximum(_LARGEST**2 - np.sum(row**2, 0), 0))
            row[b] = np.clip((correlation[a, b] - np.sum(row * factor[b], 0)) / factor[b, b], -room, room)
        row[a] = np.sqrt(1 - np.sum(row**2, 0))
    return np.einsum("aik,bik->abk", factor, factor)


def _labels(plans: Sequence[Plan], splits: Sequence[int], rings: Rings, k: np.ndarray) -> list[_Label]:
    labels = []
    for owner, (plan, count) in enumerate(zip(plans, splits, strict=True)):
        (planned,) = plan.fields
        (instrument,) = plan.instruments([count])
        fiducial = plan.settings.fiducial or {}
        autos = planned.assumed.fiducial or []
        window = np.asarray(planned.channel.window)
        totals = instrument.totals(autos, window / np.linalg.norm(window))
        gain = instrument.gain()
        for place, (letter, auto, total) in enumerate(zip(plan.labels.letters, autos, totals, strict=True)):
            profile = radial_profile(fiducial.get(2 * letter, np.zeros_like), plan.settings.grid)
            signal = call_spectrum(profile, [k], "the fiducial")
            share = ratio(*(rings.mean(own.on_native(plan.geometry)) for own in (auto * gain, total)))
            labels.append(_Label(owner, place, np.asarray(signal), np.asarray(share)))
    return labels


def _direction_filter(plan: Plan, rings: Rings) -> np.ndarray | None:
    """What undoes the way in which a prewhitener varies around each ring, since that differs from map to map."""
    if plan.fields[0].instrument.response.is_constant:
        return None
    response = plan.fields[0].instrument.response.on_native(plan.geometry)
    relative = ratio(np.abs(response), np.sqrt(rings.mean(response**2))[rings.index], otherwise=1.0)
    return np.sign(response) / np.clip(relative, 0.5, 2)


class _Comparer:
    """Weights two maps alike, so that the weighted maps are as correlated as the fields.

    A window can be applied to the other map afterwards. The optimal method's weights cannot: they leave little power
    at large scales, which the edges of another mask would swamp. So both are then found anew, under the common mask.
    """

    def __init__(self, plans: Sequence[Plan], maps: Sequence[np.ndarray], rings: Rings) -> None:
        self.plans = plans
        self.maps = maps
        self.windows = [np.asarray(plan.fields[0].channel.window) for plan in plans]
        self.filters = [_direction_filter(plan, rings) for plan in plans]

    def _evened(self, modes: Array, owner: int) -> Array:
        return modes if (factors := self.filters[owner]) is None else modes * factors

    def _modes(self, owner: int, other: int) -> Array:
        plan = self.plans[owner]
        uses_tapers = {self.plans[number].settings.uses_tapers for number in (owner, other)}
        if len(uses_tapers) == 1 and np.array_equal(self.windows[owner], self.windows[other]):
            return self._evened(observed_modes(plan.geometry, plan.fields[0].channel, self.maps[owner]), owner)
        if uses_tapers == {True}:
            channel, opposite = (on_host(self.plans[number].fields[0].channel) for number in (owner, other))
            filtered = channel.prefilter(mixture_of(self.maps[owner], 0))
            modes = aperture_of(channel).transform_within(filtered, aperture_of(opposite))
            return self._evened(plan.geometry.labelled(modes), owner)
        common = (plan.settings.mask > 0) & (self.plans[other].settings.mask > 0)
        settings = plan.settings.replace(mask=common)
        model = model_of(settings.assumed(settings.instrument()), settings.mask, plan.binning)
        channel = make_weight(settings, model, most_neighbours=ROUGH_NEIGHBOURS).channel
        return observed_modes(plan.geometry, channel, self.maps[owner])

    def __call__(self, first: int, second: int) -> tuple[Array, Array, float]:
        """The modes of both, and the fraction of them that are independent."""
        left = self._modes(first, second)
        right = left if first == second else self._modes(second, first)
        geometry = self.plans[0].geometry
        return (
            left,
            right,
            geometry.coverage(np.asarray(ratio(self.windows[first] * self.windows[second], geometry.areas**0.5))),
        )


@working("correlations")
def cross_pilots(
    plans: Sequence[Plan], maps: Sequence[np.ndarray], pairs: Sequence[tuple[int, int]]
) -> dict[tuple[int, int], Spectrum]:
    """Those of these pairs of labels that are not zero. Each map is [split, component, *shape]."""
    if not pairs:
        return {}
    grid = plans[0].settings.grid
    rings = Rings.well_filled(grid, np.min([plan.binning.weights for plan in plans], 0))
    k = np.geomspace(grid.lowest / 50, 1.01 * grid.k.max(), TABLE_LENGTH)
    k = common_nodes(k, *(own for plan in plans for own in (plan.settings.fiducial or {}).values()))
    labels = _labels(plans, [len(own) for own in maps], rings, k)
    compare = _Comparer(plans, maps, rings)

    def owners(pair: tuple[int, int]) -> tuple[int, int]:
        return labels[pair[0]].owner, labels[pair[1]].owner

    correlation = np.zeros((len(labels), len(labels), len(k)))
    for both, between in itertools.groupby(sorted(pairs, key=owners), owners):
        *sides, coverage = compare(*both)
        for a, b in between:
            left = sides[0][labels[a].place]
            right = sides[1][labels[b].place]
            pairs_of_modes = (left, right), (left, left), (right, right)
            cross, *autos = (rings.mean(power_of(plans[0].geometry, *pair)) for pair in pairs_of_modes)
            measured = np.asarray(ratio(cross, np.sqrt(autos[0]) * np.sqrt(autos[1])))
            ceiling = np.sqrt(labels[a].share * labels[b].share)
            smooth = _smoothed(measured, coverage * rings.modes, ceiling, np.log(rings.k))
            fisher = np.arctanh(np.clip(ratio(smooth, ceiling), -_LARGEST, _LARGEST))
            correlation[b, a] = np.tanh(np.interp(np.log(k), np.log(rings.k), fisher))
    possible = _possible(correlation)
    return {
        (a, b): Spectrum(k, possible[b, a] * np.sqrt(labels[a].signal) * np.sqrt(labels[b].signal), beyond="constant")
        for a, b in pairs
        if np.abs(possible[b, a]).max() > _ROUNDING
    }
