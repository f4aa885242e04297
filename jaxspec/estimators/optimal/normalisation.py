"""The coupling of the optimal method, from as many probes as it needs.

At first each probe gives every column of the coupling. Where that is costly, further probes may give only the sum of
the columns, which then serves as a second control variate.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxspec.estimators.optimal.sample import Sample
from jaxspec.estimators.optimal.traces import Prober
from jaxspec.geometry.bins import Binning
from jaxspec.runtime.notes import method_option, warn_unconverged
from jaxspec.runtime.progress import working
from jaxspec.runtime.types import Array

MOST_PROBES = 1024  # B modes under much E take hundreds
# Probes are added until the bias that they leave in any bandpower is below this fraction of its error.
_TOLERATED_NOISE = 0.035
_NOTED = 3  # if the most probes leave this many times as much, there is a warning
_BESIDE_A_PEAK = 3  # that error is found by counting modes, and is about this many times larger beside a peak
# Probes are cheap while they hold fewer pixels than this in all.
_CHEAP_PIXELS = 2**20
# Cheap probes are added until the bias is this low, which leaves room for a sky that is far from the fiducial.
_NEGLIGIBLE_NOISE = 0.01
# The bias is judged for a sky that is this factor above and below the fiducial, in alternate slots.
_MISMATCH = 1.4
_CORRELATION = 0.5  # the noise between T and polarisation is judged for a sky with this, and not with 1
_COST_OF_THE_SUM = 2  # in columns
_ROUNDS_OF = 1.3  # it is judged again each time that the number of probes has grown by this factor
# With few probes each variance is known poorly, and the largest of many is up to this many times too large.
_OVERSTATED = 4


class Probes(NamedTuple):
    number: Array
    calibration: Array  # as the function of that name gives it


def _fewest_probes(pixels: int) -> int:
    """The fewest probes from which their own noise can be judged."""
    return 8 if pixels < 2**17 else 4


def _grown(count: int) -> int:
    return min(math.ceil(count * _ROUNDS_OF), MOST_PROBES)


def _add_while_cheap(sample: Sample) -> float:
    """Probe all the columns until their noise is negligible, or that becomes costly. Returns the noise."""
    pixels = sample.prober.lattice.size
    work = pixels * len(sample.powers) * (2 if len(sample.prober.lattice.shape) == 3 else 1)  # a cube is padded more
    count = _fewest_probes(pixels)
    while True:
        sample.add_columns(count)
        noise = _largest(sample.variance(_MISMATCH))
        if not np.isfinite(noise):
            raise ValueError(
                "the optimal method's coupling is not finite, since the fiducial spans more than float64 can "
                f"invert; give the noise, or use {method_option('pseudo')}."
            )
        if noise <= _NEGLIGIBLE_NOISE or count * work >= _CHEAP_PIXELS or count == MOST_PROBES:
            return noise
        count = _grown(count)


def _add_where_needed(sample: Sample, tolerated: float) -> float:
    """Probe the columns or their sum, whichever gains more for its time, until the noise is tolerable. Returns it."""
    costs = np.array([sample.binning.slots * len(sample.powers), _COST_OF_THE_SUM])
    while True:
        counts = np.array([len(sample.columns), len(sample.sums)])
        variances = sample.variances_apart(_MISMATCH)
        total = variances.sum(0)
        noise = _largest(total)
        # The worst bandpower decides, or else their mean.
        parts = variances[:, total.argmax()] if total.max() / _OVERSTATED > total.mean() else variances.mean(1)
        gains = parts / (counts * costs) * (counts < MOST_PROBES)
        if noise <= tolerated or not gains.max() > 0:
            return noise
        (sample.add_columns, sample.add_sums)[gains.argmax()](_grown(counts[gains.argmax()]))


def _largest(variances: np.ndarray) -> float:
    """The largest bias in any bandpower, over its error."""
    return float(np.sqrt(np.maximum(variances.mean(), variances.max() / _OVERSTATED)))


def normalise(
    prober: Prober, exact: np.ndarray, powers: np.ndarray, binning: Binning, known: np.ndarray
) -> tuple[np.ndarray, Probes, Probes]:
    """The coupling of the profiles with these `powers`; the probes that gave it; and those that gave its sum.

    `known` is the coupling of a few further modes, which is added.
    """
    sample = Sample(prober, exact, powers, binning, known)
    tolerated = _TOLERATED_NOISE * (_BESIDE_A_PEAK if known.any() else 1)
    tolerated /= 1 if prober.kind.left == prober.kind.right else _CORRELATION
    with working("probes"):
        noise = _add_while_cheap(sample)
        if noise > tolerated:
            noise = _add_where_needed(sample, tolerated)
    if noise > _NOTED * tolerated:
        warn_unconverged(
            f"the optimal method stopped at its cap of {MOST_PROBES:,} probes, which leave a bias of about "
            f"{noise:.2g} of an error bar; wider bins, or a fiducial that spans fewer decades, need fewer."
        )
    coupling, of_columns, of_sum = sample.calibrated()
    return (
        coupling + known,
        Probes(np.array(len(sample.columns)), of_columns),
        Probes(np.array(len(sample.sums)), of_sum),
    )
