"""The estimator that users plan once and apply many times."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators import measure
from jaxspec.estimators.application import apply_plan
from jaxspec.estimators.coupling import expectation
from jaxspec.estimators.covariance import average_covariance
from jaxspec.estimators.instrument import Instrument
from jaxspec.estimators.plan import check_size, make_plan
from jaxspec.estimators.settings import Settings
from jaxspec.estimators.windows import Windows, pseudo_windows, spectra_at
from jaxspec.fields.bins import bin_average, check_edges
from jaxspec.fields.grid import Grid
from jaxspec.fields.lattice import Sampled
from jaxspec.fields.simulate import as_keys, check_correlations, tabulate_all
from jaxspec.fields.spectrum import Anisotropic, SpectrumLike, Tabulated
from jaxspec.fields.stokes import SCALAR, Stokes
from jaxspec.filters.prewhiteners import Prewhitener
from jaxspec.filters.tapers import Slepian, Tapers
from jaxspec.runtime.arrays import as_lazy_float, parameter, whole_number
from jaxspec.runtime.precision import float64, is_traced
from jaxspec.runtime.pytree import Array, Pytree, assign, evolve, fresh, static

Mesh = jax.sharding.Mesh
_WINDOWS: "weakref.WeakKeyDictionary[Estimator, Windows]" = weakref.WeakKeyDictionary()


class Splits(NamedTuple):
    """The mean cross-spectrum of several splits (`power`), and the noise bandpowers of one (`noise`)."""

    power: Any
    noise: Any


class Coherence(NamedTuple):
    """The magnitude-squared `coherence`, from 0 to 1, and the `phase` by which the second field leads."""

    coherence: Array
    phase: Array


def _setting(name: str) -> Any:
    return property(lambda self: getattr(self._settings, name), doc=f"The `{name}` in use.")


class Estimator(Pytree):
    """Decoupled bandpowers of masked maps. Building it does the planning; calling it measures maps.

    Building works under `jit` and `grad` in float64, with the mask and the edges concrete.

    Args:
        grid: The grid of the maps.
        edges: Bin edges in |k|; bins are `[low, high)`.
        mask: 0 for unusable pixels. Other values are weights, such as inverse variances.
        tapers: `Slepian(3.0, 5)` by default, `Boxcar()` or `Apodized(width)`.
        prewhitener: `DiscDifference` or `Stencil`. The mask shrinks by its support.
        fiducial: A guess at the spectrum. It sets the weights, and the shape inside each bin.
        weighting: Taper weights from the `"fiducial"` (from the eigenvalues, if there is none), from the
            `"eigenvalue"`s, or from each map's own `"adaptive"` iteration, for which `predict` and `covariance`
            are only approximate.
        slope: Weight modes by k^slope and take the spectrum to fall as k^-slope inside each bin.
        noise: A pixel variance (a number or a map), or a spectrum. Its bias is subtracted, and its scatter is
            counted. It is not smoothed by the beam.
        beam: The beam's amplitude as a function of |k|, such as `GaussianBeam`. It is divided out.
        pixel_window: Whether to divide out the averaging over each pixel.
        transfer: A filter's factor on the signal's power: `function(ky, kx)`, or an array in FFT layout.
        cut: Modes to drop: `Stripes`, `function(ky, kx)`, or a boolean array in FFT layout.
        sectors: Split each bin into this many directions. The first is centred on the x (last) axis.
        second_mask: The mask of the second field in `cross`, if it differs.
        second_beam: Its beam, if it differs.
        periodic: Whether the map wraps around at its edges.
        remove_mean: Whether to remove the mean, and leave k = 0 out of the bins.
        guard_bins: Whether to solve for the power outside the edges too. Without them it is taken as zero.

    Example:
        >>> grid = js.Grid((64, 64), 1.0)
        >>> estimator = js.Estimator(grid, [0.5, 1.5, 2.5], tapers=js.Boxcar())
        >>> np.round(np.asarray(estimator.predict(lambda k: 3 + 0 * k)), 4).tolist()
        [3.0, 3.0]
    """

    _settings: Settings
    _plan: measure.Plan
    _instrument: Instrument
    _stokes: Stokes = static()

    def __init__(
        self,
        grid: Grid,
        edges: Any,
        *,
        mask: Any = None,
        tapers: Tapers | None = None,
        prewhitener: Prewhitener | None = None,
        fiducial: Any = None,
        weighting: str = "fiducial",
        slope: Any = None,
        noise: Any = None,
        beam: SpectrumLike | None = None,
        pixel_window: bool = False,
        transfer: Any = None,
        cut: Any = None,
        sectors: int = 1,
        second_mask: Any = None,
        second_beam: SpectrumLike | None = None,
        periodic: bool = False,
        remove_mean: bool = True,
        guard_bins: bool = True,
    ) -> None:
        tapers = Slepian(3.0, 5) if tapers is None else tapers
        options = {name: value for name, value in locals().items() if name != "self"}
        self._prepare(Settings(**options), vars(self).get("_stokes", SCALAR))

    def _prepare(self, settings: Settings, stokes: Stokes) -> None:
        settings.check_types()
        count = getattr(settings.tapers, "count", 1)
        check_size(settings.grid.shape, components=len(stokes.components), slots=np.size(settings.edges), count=count)
        with float64(settings.traceable, needed_by="Building an estimator") as deliver:
            settings = settings.checked(stokes)
            plan, instrument = deliver(make_plan(settings, stokes))
            assign(self, _settings=deliver(settings), _plan=plan, _instrument=instrument, _stokes=stokes)

    @classmethod
    def _of(cls, settings: Settings, stokes: Stokes) -> Self:
        estimator = object.__new__(cls)
        estimator._prepare(settings, stokes)
        return estimator

    def replace(self, **changes: Any) -> Self:
        """A new estimator, planned with some of the arguments changed."""
        if unknown := set(changes) - set(vars(self._settings)):
            raise TypeError(f"an estimator has no argument {sorted(unknown)[0]!r}.")
        return self._of(evolve(self._settings, **changes), self._stokes)

    grid, edges, mask = _setting("grid"), _setting("edges"), _setting("mask")
    tapers, prewhitener, fiducial = _setting("tapers"), _setting("prewhitener"), _setting("fiducial")

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.grid}, {len(self.edges) - 1} bins, tapers={self.tapers}, "
            f"prewhitener={self.prewhitener})"
        )

    @property
    def k(self) -> np.ndarray:
        """The mean |k| of each bin's modes."""
        return bin_average(self.grid.k, self.grid, self.edges)

    @property
    def modes(self) -> np.ndarray:
        """The number N of each bin's modes in the full plane. Mode counting gives errors of C sqrt(2 / N)."""
        return self._by_sector(self._plan.form.binning.modes(self.grid.shape))

    @property
    def window(self) -> Array:
        """The pixel weights common to all tapers: the mask after shrinking and apodising, with a peak of 1."""
        return self._plan.form.first.window / self._plan.form.first.window.max()

    @property
    def noise_bias(self) -> Any:
        """The bandpowers of the noise, which are subtracted from every auto-spectrum."""
        return self._unpack(self._noise_bias)

    @property
    def _noise_bias(self) -> Array:
        return (self._plan.decoupler.matrix * self._plan.decoupler.bias).sum((2, 3))

    @property
    def coupling(self) -> Array:
        """The matrix from bandpowers to the pseudo-spectrum of `coupled`, without the guard bins."""
        reported, decoupler = self._plan.form.binning.reported, self._plan.decoupler
        matrix = decoupler.coupling[:, reported, :, reported] * self.grid.pixel_volume / decoupler.scales
        return matrix.reshape(decoupler.scales.size, -1)

    def _by_sector(self, values: Array) -> Array:
        sectors = self._settings.sectors
        return values if sectors == 1 else values.reshape(*values.shape[:-1], -1, sectors)

    def _unpack(self, values: Array) -> Any:
        """From [..., spectrum, bin] to what users get."""
        return self._by_sector(values[..., 0, :])

    @property
    def _item(self) -> tuple[int, ...]:
        return self.grid.shape

    def _apply(self, function: Callable[..., Any], *maps: Any, mesh: Mesh | None, splits: int = 0) -> Array:
        if self._settings.two_fields and len(maps) == 1:
            raise ValueError("this estimator has a second mask or beam, so it measures only cross(first, second).")
        return apply_plan(function, self._plan, maps, (splits, *self._item) if splits else self._item, mesh)

    def __call__(self, maps: Any, *, mesh: Mesh | None = None) -> Any:
        """Bandpowers `(..., bins)` of maps `(..., *grid.shape)`, in the maps' precision.

        A memory map or an iterator is read piece by piece. With a `mesh` the batch is spread over its devices.
        """
        return self._unpack(self._apply(measure.bandpowers, maps, mesh=mesh))

    def cross(self, first: Any, second: Any, *, mesh: Mesh | None = None) -> Any:
        """The cross-spectrum of two maps whose noise is independent, so that no bias is subtracted."""
        return self._unpack(self._apply(measure.bandpowers, first, second, mesh=mesh))

    def coupled(self, maps: Any, second: Any = None, *, mesh: Mesh | None = None) -> Any:
        """The binned pseudo-spectrum of the prewhitened maps, before decoupling and with the noise left in."""
        return self._unpack(
            self._apply(measure.pseudo_spectrum, maps, *([] if second is None else [second]), mesh=mesh)
        )

    def splits(self, maps: Any, *, mesh: Mesh | None = None) -> Splits:
        """The mean over all pairs of `cross`, from maps `(..., splits, *grid.shape)`, under the fixed weights."""
        maps = as_lazy_float(maps, "the splits")
        count = maps.shape[-len(self._item) - 1] if maps.ndim > len(self._item) else 1
        if count < 2:
            raise ValueError(
                f"at least two splits are needed, on the axis before the map's; the shape is {maps.shape}."
            )
        values = self._apply(measure.split_bandpowers, maps, mesh=mesh, splits=count)
        return Splits(self._unpack(values[..., 0, :, :]), self._unpack(values[..., 1, :, :]))

    def coherence(self, first: Any, second: Any, *, mesh: Mesh | None = None) -> Coherence:
        """Coherence and phase in each bin, from pseudo-spectra. The phase is that of modes with kx > 0."""
        if self._stokes != SCALAR:
            raise ValueError("coherence is defined for scalar fields; use js.Estimator.")
        values = self._apply(measure.coherence_and_phase, first, second, mesh=mesh)
        return Coherence(self._unpack(values[..., 0, :, :]), self._unpack(values[..., 1, :, :]))

    def _tabulate(self, spectrum: Any, *, signed: bool = False) -> list[Sampled]:
        settings = self._settings
        spectra = tabulate_all(
            spectrum,
            self._stokes,
            self.grid,
            settings.periodic,
            "the spectrum",
            origin=not settings.remove_mean,
            signed=signed,
        )
        if not signed:
            check_correlations(spectra, self._stokes.pairs, self._stokes.names)
        return [Sampled(entry.native, entry.fine) for entry in spectra]

    def predict(self, spectrum: Any) -> Any:
        """The exact expectation of the bandpowers of a sky with this spectrum, plus the estimator's noise."""
        return self._unpack(self._predict(spectrum))

    def _predict(self, spectrum: Any) -> Array:
        directional = any(isinstance(node, Anisotropic | Tabulated) for node in _entries(spectrum))
        if is_traced(spectrum) and not is_traced(self) and not directional:
            k, weights = self._windows(None)
            values = spectra_at(spectrum, self._stokes, k, origin=not self._settings.remove_mean)
            return jnp.tensordot(weights, values, 2, precision="highest")
        with float64(self, spectrum, needed_by="Predicting with a traced estimator") as deliver:
            planes = self._instrument.planes(self._tabulate(spectrum, signed=True))
            return deliver(self._plan.decoupler(expectation(self._plan.form, planes)))

    def _windows(self, nodes: np.ndarray | None) -> Windows:
        if nodes is None and self in _WINDOWS:
            return Windows(*map(fresh, _WINDOWS[self]))
        with float64(self, needed_by="Computing the windows of a traced estimator") as deliver:
            k, weights = pseudo_windows(self._plan.form, self._instrument.gain().fine, self.grid, nodes)
            windows = Windows(k, deliver(self._plan.decoupler(weights)))
        if nodes is None and not is_traced(self):
            _WINDOWS[self] = Windows(*map(fresh, windows))
        return windows

    def windows(self, k: Any = None) -> Windows:
        """The bandpower windows, exact at every distinct |k| of the modes, or for a table sampled at `k`."""
        k, weights = self._windows(None if k is None else check_edges(k, "k", limited=False))
        if self._stokes != SCALAR:
            return Windows(k, weights)
        return Windows(k, weights.reshape(*self._by_sector(np.empty(weights.shape[1])).shape, len(k)))

    def covariance(
        self,
        spectrum: Any,
        key: Array,
        *,
        precision: float = 0.01,
        draws: int | None = None,
        splits: int | None = None,
        mesh: Mesh | None = None,
    ) -> Array:
        """The Gaussian covariance of the bandpowers, for this spectrum plus the estimator's noise.

        Args:
            spectrum: The sky's spectrum.
            key: A random key.
            precision: Draws are made until the error bars have this relative precision, or 1,024 are made.
            draws: Make exactly this many instead, which keeps the result smooth for `grad`.
            splits: Give the covariance of `splits(...).power` for this many splits, each with that noise.
            mesh: Devices over which to spread the draws.
        """
        if self._settings.two_fields:
            raise ValueError("this estimator has a second mask or beam; use cross_covariance.")
        with float64(self, spectrum, key, needed_by="The covariance") as deliver:
            count = 1 if splits is None else whole_number(splits, "splits", minimum=2)
            maps = self._instrument.maps(self._tabulate(spectrum), 1 / count)
            covariance = self._average(maps, key, precision, draws, mesh)
            if count > 1 and self._settings.noise is not None:
                covariance += self._average(self._instrument.maps(None, 1 / count), key, precision, draws, mesh) / (
                    count - 1
                )
            return deliver(covariance)

    def cross_covariance(
        self,
        spectrum: SpectrumLike,
        key: Array,
        *,
        autos: tuple[SpectrumLike, SpectrumLike],
        precision: float = 0.01,
        draws: int | None = None,
        mesh: Mesh | None = None,
    ) -> Array:
        """The covariance of `cross` for two scalar fields with this cross-spectrum.

        `autos` are their own spectra before their beams, noise included. The rest is as in `covariance`.
        """
        if self._stokes != SCALAR:
            raise ValueError("for polarisation, use covariance(..., splits=2).")
        with float64(self, spectrum, autos, key, needed_by="The covariance") as deliver:
            spectra = [
                *self._tabulate(autos[0]),
                *self._tabulate(spectrum, signed=True),
                *self._tabulate(autos[1]),
            ]
            check_correlations(spectra, [(0, 0), (0, 1), (1, 1)], ["the cross-spectrum"] * 3)
            return deliver(self._average(self._instrument.two_maps(*spectra), key, precision, draws, mesh))

    def _average(self, maps: Any, key: Array, precision: float, draws: int | None, mesh: Mesh | None) -> Array:
        draws = None if draws is None else whole_number(draws, "draws")
        return average_covariance((self._plan, maps), as_keys(key), parameter(precision, "precision"), draws, mesh)


def _entries(spectrum: Any) -> list[Any]:
    return list(spectrum.values()) if hasattr(spectrum, "values") else [spectrum]
