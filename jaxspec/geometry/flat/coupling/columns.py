"""The coupling matrix. Each column is the mean of the sums, for the profile of one slot."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.fields.labels import Kind
from jaxspec.geometry.base import LARGE_MAP, Form, Leakage
from jaxspec.geometry.bins import Binning, sum_by_index
from jaxspec.geometry.flat.aperture import Aperture
from jaxspec.geometry.flat.coupling.expectation import MeanPeriodogram
from jaxspec.geometry.flat.coupling.many_tapers import many_taper_coupling
from jaxspec.geometry.flat.coupling.responses import responses
from jaxspec.geometry.flat.harmonics import analysis, through_map_products, turned
from jaxspec.geometry.flat.lattice import Lattice, multiplicity
from jaxspec.geometry.modes import Sampled, fold, matched
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.execution.threads import in_threads
from jaxspec.runtime.numerics import ratio, real_product
from jaxspec.runtime.types import Array

# On a `LARGE_MAP`, the term of the mean is found in float32 while no slot's power is more than this times any bin's.
_MOST_CONTRAST = 1e4


def _unaffected_by_the_mean(binning: Binning, mean: MeanPeriodogram, levels: Array, tolerance: float) -> np.ndarray:
    """The slots in whose columns, all together, removing the mean changes no bin's power by this fraction.

    Let s be the share of the window's power that falls in a slot, and n the slot's independent modes. A slot c loses
    2 s_c / n_c of its own power, and changes that of a slot b by up to 3 s_c s_b / n_b of its own.
    """
    lattice = mean.lattice
    own, *other = (real_product(side.dual_modes[0, 0], side.dual_modes[0, 0]) for side in mean.projections)
    window_power = np.asarray(np.sqrt(own * other[0]) if other else own)
    window_power *= multiplicity(lattice.fine_shape)
    is_quadrant = binning.fine_index.shape != window_power.shape
    shares = sum_by_index(
        fold(window_power, len(lattice.shape)) if is_quadrant else window_power, binning.fine_index, binning.slots
    )
    coverage = lattice.fine_size / lattice.size / shares.sum()
    shares = shares / shares.sum()
    per_mode = ratio(shares, coverage * binning.total(binning.weights), otherwise=1.0)
    on_the_bins = ratio(per_mode, levels, otherwise=np.inf)[binning.reported].max()
    changes = 3 * shares * levels * on_the_bins
    with_all_smaller = (changes <= changes[:, None]) @ changes
    return np.asarray(2 * per_mode + with_all_smaller < tolerance)


def _host_periodogram(
    binning: Binning, mean: MeanPeriodogram, levels: Array | None, tolerance: float, is_mild: bool
) -> Callable[..., Array]:
    """The mean periodogram as a function of a slot, its planes, and whether those are odd.

    Planning a large map is mostly this. The term of the mean is left out where the `tolerance` allows, and float32
    is used for the slots that are faint enough.
    """
    is_unaffected = is_faint = np.zeros(binning.slots, bool)
    if tolerance and levels is not None and mean.sides and all(own.others is None for own, _ in mean.sides):
        is_unaffected = _unaffected_by_the_mean(binning, mean, levels, tolerance)
        is_faint = np.asarray(levels * np.finfo(np.float32).eps < tolerance * levels[binning.reported].min())
    rough = mean.in_float32() if is_mild or is_faint.any() else mean

    def periodogram(slot: int, planes: Array, is_odd: bool) -> Array:
        single = planes.astype(np.float32)
        is_rough = is_faint[slot] and (is_mild or is_unaffected[slot])
        products = rough.power(rough.xi(single, is_odd)) if is_rough else mean.power(mean.xi(planes, is_odd))
        if not is_unaffected[slot]:
            products -= rough.loss(rough.c(single, is_odd)) if is_mild else mean.loss(mean.c(planes, is_odd))
        return products

    return periodogram


@portable("kind", heavy=True)
def _offloaded_periodogram(
    lattice: Lattice, apertures: tuple[Aperture, Aperture | None], kind: Kind, spectra: Sequence[Sampled]
) -> Array:
    return FlatLeakage(lattice, *apertures).periodogram(kind, spectra)


class FlatLeakage(Leakage):
    def __init__(self, lattice: Lattice, first: Aperture, second: Aperture | None) -> None:
        self.lattice = lattice
        self.apertures = first, second

    @functools.cached_property
    def mean(self) -> MeanPeriodogram:
        return MeanPeriodogram(self.lattice, *self.apertures)

    def periodogram(self, kind: Kind, spectra: Sequence[Sampled], *, roughly: bool = False) -> Array:
        if self.lattice.is_offloaded and not is_traced(self.lattice, self.apertures, spectra):
            return _offloaded_periodogram(self.lattice, self.apertures, kind, list(spectra))
        planes = {n: own.as_arrays(self.lattice).fine for n, own in enumerate(spectra) if n == 0 or not own.equals(0)}
        products = through_map_products(functools.partial(self.mean, roughly=roughly), kind, self.lattice, planes)
        return turned(analysis(kind), products, self.lattice.shape, self.lattice.spacing)

    def coupling(self, form: Form, powers: Array, levels: Array | None, tolerance: float) -> Array:
        lattice = self.lattice
        binning = form.binning
        is_on_host = namespace(powers, form.first.window, form.other.window, form.mode_weights) is np
        is_large = is_on_host and lattice.size >= LARGE_MAP
        is_plain = self.mean.first.others is None and form.second is None
        is_mild = False
        if is_large and levels is not None and self.mean.first.remove_mean and is_plain:
            is_mild = bool(levels.max() <= _MOST_CONTRAST * levels[binning.reported].min())
        if not form.first.is_single:
            is_isotropic = powers.shape == (1, *(size // 2 + 1 for size in lattice.fine_shape))
            if is_large and is_isotropic and len(lattice.shape) == 2 and is_plain:
                matrix = many_taper_coupling(form, self.mean, powers, np.float32 if is_mild else np.float64)
                return matrix[None, :, None]
            return responses(form, powers, binning.fine_index, binning.slots)
        if not is_on_host:
            mean = self.mean  # made here, and not inside the loop
            return self._columns(form, jnp.asarray(powers), lambda _, planes, is_odd: mean(planes, is_odd))
        return self._columns(form, powers, _host_periodogram(binning, self.mean, levels, tolerance * is_large, is_mild))

    def _columns(self, form: Form, powers: Array, periodogram: Callable[..., Array]) -> Array:
        lattice = self.lattice
        binning = form.binning
        spectra = range(len(powers))
        xp = namespace(powers)
        index, powers = matched(binning.fine_index, powers, ndim=len(lattice.shape))

        def column(spectrum: int, slot: Array | int, columns: int) -> Array:
            plane = xp.where(index[..., :columns] == slot, powers[spectrum, ..., :columns], 0)
            products = through_map_products(functools.partial(periodogram, slot), form.kind, lattice, {spectrum: plane})
            return binning.total(
                turned(analysis(form.kind), products, lattice.shape, lattice.spacing) * form.mode_weights
            )

        if xp is not np:

            def of_spectrum(spectrum: int) -> Array:
                of_slot = jax.checkpoint(lambda slot: column(spectrum, slot, powers.shape[-1]))
                return jax.lax.map(of_slot, xp.arange(binning.slots))

            return xp.stack([of_spectrum(spectrum) for spectrum in spectra]).transpose(2, 3, 0, 1)

        # Most slots end well before the last column of modes, and the transforms skip what lies beyond.
        ends = binning.last_columns(binning.fine_index)
        places = [(spectrum, slot) for spectrum in spectra for slot in np.flatnonzero(ends)[::-1]]
        found = in_threads(lambda place: column(*place, ends[place[1]]), places, lattice.size, label="coupling")
        matrix = np.zeros((len(spectra), binning.slots) * 2)
        for (spectrum, slot), sums in zip(places, found, strict=True):
            matrix[:, :, spectrum, slot] = sums
        return matrix
