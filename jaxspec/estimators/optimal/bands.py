"""Choosing the matrices Q_b: the padding, and the weight of each mode."""

import math

import numpy as np
import scipy.fft
import scipy.ndimage

from jaxspec.estimators.optimal.form import pair_products
from jaxspec.estimators.optimal.traces import Prober, sum_over_probes
from jaxspec.geometry.flat.grid import mode_numbers
from jaxspec.geometry.flat.lattice import Lattice
from jaxspec.geometry.windows import PixelNoise
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.types import Array

_SMALL_MAP = 2**14  # pixels; a map of up to this size is padded to twice its width
_PADDING = 4 / 3  # a larger one is padded by this factor, which is nearly as good and far quicker
# The misfit of W is measured on probes with this many pixels in all.
_MISFIT_PIXELS = 2**20
_MISFIT_PROBES = 48  # a small map takes no more probes than this
_MISFIT_SMOOTHING = 0.7  # the misfit is then smoothed over this many modes, to average out the probes' noise
# It is kept this many times above that noise. A value that fell near zero by chance would give one mode a bin's weight.
_LEAST_SIGNIFICANCE = 3


def padded_shape(lattice: Lattice, is_cut: bool) -> tuple[int, ...]:
    """Padding keeps Q from joining opposite edges. A cut is a set of native modes, so it needs those."""
    if lattice.periodic or is_cut:
        return lattice.shape
    if lattice.size <= _SMALL_MAP:
        return lattice.fine_shape
    return tuple(scipy.fft.next_fast_len(math.ceil(_PADDING * size), real=True) for size in lattice.shape)


def nearest_modes(shape: tuple[int, ...], source: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """For each mode of a grid, the index of the nearest one of another grid with the same pixels."""
    triples = zip(mode_numbers(shape), shape, source, strict=True)
    *others, last = (np.round(number * other / size).astype(int) for number, size, other in triples)
    return *(index % size for index, size in zip(others, source, strict=False)), np.minimum(last, source[-1] // 2)


@portable(heavy=True)
def _probe_spectra(prober: Prober, number: Array, planes: Array, noise: PixelNoise | None) -> list[Array]:
    left, right = prober.products(number, planes, noise)
    products = (pair_products(prober.kind, *sides) for sides in ((left, right), (left, left), (right, right)))
    return [prober.bands.spectra(pairs)[np.array(prober.kind.leading)] for pairs in products]


def _summed_spectra(prober: Prober, planes: Array, noise: PixelNoise | None, count: int) -> np.ndarray:
    """[3, field, *modes]: over probes x, the summed cross-spectrum of x and W C x, and the spectrum of each."""
    # Negative numbers give other probes than those of the traces, which must not depend on the weights.
    numbers = -1 - np.arange(count, dtype=np.int32)
    return np.asarray(
        sum_over_probes(
            lambda own: np.array(_probe_spectra(prober, own, planes, noise)), numbers, prober.lattice.fine_size
        )
    )


def misfit(prober: Prober, planes: Array, noise: PixelNoise | None) -> np.ndarray:
    """rho[field, *modes]: W C, which would be 1 if W were exact.

    A few tens of neighbours cannot follow every wiggle of a spectrum, or its largest scales. A mode of W d then has
    rho^2 times the variance that it should, and dividing its weight by rho^2 undoes that far from the gaps.
    """
    lattice = prober.lattice
    count = int(np.clip(_MISFIT_PIXELS // lattice.size, 1, _MISFIT_PROBES))
    count = math.ceil(count / (2.5 if len(lattice.shape) == 3 else 1))  # in a cube, the smoothing spans more modes
    # A series has few neighbouring modes to average over, so it is smoothed more widely.
    smoothing = _MISFIT_SMOOTHING * (4 if len(lattice.shape) == 1 else 1)
    widths = smoothing * np.divide(prober.bands.shape, lattice.shape)
    modes = ["wrap"] * (len(widths) - 1) + ["mirror"]
    axes = tuple(range(-len(widths), 0))
    product, power, response = scipy.ndimage.gaussian_filter(
        _summed_spectra(prober, planes, noise, count), widths, mode=modes, axes=axes, truncate=2.5
    )
    rho = np.asarray(ratio(product, power))
    averaged = count * (2 * math.sqrt(math.pi) * smoothing) ** len(widths)
    rho = np.maximum(rho, _LEAST_SIGNIFICANCE * np.sqrt(np.abs(ratio(response, power) - rho**2) / averaged))
    return np.where(rho > 0, rho, 1)
