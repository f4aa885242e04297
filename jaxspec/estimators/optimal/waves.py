"""The coupling of the few modes that are far louder than W expects. Probes would need thousands of draws to find it."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from jaxspec.estimators.optimal.traces import Prober
from jaxspec.geometry.bins import Binning
from jaxspec.geometry.flat.grid import mode_numbers
from jaxspec.geometry.flat.lattice import Lattice, multiplicity
from jaxspec.geometry.modes import Sampled, matched, unfold
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.progress import track
from jaxspec.runtime.types import Array

_LOUD = 10  # times the power that W expects
_MARGIN = 2  # fine modes, by which a slot is widened
_MOST_WAVES = 128  # for each spectrum; each costs as much as measuring two maps


def around_peaks(fiducial: Sampled, relief: Sampled, binning: Binning, lattice: Lattice) -> Sampled:
    """The spectrum for which W is built: the fiducial, with each slot that holds a peak widened.

    W cannot follow a step. It is level across a slot, so that a peak counts the same anywhere in it, only if its steps
    lie outside.
    """
    if not np.any(relief.fine**2 > _LOUD):
        return fiducial
    power, index, amplitude = matched(fiducial.fine, binning.fine_index, relief.fine, ndim=len(lattice.shape))
    loud = power * np.isin(index, index[amplitude**2 > _LOUD])
    modes = ["wrap"] * (power.ndim - 1) + ["mirror"]
    widened = scipy.ndimage.maximum_filter(unfold(loud, lattice.fine_shape), 2 * _MARGIN + 1, mode=modes)
    return Sampled(fiducial.native, np.maximum(unfold(power, lattice.fine_shape), widened))


@portable()
def _sums_of_wave(prober: Prober, cycles: Array, amplitudes: Sequence[Array]) -> Array:
    """The mean sums [spectrum, slot] of a wave with a random phase and these amplitudes in each side's components."""
    xp = namespace(cycles)
    phase = 2 * np.pi * xp.tensordot(cycles, xp.indices(prober.lattice.shape), 1)

    def sums(wave: Array) -> Array:
        left, right = (xp.tensordot(own, wave, 0) for own in amplitudes)
        return prober.bands.sums(
            prober.bands.modes(prober.first(left)), prober.bands.modes(prober.second.weighted(right))
        )

    return sums(xp.cos(phase)) + sums(xp.sin(phase))


def _amplitudes(size: int, label: int, wavevector: np.ndarray) -> np.ndarray:
    """Those in a part's components, for a wave in one of its labels."""
    if size == 1:
        return np.ones(1)
    turn = 2 * np.arctan2(*wavevector)
    return np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])[label]


def loud_coupling(
    prober: Prober, powers: np.ndarray, expected: np.ndarray, binning: Binning
) -> tuple[np.ndarray, np.ndarray]:
    """The exact coupling [spectrum, slot, spectrum, slot] of the loudest modes, and the powers that are left.

    `powers` are the profiles on the fine modes, and `expected` those for which W was built.
    """
    lattice = prober.lattice
    kind = prober.kind
    shape = lattice.fine_shape
    cycles = np.stack(np.broadcast_arrays(*mode_numbers(shape)), -1) / shape
    coupling = np.zeros((len(powers), binning.slots) * 2)
    rest = powers.copy()
    for auto in kind.leading:
        loud = np.flatnonzero(abs(powers[auto]) > _LOUD * abs(expected[auto]))
        for place in track(loud[np.argsort(-abs(powers[auto].flat[loud]))][:_MOST_WAVES], "waves"):
            mode = np.unravel_index(place, powers[auto].shape)
            amplitudes = [
                _amplitudes(size, label, cycles[mode] / lattice.spacing)
                for size, label in zip((kind.left, kind.right), kind.pairs[auto], strict=True)
            ]
            variance = powers[auto][mode] * multiplicity(shape)[mode[-1]] / lattice.fine_size
            coupling[..., auto, binning.fine_index[mode]] += variance * _sums_of_wave(prober, cycles[mode], amplitudes)
            rest[auto][mode] = 0
    return coupling, rest
