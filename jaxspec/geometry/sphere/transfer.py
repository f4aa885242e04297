"""What a `FourierCut` does to the power at each multipole. It is not isotropic, so simulations find that.

Each is one set of random modes, which serves as T, as E and as B. It is measured with the cut and without, so that the
ratio of the two has only the scatter of the modes that are cut.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxspec.geometry.sphere.transforms import count_to, cross_power, spread, synthesise
from jaxspec.geometry.sphere.windows import SphereWindow
from jaxspec.runtime.memo import remembered
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.progress import track

# These leave an error of at most a fifth of a bandpower's, times the root of the fraction of its modes that is cut.
SIMULATIONS = 24
ROUGH_SIMULATIONS = 2  # for weights and pilots


class Transfer(NamedTuple):
    """Both are [label, label, multipole], and multiply a periodogram that has no cut."""

    direct: np.ndarray  # that of the same two labels
    mixing: np.ndarray  # that with E and B exchanged


def _uncut(window: SphereWindow) -> SphereWindow:
    return dataclasses.replace(window, plain=dataclasses.replace(window.plain, cut=None))


def _simulated(window: SphereWindow, white: np.ndarray) -> np.ndarray:
    """[without and with the cut, from its own label and from the other, label, coefficient]."""
    grid = window.grid
    count = len(window.components)
    assert window.amplitudes is not None
    alm = spread(window.amplitudes, grid.lmax) * white
    found = np.zeros((2, 2, *alm.shape), complex)
    for label in range(count):
        part = slice(1) if count - label == 3 or count == 1 else slice(count - 2, count)
        maps = synthesise(grid, (alm * (np.arange(count) == label)[:, None])[part], 2 * (part.start is not None))
        for number, own in enumerate((_uncut(window), window)):
            for seen, modes in zip(range(count)[part], own.transform(maps), strict=True):
                found[number, int(seen != label), seen] = modes
    return found


@remembered
def find_transfer(first: SphereWindow, second: SphereWindow | None, simulations: int) -> Transfer:
    """Between the labels of two windows, or of one."""
    sums: np.ndarray | float = 0.0
    for number in track(range(simulations), "the cut's transfer"):
        white = np.exp(2j * np.pi * np.random.default_rng(number).random(count_to(first.grid.lmax)))
        white[: first.grid.lmax + 1] = (
            np.sign(white[: first.grid.lmax + 1].real) * 0.5**0.5
        )  # those with m = 0 are real
        left = _simulated(first, white)
        right = left if second is None else _simulated(second, white)
        sums = sums + np.stack([cross_power(own[:, :, None], right) for own in np.moveaxis(left, 2, 0)], 2)
    (plain, plain_mixed), (cut, cut_mixed) = np.asarray(sums)
    direct = np.asarray(ratio(cut, plain))
    mixing = np.zeros(direct.shape)
    if min(direct.shape[:2]) > 1:
        spins = (slice(-2, None),) * 2
        mixing[spins] = ratio((cut_mixed - direct * plain_mixed)[spins], plain[spins][::-1, ::-1])
    return Transfer(direct, mixing)
