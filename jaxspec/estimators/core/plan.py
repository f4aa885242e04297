"""A finished plan, which `Estimator` wraps for users. Here, bandpowers always have the axes [spectrum, bin]."""

import weakref
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.core.covariance.draws import Draws, average_covariance, fixed_draws, redrawn
from jaxspec.estimators.core.covariance.formula import (
    FORMULA_PRECISION,
    Formula,
    completed,
    decoupled_formula,
    warn_where_doubtful,
)
from jaxspec.estimators.core.covariance.gradients import Problem
from jaxspec.estimators.core.covariance.low_bins import with_low_bins_drawn
from jaxspec.estimators.core.meter import Meter
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.core.windows import Windows, windows_of_sums
from jaxspec.estimators.observation.instrument import FilteredMaps, Instrument
from jaxspec.fields.bins import Binning, bin_average
from jaxspec.fields.lattice import Sampled
from jaxspec.fields.simulate import check_correlations
from jaxspec.fields.spectrum import Spectra, SpectrumLike
from jaxspec.fields.stokes import Stokes
from jaxspec.runtime.arrays import as_float
from jaxspec.runtime.execution.portable import on_host
from jaxspec.runtime.execution.precision import float64
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array, ArrayLike

_FIDUCIAL_FORMULAS: "weakref.WeakKeyDictionary[Plan, dict[int, Formula | None]]" = weakref.WeakKeyDictionary()


