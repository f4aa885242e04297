"""Smooth cross-spectra between maps that each have a plan, for the shapes inside the bins and for the covariance.

Two maps are compared under the product of their windows, in narrow rings. Their correlation is then fitted as that of
signals with a constant one, plus as much smooth variation as the rings bear out.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from jaxspec.estimators.core.plan import Plan
from jaxspec.fields.bins import sum_by_index
from jaxspec.fields.lattice import multiplicity, unfold
from jaxspec.fields.masks import independent_fraction
from jaxspec.fields.spectrum import TABLE_LENGTH, Spectrum, call_spectrum, common_nodes, radial_profile
from jaxspec.inference.excess.errors import weighted_maps
from jaxspec.inference.excess.local_power import narrow_rings
from jaxspec.runtime.numerics import ratio, real_product
from jaxspec.runtime.types import Array

_LARGEST = 1 - 1e-9  # of a correlation, so that its Fisher transform is finite
_CONSTANTS = np.tanh(np.linspace(-8, 8, 801))  # the correlations of the signals that are tried
_LENGTHS = (0.15, 0.5, 2.0)  # in log k, over which the correlation may vary
_VARIATIONS = np.geomspace(0.01, 10, 16)  # the sizes of that variation, in Fisher's transform
# A constant that is not zero must raise the log-likelihood by the first of these, and a variation by the second.
_EVIDENCE_FOR_A_CONSTANT = 2.0
_EVIDENCE_FOR_A_VARIATION = 4.0


class _Label(NamedTuple):
    """T, E or B of one map."""

    owner: int
    field: int
    signal: np.ndarray  # its fiducial, on the table's wavenumbers
    share: np.ndarray  # [ring]: the part of its power that is signal


class _Rings:
    def __init__(self, plan: Plan) -> None:
        self.grid = plan.settings.grid
        self.weights = plan.binning.measured * multiplicity(self.grid.shape)
        self.index = np.unique(narrow_rings(self.grid), return_inverse=True)[1].reshape(self.weights.shape)
        self.modes = np.asarray(sum_by_index(self.weights, self.index, int(self.index.max()) + 1))
        self.log_k = np.log(np.maximum(self.mean(self.grid.k), self.grid.fundamental / 2))

    def mean(self, values: Array) -> np.ndarray:
        return np.asarray(ratio(sum_by_index(values * self.weights, self.index, len(self.modes)), self.modes))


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
    """Correlations [ring, label, label] with a diagonal of zero, scaled down until some fields could have them."""
    return correlation * _LARGEST / np.maximum(-np.linalg.eigvalsh(correlation)[:, :1, None], _LARGEST)


def _labels(plans: Sequence[Plan], rings: _Rings, k: np.ndarray) -> list[_Label]:
    labels = []
    for owner, plan in enumerate(plans):
        fiducial = plan.settings.fiducial
        assert fiducial is not None
        shape = rings.grid.shape
        autos = [plan.sky(fiducial)[position] for position in plan.stokes.autos]
        totals = plan.instrument.totals(
            autos, np.asarray(plan.meter.method.window) / np.linalg.norm(plan.meter.method.window)
        )
        gain = plan.instrument.gain()
        for field, (letter, auto, total) in enumerate(zip(plan.stokes.fields, autos, totals, strict=True)):
            signal = call_spectrum(radial_profile(fiducial[2 * letter], rings.grid), [k], "the fiducial")
            share = ratio(rings.mean(unfold((auto * gain).native, shape)), rings.mean(unfold(total.native, shape)))
            labels.append(_Label(owner, field, np.asarray(signal), np.asarray(share)))
    return labels


def _direction_filter(plan: Plan, rings: _Rings) -> np.ndarray:
    """What undoes the way in which a prewhitener varies around each ring, since that differs from map to map."""
    response = unfold(plan.instrument.response.as_arrays(plan.instrument.lattice).native, rings.grid.shape)
    relative = ratio(np.abs(response), np.sqrt(rings.mean(response**2))[rings.index], otherwise=1.0)
    return np.sign(response) / np.clip(relative, 0.5, 2)


def cross_pilots(plans: Sequence[Plan], maps: Sequence[np.ndarray]) -> dict[tuple[int, int], Spectrum]:
    """The cross-spectra that are not zero, by the numbers of their labels. Each map is [component, *shape]."""
    rings = _Rings(plans[0])
    grid = rings.grid
    k = np.geomspace(grid.k[grid.k > 0].min() / 50, 1.01 * grid.k.max(), TABLE_LENGTH)
    k = common_nodes(k, *(own for plan in plans for own in (plan.settings.fiducial or {}).values()))
    labels = _labels(plans, rings, k)
    weighted = [weighted_maps(plan.meter.method, pixels, 0) for plan, pixels in zip(plans, maps, strict=True)]
    windows = [np.asarray(plan.meter.method.window) for plan in plans]
    filters = [_direction_filter(plan, rings) for plan in plans]

    def modes_under(owner: int, other: int) -> np.ndarray:
        is_alike = np.array_equal(windows[owner], windows[other])
        modes = scipy.fft.rfftn(weighted[owner] * (1 if is_alike else windows[other]), grid.shape) * filters[owner]
        return np.asarray(plans[owner].stokes.rotated(modes, grid.shape, np.array(grid.spacing)))

    correlation = np.zeros((len(rings.modes), len(labels), len(labels)))
    for first, second in itertools.combinations_with_replacement(range(len(plans)), 2):
        pairs = itertools.combinations(enumerate(labels), 2)
        between = [(a, b) for (a, one), (b, other) in pairs if (one.owner, other.owner) == (first, second)]
        if not between:
            continue
        sides = modes_under(first, second), modes_under(second, first)
        coverage = independent_fraction(windows[first] * windows[second])
        for a, b in between:
            left = sides[0][labels[a].field]
            right = sides[1][labels[b].field]
            cross, *autos = rings.mean(
                np.array([real_product(*pair) for pair in ((left, right), (left, left), (right, right))])
            )
            measured = np.asarray(ratio(cross, np.sqrt(autos[0]) * np.sqrt(autos[1])))
            ceiling = np.sqrt(labels[a].share * labels[b].share)
            smooth = _smoothed(measured, coverage * rings.modes, ceiling, rings.log_k)
            correlation[:, a, b] = correlation[:, b, a] = np.clip(smooth, -ceiling, ceiling)
    correlation = _possible(correlation)
    spectra = {}
    for a, b in zip(*np.nonzero(np.triu(correlation.any(0))), strict=True):
        of_signals = ratio(correlation[:, a, b], np.sqrt(labels[a].share * labels[b].share))
        fisher = np.interp(np.log(k), rings.log_k, np.arctanh(np.clip(of_signals, -_LARGEST, _LARGEST)))
        size = np.sqrt(labels[a].signal) * np.sqrt(labels[b].signal)
        spectra[int(a), int(b)] = Spectrum(k, np.tanh(fisher) * size, beyond="constant")
    return spectra
