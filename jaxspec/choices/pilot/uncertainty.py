"""What the pilot's own uncertainty adds to the errors of the bandpowers."""

from collections.abc import Sequence

import numpy as np

from jaxspec.choices.pilot.curves import Pilot
from jaxspec.choices.pilot.levelling import is_sharp
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.settings import Settings
from jaxspec.fields.spectrum import magnitude
from jaxspec.geometry.bins import between_nodes, sum_between_nodes, sum_by_index
from jaxspec.geometry.modes import fold
from jaxspec.runtime.linalg import lower_factors
from jaxspec.runtime.numerics import ratio

_UNPLACED = 0.5  # the power within this fraction of the step between modes may lie on either side of an edge


def shape_covariance(plan: Plan, pilots: Sequence[Sequence[Pilot]], means: np.ndarray) -> np.ndarray:
    """What the uncertainty of the shapes inside the bins adds to the covariance of spectra with these bin `means`.

    `pilots` are those of each field; none if its fiducial was given. A cross-spectrum moves with the mean of its two
    auto-spectra, and the pilots of correlated labels move together.
    """
    labels = plan.labels
    bins = means.shape[1]
    own = np.zeros((len(labels.owners), bins, bins))
    for number, (settings, planned, of_field) in enumerate(zip(plan.recipe.settings, plan.fields, pilots, strict=True)):
        pairs = zip(of_field, planned.emphasis, strict=False)
        for label, (pilot, emphasis) in enumerate(pairs, labels.span(number).start):
            own[label] = _inside_bins(plan, pilot, np.asarray(emphasis)) + _across_edges(settings, pilot)
    errors = np.sqrt(np.abs(own.diagonal(0, 1, 2)))
    between_bins = np.sum(np.asarray(ratio(own, errors[:, None] * errors[..., None])), 0) / errors.any(1).sum().clip(1)
    np.fill_diagonal(between_bins, 1)
    amplitudes = np.sqrt(means[labels.autos])
    factors = lower_factors(ratio(means[labels.positions], amplitudes * amplitudes[:, None]).transpose(2, 0, 1))
    relative = ratio(errors, means[labels.autos])
    squared_correlations = np.einsum("bai,dci->abcd", factors, factors) ** 2
    of_labels = squared_correlations * between_bins[:, None] * np.multiply.outer(relative, relative)
    halves = np.eye(len(own))[np.array(labels.pairs)].mean(1)
    of_pairs = np.einsum("xa,abcd,yc->xbyd", halves, of_labels, halves, optimize=True)
    return (of_pairs * np.multiply.outer(means, means)).reshape(means.size, -1)


def _inside_bins(plan: Plan, pilot: Pilot, emphasis: np.ndarray) -> np.ndarray:
    """A bandpower equals its bin's mean only if the pilot's shape is right, and a steep slope may not be well known."""
    binning = plan.binning
    reported = binning.reported
    k = np.asarray(plan.geometry.sample(magnitude, directional=binning.sectors > 1).native)
    slot = np.asarray(binning.index)[tuple(map(slice, k.shape))]
    weights = np.stack([binning.counted * binning.multiplicity, emphasis])
    # Without sectors, mirrored modes share a slot.
    power = pilot.spectrum(k) * (weights if binning.sectors > 1 else fold(weights, k.ndim))
    lower, fraction = between_nodes(np.log(np.maximum(k, pilot.k[0])), np.log(pilot.k))
    nodes = len(pilot.k)
    sums = sum_between_nodes(
        lambda parts: sum_by_index(parts, slot * nodes + lower, binning.slots * nodes), power, fraction
    )
    plain, weighted = sums.reshape(2, binning.slots, nodes)[:, reported]
    change = plain - weighted / np.maximum(weighted.sum(1, keepdims=True), 1e-300) * plain.sum(1, keepdims=True)
    change /= np.asarray(binning.counts)[reported, None]
    return np.asarray(change @ pilot.curve.covariance @ change.T)


def _across_edges(settings: Settings, pilot: Pilot) -> np.ndarray:
    """A map cannot tell on which side of an edge the nearest power lies. That matters where the pilot is sharp."""
    edges = settings.edges
    if settings.relief is None:
        return np.zeros(())
    is_level = is_sharp(pilot.spectrum, settings)
    step = 2 * np.pi / settings.geometry.extent(settings.mask)
    doubt = pilot.spectrum(edges) * np.interp(edges, pilot.k, np.sqrt(pilot.curve.covariance.diagonal()))
    ndim = settings.grid.dimensions
    moved = _UNPLACED * step * ndim * edges ** (ndim - 1) * doubt * (np.r_[is_level, False] | np.r_[False, is_level])
    change = np.repeat(np.diff(np.diag(moved), axis=0) / np.diff(edges**ndim)[:, None], settings.sectors, 0)
    return change @ change.T
