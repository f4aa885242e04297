"""What the pilot's own uncertainty adds to the errors of the bandpowers."""

import numpy as np

from jaxspec.estimators.core.plan import Plan
from jaxspec.fields.bins import sum_by_index
from jaxspec.fields.grid import magnitude, wavenumbers
from jaxspec.fields.lattice import fold, multiplicity
from jaxspec.fields.masks import extent
from jaxspec.inference.pilot.curves import Pilot
from jaxspec.inference.pilot.levelling import is_sharp
from jaxspec.runtime.types import Array

_UNPLACED = 0.5  # the power within this fraction of the step between modes may lie on either side of an edge


def shape_covariance(plan: Plan, pilots: list[Pilot]) -> np.ndarray:
    """What the uncertainty of the pilot's shape inside the bins adds to the covariance.

    A bandpower stands for the plain mean over its bin, but weighs the modes otherwise. The two agree for the
    true shape, and differ where a steep spectrum's slope is not well known.
    """
    binning = plan.binning
    stokes = plan.stokes
    grid = plan.settings.grid
    reported = binning.reported
    bins = reported.stop - reported.start
    by_quadrant = binning.sectors == 1  # mirrored modes then share a slot
    k = magnitude(wavenumbers(grid.shape, grid.spacing, quadrant=by_quadrant))
    slot = np.asarray(binning.index)[tuple(map(slice, k.shape))]
    counted = np.asarray(binning.counted) * multiplicity(grid.shape)
    covariance = np.zeros((len(stokes.names), bins) * 2)
    for position, pilot, emphasis in zip(stokes.autos, pilots, np.asarray(plan.emphasis), strict=False):
        weights = np.stack([counted, emphasis])
        power = pilot.spectrum(k) * (fold(weights, grid.ndim) if by_quadrant else weights)
        plain, weighted = _by_node(power, k, slot, binning.slots, pilot.k)[:, reported]
        change = plain - weighted / np.maximum(weighted.sum(1, keepdims=True), 1e-300) * plain.sum(1, keepdims=True)
        change /= np.asarray(binning.counts)[reported, None]
        covariance[position, :, position] = change @ pilot.curve.covariance @ change.T + _across_edges(plan, pilot)
    return covariance.reshape(len(stokes.names) * bins, -1)


def _across_edges(plan: Plan, pilot: Pilot) -> np.ndarray:
    """A map cannot tell on which side of an edge the nearest power lies. That matters where the pilot is sharp."""
    settings = plan.settings
    edges = settings.edges
    if settings.relief is None:
        return np.zeros(())
    is_level = is_sharp(pilot.spectrum, settings)
    step = 2 * np.pi / extent(settings.mask, settings.grid)
    doubt = pilot.spectrum(edges) * np.interp(edges, pilot.k, np.sqrt(pilot.curve.covariance.diagonal()))
    ndim = settings.grid.ndim
    moved = _UNPLACED * step * ndim * edges ** (ndim - 1) * doubt * (np.r_[is_level, False] | np.r_[False, is_level])
    change = np.repeat(np.diff(np.diag(moved), axis=0) / np.diff(edges**ndim)[:, None], settings.sectors, 0)
    return change @ change.T


def _by_node(planes: Array, k: np.ndarray, slot: np.ndarray, slots: int, nodes: np.ndarray) -> np.ndarray:
    """[plane, slot, node]: sums over the modes. Each is shared between the two nodes of the curve around it."""
    place = np.interp(np.log(np.maximum(k, nodes[0])), np.log(nodes), np.arange(len(nodes)))
    lower = place.astype(int)
    cells = slot * len(nodes) + lower

    def total(values: Array) -> np.ndarray:
        return np.reshape(sum_by_index(values, cells, slots * len(nodes)), (len(values), slots, len(nodes)))

    for_upper = total(planes * (place - lower))
    return total(planes) - for_upper + np.roll(for_upper, 1, -1)  # the last node passes nothing on