class Plan(Internal):
    """Everything that planning gives. Its methods must be called in float64."""

    settings: Settings
    meter: Meter
    instrument: Instrument
    emphasis: Array  # this and the next are as in `CoupledMethod`
    periodogram: Array | None
    k: np.ndarray  # the mean |k| of each bin's modes
    modes: np.ndarray  # the number of measured modes in each bin, or in each of its sectors

    @property
    def stokes(self) -> Stokes:
        return self.settings.stokes

    @property
    def binning(self) -> Binning:
        return self.meter.method.binning

    @property
    def noise_bias(self) -> Array:
        return self.meter.decoupler(self.meter.decoupler.bias)

    @property
    def map_shape(self) -> tuple[int, ...]:
        """The shape of one map, as users pass it."""
        return (*self.stokes.axis, *self.settings.grid.shape)

    def by_sector(self, values: Array) -> Array:
        sectors = self.settings.sectors
        return values if sectors == 1 else values.reshape(*values.shape[:-1], -1, sectors)

    def as_given(self, values: Array) -> Array | dict[str, Array]:
        """From [..., spectrum, bin] to what users get."""
        return self.stokes.as_given(
            {name: self.by_sector(values[..., n, :]) for n, name in enumerate(self.stokes.names)}
        )

    def sky(self, spectra: Spectra) -> list[Sampled]:
        """Spectra on the modes, checked to be those of a field."""
        sampled = self.settings.on_modes(spectra)
        check_correlations(sampled, self.stokes.pairs, self.stokes.names)
        return sampled

    def bin_means(self, spectra: Spectra) -> np.ndarray:
        """The plain means over each bin's modes. They are close to `predict`, and cost far less."""
        shape = self.settings.grid.shape
        means = [self.binning.mean(spectrum.native, shape) for spectrum in self.settings.on_modes(spectra)]
        return np.array(means)[:, self.binning.reported]

    def predict(self, spectra: Spectra) -> Array:
        planes = self.instrument.planes(self.settings.on_modes(spectra, signed=True))
        return self.meter.decoupler(self.meter.method.expectation(planes))

    def predict_in_float32(self, spectra: Spectra) -> Array:
        """For traced spectra of a concrete plan. The sums that cancel are taken first, mode by mode, in float64."""
        lattice = self.instrument.lattice
        with float64() as deliver:
            gain = self.instrument.gain().unfolded(lattice).fine / self.settings.grid.pixel_volume
            own_index = np.arange(gain.size, dtype=np.int32).reshape(gain.shape)
            gains = jnp.broadcast_to(gain, (len(self.stokes.names), *gain.shape))
            weights = deliver(self.meter.decoupler(self.meter.method.responses(gains, own_index, gain.size)))
        values = [entry.unfolded(lattice).fine.ravel() for entry in self.settings.on_modes(spectra, signed=True)]
        return jnp.tensordot(weights, jnp.stack(values), 2, precision="highest")

    def windows(self, nodes: np.ndarray | None) -> Windows:
        """The bandpower windows, with the axes [spectrum, bin, spectrum, k]."""
        gain = self.instrument.gain().unfolded(self.instrument.lattice).fine
        k, weights = windows_of_sums(self.meter.method, gain, self.settings.grid, nodes)
        return Windows(k, self.meter.decoupler(weights))

    def closed_form(
        self, sky: list[Sampled] | None, noise: float = 1.0, periodogram: Array | None = None
    ) -> Formula | None:
        """The covariance for a sky plus `noise` times the noise, by the method's formula if it has one."""
        if (method := self.meter.method.with_formula) is None:
            return None
        of_sums = method.closed_form(self.instrument.with_noise_scaled(noise), sky, periodogram)
        return decoupled_formula(of_sums, self.meter.decoupler, self.stokes)

    def fiducial_formula(self, splits: int) -> Formula | None:
        """`closed_form` for the fiducial. It is kept, since the search scores a plan by it before it is used."""
        known = _FIDUCIAL_FORMULAS.setdefault(self, {})
        if splits not in known:
            assert self.settings.fiducial is not None
            periodogram = self.periodogram if splits == 1 else None
            known[splits] = self.closed_form(self.sky(self.settings.fiducial), 1 / splits, periodogram)
        return known[splits]

    def _over_splits(self, of_field: Callable[[Spectra | None], Array], spectra: Spectra, splits: int) -> Array:
        """With n splits, the covariance is that for their mean map, plus 1 / (n - 1) of that for its noise alone."""
        covariance = of_field(spectra)
        if splits > 1 and self.settings.noise is not None:
            covariance = covariance + of_field(None) / (splits - 1)
        return covariance

    def _formula(self, spectra: Spectra | None, splits: int) -> Formula | None:
        if spectra is not None and spectra is self.settings.fiducial:
            return self.fiducial_formula(splits)
        return self.closed_form(None if spectra is None else self.sky(spectra), 1 / splits)

    def _problem(self, spectra: Spectra | None, splits: int) -> Problem:
        meter = self.meter if splits == 1 else Meter(self.meter.method.with_fixed_weights(), self.meter.decoupler)
        return meter, self.instrument.maps(None if spectra is None else self.sky(spectra), 1 / splits)

    def _drawn(self, spectra: Spectra | None, splits: int, draws: Draws) -> Array:
        return average_covariance(self._problem(spectra, splits), draws)

    def drawn_covariance(self, spectra: Spectra, draws: Draws, splits: int = 1) -> Array:
        """From random draws alone."""
        return self._over_splits(lambda field: self._drawn(field, splits, draws), spectra, splits)

    def smooth_covariance(self, spectra: Spectra, splits: int = 1) -> Array:
        """By the formula, with a warning where that does not hold. Without a formula, from fixed draws."""

        def of_field(field: Spectra | None) -> Array:
            formula = self._formula(field, splits)
            if formula is None:
                return self._drawn(field, splits, fixed_draws())
            warn_where_doubtful(formula, self.settings.edges, self.settings.sectors)
            return formula.covariance

        return self._over_splits(of_field, spectra, splits)

    def covariance(self, spectra: Spectra, draws: Draws, splits: int = 1) -> Array:
        """By the formula in the bins where that holds, and from draws in the others. It cannot be traced."""

        def of_field(field: Spectra | None) -> Array:
            formula = self._formula(field, splits) if draws.precision >= FORMULA_PRECISION else None
            if formula is None:
                return self._drawn(field, splits, draws)
            if not formula.holds.all():
                instrument = self.instrument.with_noise_scaled(1 / splits)
                sky = None if field is None else self.sky(field)
                formula = with_low_bins_drawn(formula, *on_host((self.meter, instrument, sky)), draws)
            return completed(formula, lambda wanted: redrawn(self._problem(field, splits), formula, draws, wanted))

        return self._over_splits(of_field, spectra, splits)

    def cross_covariance(self, cross: SpectrumLike, autos: tuple[SpectrumLike, SpectrumLike], draws: Draws) -> Array:
        spectra = [*self.sky(autos[0]), *self.settings.on_modes(cross, signed=True), *self.sky(autos[1])]
        check_correlations(spectra, [(0, 0), (0, 1), (1, 1)], ["the cross-spectrum"] * 3)
        return average_covariance((self.meter, self.instrument.two_maps(*spectra)), draws)

    def counting_errors(self, power: Array, noise: float = 1.0) -> np.ndarray:
        """sqrt((C_aa C_bb + C_ab^2) / N) in one row, for bandpowers [spectrum, bin] plus `noise` times the noise."""
        autos = self.stokes.autos
        total = np.asarray(power) + noise * np.asarray(self.noise_bias)
        products = [np.abs(total[autos[a]] * total[autos[b]]) for a, b in self.stokes.pairs]
        return np.sqrt((products + total**2) / self.modes).ravel()

    def fiducial_maps(self, splits: int) -> FilteredMaps:
        """The distribution of the mean of the splits, or of two uncorrelated fields, under the fiducial."""
        settings = self.settings
        assert settings.fiducial is not None
        if settings.autos is None:
            return self.instrument.maps(self.sky(settings.fiducial), 1 / splits)
        (first,), (second,) = map(self.sky, settings.autos)
        return self.instrument.two_maps(first, Sampled.constant(0.0), second)

    def fiducial_errors(self, splits: int) -> np.ndarray:
        """The errors that mode counting gives for `fiducial_maps`."""
        settings = self.settings
        assert settings.fiducial is not None
        if settings.autos is None:
            return self.counting_errors(self.bin_means(settings.fiducial), 1 / splits)
        first, second = (np.asarray(bin_average(auto, settings.grid, settings.edges)) for auto in settings.autos)
        return np.sqrt(np.repeat(first * second, settings.sectors) / self.modes)

    def as_row(self, bandpowers: ArrayLike | Mapping[str, ArrayLike], name: str) -> Array:
        """From what users get to one row, in the order of the covariance."""
        parts = self.stokes.as_dict(bandpowers, name)
        shape = self.by_sector(self.modes).shape
        if not set(self.stokes.names) <= set(parts):
            raise ValueError(f"{name} must be a dict with the keys {self.stokes.names}, as the estimator returns.")
        arrays = [as_float(parts[key], name) for key in self.stokes.names]
        if any(array.shape != shape for array in arrays):
            raise ValueError(f"{name} have shape {arrays[0].shape}, but the estimator gives {shape}.")
        return jnp.concatenate([jnp.ravel(array) for array in arrays])
