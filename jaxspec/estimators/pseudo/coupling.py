"""The coupling of the paper's method. Each column is the mean of the sums, for the profile of one slot."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxspec.estimators.pseudo.bands import BandPower
from jaxspec.estimators.pseudo.expectation import LARGE_MAP, MeanPeriodogram
from jaxspec.estimators.pseudo.many_tapers import many_taper_coupling
from jaxspec.estimators.pseudo.quadratic import QuadraticForm
from jaxspec.estimators.pseudo.responses import responses
from jaxspec.fields.bins import sum_by_index
from jaxspec.fields.lattice import fold, matched, multiplicity, unfold
from jaxspec.fields.stokes import combine
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.threads import in_threads
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.types import Array

# On a `LARGE_MAP`, the term of the mean is found in float32 while no slot's power is more than this times any bin's.
_MOST_CONTRAST = 1e4


class _Shortcuts(NamedTuple):
    """What planning a large map on the host may spare."""

    is_mild: bool  # whether the term of the mean may be found in float32
    is_unaffected: np.ndarray  # [slot]: whether it may be left out
    is_faint: np.ndarray  # [slot]: whether the rest of the column may be found in float32


def _unaffected_by_the_mean(form: QuadraticForm, mean: MeanPeriodogram, levels: Array, tolerance: float) -> np.ndarray:
    """The slots in whose columns, all together, removing the mean changes no bin's power by this fraction.

    Let s be the share of the window's power that falls in a slot, and n the slot's independent modes. A slot c loses
    2 s_c / n_c of its own power, and changes that of a slot b by up to 3 s_c s_b / n_b of its own.
    """
    binning = form.binning
    lattice = form.lattice
    amplitudes = [np.abs(modes[0, 0]) for modes in mean.dual_modes]
    window_power = amplitudes[0] * amplitudes[-1] * multiplicity(lattice.fine_shape)
    is_quadrant = binning.fine_index.shape != window_power.shape
    shares = sum_by_index(
        fold(window_power, len(lattice.shape)) if is_quadrant else window_power, binning.fine_index, binning.slots
    )
    coverage = lattice.fine_size / lattice.size / shares.sum()
    shares = shares / shares.sum()
    per_mode = ratio(shares, coverage * binning.total(binning.measured * multiplicity(lattice.shape)), otherwise=1.0)
    on_the_bins = ratio(per_mode, levels, otherwise=np.inf)[binning.reported].max()
    changes = 3 * shares * levels * on_the_bins
    with_all_smaller = (changes <= changes[:, None]) @ changes
    return np.asarray(2 * per_mode + with_all_smaller < tolerance)


def _host_periodogram(mean: MeanPeriodogram, shortcuts: _Shortcuts) -> Callable[[Array, int], Array]:
    """The mean periodogram as a function of a slot's planes, and of that slot."""
    autocorrelation = mean.first_taper.autocorrelation
    power = BandPower(mean.lattice, autocorrelation, np.float64)
    quick_power = BandPower(mean.lattice, autocorrelation, np.float32) if shortcuts.is_faint.any() else power
    quick_loss = mean.single_precision_loss() if shortcuts.is_mild else None

    def periodogram(planes: Array, slot: int) -> Array:
        slot_power = quick_power if shortcuts.is_faint[slot] else power
        if shortcuts.is_unaffected[slot]:
            return slot_power(planes)
        if quick_loss is None:
            return power(planes) - mean.loss(planes)
        products = slot_power(planes)
        products -= quick_loss(planes)
        return products

    return periodogram


def _single_window_coupling(form: QuadraticForm, mean: MeanPeriodogram, powers: Array, shortcuts: _Shortcuts) -> Array:
    binning = form.binning
    stokes = form.stokes
    spectra = range(len(stokes.names))
    xp = namespace(powers, form.first.window)
    index, powers = matched(binning.fine_index, powers, ndim=len(form.lattice.shape))
    harmonics = stokes.harmonics(form.lattice.fine_shape, form.lattice.spacing)
    periodogram = _host_periodogram(mean, shortcuts) if xp is np else None

    def column(spectrum: int, slot: Array | int, columns: int) -> Array:
        """[spectrum, slot]. Spectra couple only within their group, so only that group's maps are transformed."""
        group = stokes.group_of[spectrum]
        pairs = [pair for pair, own in enumerate(stokes.group_of) if own == group]
        planes = xp.where(index[..., :columns] == slot, powers[spectrum, ..., :columns], 0)[None]
        if stokes.axis:
            cropped = [xp.asarray(harmonic)[..., :columns] for harmonic in harmonics[1:]]
            planes = unfold(planes, form.lattice.fine_shape)
            planes = combine(stokes.synthesis[pairs, spectrum : spectrum + 1], planes, [1.0, *cropped])
        products = mean(mean.correlations(planes)) if periodogram is None else periodogram(planes, int(slot))
        sums = form.bin(products, group) * form.taper_weights[group, 0, 0]
        return xp.pad(sums, [(pairs[0], len(stokes.names) - 1 - pairs[-1]), (0, 0)])

    if xp is not np:

        def of_spectrum(spectrum: int) -> Array:
            of_slot = jax.checkpoint(lambda slot: column(spectrum, slot, powers.shape[-1]))
            return jax.lax.map(of_slot, xp.arange(binning.slots))

        return xp.stack([of_spectrum(spectrum) for spectrum in spectra]).transpose(2, 3, 0, 1)

    # Most slots end well before the last column of modes, and the transforms skip what lies beyond.
    ends = binning.last_columns(binning.fine_index)
    places = [(spectrum, slot) for spectrum in spectra for slot in np.flatnonzero(ends)[::-1]]
    found = in_threads(lambda place: column(*place, ends[place[1]]), places, form.lattice.size, label="coupling")
    matrix = np.zeros((len(spectra), binning.slots) * 2)
    for (spectrum, slot), sums in zip(places, found, strict=True):
        matrix[:, :, spectrum, slot] = sums
    return matrix


def coupling(
    form: QuadraticForm, mean: MeanPeriodogram, powers: Array, levels: Array | None, tolerance: float
) -> Array:
    """[spectrum, slot, spectrum, slot] for the profiles `powers`. `levels` are a scalar fiducial's, if there is one.

    On a large map, the result may change the fiducial's bandpowers by the fraction `tolerance`.
    """
    aperture = form.first
    is_large = namespace(powers, aperture.window) is np and form.lattice.size >= LARGE_MAP
    is_plain = aperture.others is None and form.second is None
    is_mild = False
    if is_large and levels is not None and aperture.remove_mean and is_plain:
        is_mild = bool(levels.max() <= _MOST_CONTRAST * levels[form.binning.reported].min())
    if aperture.count == 1:
        is_unaffected = is_faint = np.zeros(form.binning.slots, bool)
        has_templates = aperture.others is not None or form.other.others is not None
        if tolerance and is_large and levels is not None and aperture.remove_mean and not has_templates:
            is_unaffected = _unaffected_by_the_mean(form, mean, levels, tolerance)
            is_faint = np.asarray(levels * np.finfo(np.float32).eps < tolerance * levels[form.binning.reported].min())
        return _single_window_coupling(form, mean, powers, _Shortcuts(is_mild, is_unaffected, is_faint))
    is_isotropic = powers.shape == (1, *(size // 2 + 1 for size in form.lattice.fine_shape))
    if is_large and is_isotropic and len(form.lattice.shape) == 2 and is_plain:
        return many_taper_coupling(form, mean, powers, np.float32 if is_mild else np.float64)[None, :, None]
    return responses(form, powers, form.binning.fine_index, form.binning.slots)
