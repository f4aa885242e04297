"""The coupling of the optimal method, from as many probes as it needs."""

import math

import numpy as np

from jaxspec.estimators.optimal.traces import Prober, calibration
from jaxspec.fields.bins import Binning
from jaxspec.runtime.notes import method_option, warn_unconverged
from jaxspec.runtime.progress import track

MOST_PROBES = 1024  # enough for any problem that float64 can hold, so reaching it gets a warning
# Probes are added until the bias that they leave in any bandpower is below this fraction of its error.
_TOLERATED_NOISE = 0.035
# Probes are cheap while they hold fewer pixels than this in all.
_CHEAP_PIXELS = 2**20
# Cheap probes are added until the bias is this low, which leaves room for a sky that is far from the fiducial.
_NEGLIGIBLE_NOISE = 0.01
# The bias is judged for a sky that is this factor above and below the fiducial, in alternate slots.
_MISMATCH = 1.4
_ROUNDS_OF = 1.3  # it is judged again each time that the number of probes has grown by this factor


def _fewest_probes(pixels: int) -> int:
    """The fewest probes from which their own noise can be judged."""
    return 8 if pixels < 2**17 else 4


def _calibrated(prober: Prober, exact: np.ndarray, squares: np.ndarray, means: np.ndarray) -> np.ndarray:
    return np.einsum("xyb,yb...->xb...", calibration(prober.stokes, exact, squares), means)


def _noise(prober: Prober, exact: np.ndarray, couplings: np.ndarray, squares: np.ndarray, binning: Binning) -> float:
    """The largest error that the probes leave in a bandpower, over its own, by the jackknife.

    The sums of a slot with n modes scatter by sqrt(2 / n) of their mean. Decoupling amplifies that and the probes'
    noise alike, so the two are compared before it.
    """
    stokes = prober.stokes
    count = len(couplings)
    slots = binning.slots
    sky = np.zeros(exact.shape)
    sky[stokes.autos] = _MISMATCH ** (-1.0) ** (np.arange(slots) // binning.sectors)
    sums = np.tensordot(couplings, sky, 2)
    left_out = [
        _calibrated(prober, exact, (squares.sum(0) - square) / (count - 1), (sums.sum(0) - own) / (count - 1))
        for own, square in zip(sums, squares, strict=True)
    ]
    variance = (count - 1) * np.var(left_out, 0)[:, binning.reported]
    autos = np.mean(left_out, 0)[stokes.autos][:, binning.reported]
    own = np.array([autos[a] * autos[b] * (1 + (a == b)) for a, b in stokes.pairs]) / binning.modes(
        prober.lattice.shape
    )
    # With few probes each slot's noise is known poorly, and the largest of many would overstate it.
    ratios = (variance / np.abs(own)).ravel()
    return float(np.sqrt(np.maximum(ratios.mean(), ratios.max() / 4)))


def normalise(
    prober: Prober, exact: np.ndarray, powers: np.ndarray, binning: Binning
) -> tuple[np.ndarray, np.ndarray, int]:
    """The calibration, the coupling of the profiles with these `powers`, and the number of probes that they took."""
    couplings = []
    squares = []
    next_look = _fewest_probes(prober.lattice.size)
    for number in track(range(MOST_PROBES), "probes"):
        coupling, square = prober.coupling(np.int32(number), powers, binning.fine_index, binning.live)
        couplings.append(np.asarray(coupling))
        squares.append(np.asarray(square))
        if len(couplings) >= next_look:
            are_cheap = len(couplings) * prober.lattice.size * len(powers) < _CHEAP_PIXELS
            noise = _noise(prober, exact, np.array(couplings), np.array(squares), binning)
            if not np.isfinite(noise):
                raise ValueError(
                    "the optimal method's coupling is not finite, since the fiducial spans more than float64 can "
                    f"invert; give the noise, or use {method_option('pseudo')}."
                )
            if noise <= (_NEGLIGIBLE_NOISE if are_cheap else _TOLERATED_NOISE):
                break
            next_look = min(math.ceil(len(couplings) * _ROUNDS_OF), MOST_PROBES)
    if noise > _TOLERATED_NOISE:
        warn_unconverged(
            f"the optimal method stopped at its cap of {MOST_PROBES:,} probes, which leave a bias of about "
            f"{noise:.2g} of an error bar; wider bins, or a fiducial that spans fewer decades, need fewer."
        )
    mixing = calibration(prober.stokes, exact, np.mean(squares, 0))
    return mixing, _calibrated(prober, exact, np.mean(squares, 0), np.mean(couplings, 0)), len(couplings)
