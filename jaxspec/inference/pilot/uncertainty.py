"""What the pilot's own uncertainty adds to the errors of the bandpowers."""

import numpy as np

from jaxspec.estimators.core.plan import Plan
from jaxspec.fields.lattice import multiplicity
from jaxspec.inference.pilot.curves import Pilot


def shape_covariance(plan: Plan, pilots: list[Pilot]) -> np.ndarray:
    """What the uncertainty of the pilot's shape inside the bins adds to the covariance.

    A bandpower stands for the plain mean over its bin, but weighs the modes otherwise. The two agree for the
    true shape, and differ where a steep spectrum's slope is not well known.
    """
    binning = plan.binning
    stokes = plan.stokes
    grid = plan.settings.grid
    k = grid.k.ravel()
    reported = binning.reported
    slot = np.ravel(binning.index)
    bins = reported.stop - reported.start
    covariance = np.zeros((len(stokes.names), bins) * 2)
    counted = np.ravel(binning.counted * multiplicity(grid.shape))
    for position, pilot, emphasis in zip(stokes.autos, pilots, np.asarray(plan.emphasis), strict=False):
        power = pilot.spectrum(k)
        nodes = len(pilot.k)
        place = np.interp(np.log(np.maximum(k, pilot.k[0])), np.log(pilot.k), np.arange(nodes))
        lower = place.astype(int)
        # Each mode's power is shared between the two nodes of the curve around it.
        cells = np.r_[slot * nodes + lower, slot * nodes + np.minimum(lower + 1, nodes - 1)]
        shares = np.r_[1 - place + lower, place - lower] * np.tile(power, 2)
        plain, weighted = (
            np.bincount(cells, shares * np.tile(weights, 2), binning.slots * nodes).reshape(-1, nodes)[reported]
            for weights in (counted, emphasis.ravel())
        )
        change = plain - weighted / np.maximum(weighted.sum(1, keepdims=True), 1e-300) * plain.sum(1, keepdims=True)
        change /= np.bincount(slot, counted, binning.slots)[reported, None]
        covariance[position, :, position] = change @ pilot.curve.covariance @ change.T
    return covariance.reshape(len(stokes.names) * bins, -1)
