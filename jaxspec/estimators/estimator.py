"""The estimator that users plan once and apply many times."""

import weakref
from typing import Any, Generic, Literal, Self, Unpack, cast

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from typing_extensions import TypeVar

from jaxspec.estimators import measure
from jaxspec.estimators.application import Maps, Measurement, apply_plan
from jaxspec.estimators.covariance import checked_draws
from jaxspec.estimators.observation.noise import Noise
from jaxspec.estimators.pairs import Coherence, Power, Splits
from jaxspec.estimators.plan import Plan
from jaxspec.estimators.planning import checked_plan, measure_under_own_masks, plan_arguments
from jaxspec.estimators.settings import Changes, OnModes, Options, Weighting, traceable
from jaxspec.estimators.windows import Windows, spectra_at
from jaxspec.fields.bins import check_edges
from jaxspec.fields.grid import Grid
from jaxspec.fields.spectrum import Anisotropic, Spectra, SpectrumLike, Tabulated
from jaxspec.filters.prewhiteners import Prewhitener
from jaxspec.filters.tapers import Tapers
from jaxspec.runtime.arrays import as_lazy_float, whole_number
from jaxspec.runtime.frozen import Frozen
from jaxspec.runtime.precision import float64, is_traced, x64_enabled
from jaxspec.runtime.pytree import Pytree, copied, fresh
from jaxspec.runtime.types import Array, ArrayLike, Scalar

Kind = TypeVar("Kind", bound="Estimator[Any]")
_WINDOWS: "weakref.WeakKeyDictionary[Estimator[Any], Windows]" = weakref.WeakKeyDictionary()


class Estimator(Pytree, Generic[Power]):
    """Decoupled bandpowers of masked maps. Building it does the planning; calling it measures maps.

    Building works under `jit` and `grad` in float64, with the mask and the edges concrete.

    Args:
        grid: The grid of the maps.
        edges: Bin edges in |k|; bins are `[low, high)`.
        method: `"pseudo"` is the paper's: one stencil, tapers, and an exact coupling. `"optimal"` weights the map
            by the inverse of its covariance, which gives the smallest errors on any mask. It needs a `fiducial`,
            has no use for tapers or a prewhitener, and is planned outside `jit`.
        mask: 0 for unusable pixels. To the pseudo method other values are weights, such as inverse variances; the
            optimal one takes its weights from `noise`.
        tapers: `Slepian(3.0, 5)` by default, `Boxcar()` or `Apodized(width)`.
        prewhitener: `DiscDifference` or `Stencil`. The mask shrinks by its support.
        fiducial: A guess at the spectrum. It sets the weights, and the shape inside each bin.
        weighting: Taper weights from the `"fiducial"` (from the eigenvalues, if there is none), from the
            `"eigenvalue"`s, or from each map's own `"adaptive"` iteration, for which `predict` is only
            approximate.
        slope: Weight modes by k^slope and take the spectrum to fall as k^-slope inside each bin.
        noise: A pixel variance (a number or a map), or a spectrum. Its bias is subtracted, and its scatter is
            counted. It is not smoothed by the beam.
        beam: The beam's amplitude as a function of |k|, such as `GaussianBeam`. It is divided out.
        pixel_window: Whether to divide out the averaging over each pixel.
        transfer: A filter's factor on the signal's power: `function(ky, kx)`, or an array in FFT layout.
        cut: Modes to drop: `Stripes`, `function(ky, kx)`, or a boolean array in FFT layout.
        templates: Maps `(count, *grid.shape)` of foregrounds or systematics, to be projected out. The power that
            goes with them is accounted for.
        sectors: Split each bin into this many directions. The first is centred on the x (last) axis.
        second_mask: The mask of the second field in `cross`, if it differs.
        second_beam: Its beam, if it differs.
        autos: Guesses at the two fields' own spectra, as in `cross_covariance`, for the optimal method to weight
            each by. By default both are the fiducial.
        periodic: Whether the map wraps around at its edges.
        remove_mean: Whether to remove the mean, and leave k = 0 out of the bins.
        guard_bins: Whether to solve for the power outside the edges too. Without them it is taken as zero.

    Example:
        >>> grid = js.Grid((32, 32), 1.0)
        >>> estimator = js.Estimator(grid, [0.5, 3.0], tapers=js.Boxcar())
        >>> np.round(np.asarray(estimator.predict(lambda k: 3 + 0 * k)), 4).tolist()
        [3.0]
    """

    _frozen: Frozen[Plan]

    def __init__(
        self,
        grid: Grid,
        edges: ArrayLike,
        *,
        method: Literal["pseudo", "optimal"] = "pseudo",
        mask: ArrayLike | None = None,
        tapers: Tapers | None = None,
        prewhitener: Prewhitener | None = None,
        fiducial: Spectra | None = None,
        weighting: Weighting = "fiducial",
        slope: Scalar | None = None,
        noise: Noise | None = None,
        beam: SpectrumLike | None = None,
        pixel_window: bool = False,
        transfer: OnModes | None = None,
        cut: OnModes | None = None,
        templates: ArrayLike | None = None,
        sectors: int = 1,
        second_mask: ArrayLike | None = None,
        second_beam: SpectrumLike | None = None,
        autos: tuple[SpectrumLike, SpectrumLike] | None = None,
        periodic: bool = False,
        remove_mean: bool = True,
        guard_bins: bool = True,
    ) -> None:
        options = Options(
            method=method,
            mask=mask,
            tapers=tapers,
            prewhitener=prewhitener,
            fiducial=fiducial,
            weighting=weighting,
            slope=slope,
            noise=noise,
            beam=beam,
            pixel_window=pixel_window,
            transfer=transfer,
            cut=cut,
            templates=templates,
            sectors=sectors,
            second_mask=second_mask,
            second_beam=second_beam,
            autos=autos,
            periodic=periodic,
            remove_mean=remove_mean,
            guard_bins=guard_bins,
        )
        self._frozen = Frozen(plan_arguments(grid, edges, "T", options))

    @property
    def _plan(self) -> Plan:
        return self._frozen.value

    def replace(self, **changes: Unpack[Changes]) -> Self:
        """A new estimator, planned as if it had been built with these arguments changed.

        Where `estimate` chose the optimal method by itself, a change that needs the paper's method selects that.
        """
        settings = plan_of(self).settings
        if ("Q" in changes.get("components", settings.components)) != ("Q" in settings.components):
            raise ValueError("components cannot turn a scalar estimator into a polarised one, or back; build anew.")
        is_tapered = bool({"tapers", "prewhitener", "weighting", "slope"} & set(changes))
        if settings.method == "auto" and (
            is_tapered or changes.get("fiducial", True) is None or is_traced(traceable(changes))
        ):
            changes = {"method": "pseudo", **changes}
        arguments = settings.arguments() | changes  # type: ignore[operator]
        return with_plan(type(self), checked_plan(arguments, lambda: settings.replace(**changes)))

    def __repr__(self) -> str:
        method = f"tapers={self.tapers}, prewhitener={self.prewhitener}" if self.method == "pseudo" else "optimal"
        return f"{type(self).__name__}({self.grid}, {len(self.edges) - 1} bins, {method})"

    @property
    def method(self) -> Literal["pseudo", "optimal"]:
        """The `method` in use."""
        return "pseudo" if self._plan.settings.method == "pseudo" else "optimal"

    @property
    def grid(self) -> Grid:
        """The `grid` in use."""
        return self._plan.settings.grid

    @property
    def edges(self) -> np.ndarray:
        """The `edges` in use."""
        return copied(self._plan.settings.edges)

    @property
    def mask(self) -> np.ndarray:
        """The `mask` in use."""
        return copied(self._plan.settings.mask)

    @property
    def tapers(self) -> Tapers:
        """The `tapers` in use."""
        return self._plan.settings.tapers

    @property
    def prewhitener(self) -> Prewhitener | None:
        """The `prewhitener` in use."""
        return copied(self._plan.settings.prewhitener)

    @property
    def fiducial(self) -> Spectra | None:
        """The `fiducial` in use."""
        fiducial = self._plan.settings.fiducial
        return None if fiducial is None else self._plan.stokes.as_given(copied(fiducial))

    @property
    def k(self) -> np.ndarray:
        """The mean |k| of each bin's modes."""
        return copied(self._plan.k)

    @property
    def modes(self) -> np.ndarray:
        """The number N of each bin's modes in the full plane. Mode counting gives errors of C sqrt(2 / N)."""
        return copied(cast(np.ndarray, self._plan.by_sector(self._plan.modes)))

    @property
    def window(self) -> Array:
        """The pixel weights common to all tapers: the mask after shrinking and apodising, with a peak of 1."""
        window = self._plan.meter.method.window
        return window / window.max()

    @property
    def noise_bias(self) -> Power:
        """The bandpowers of the noise, which are subtracted from every auto-spectrum."""
        return self._as_given(self._plan.noise_bias)

    @property
    def coupling(self) -> Array:
        """The matrix from bandpowers to the pseudo-spectrum of `coupled`, without the guard bins."""
        reported, decoupler = self._plan.binning.reported, self._plan.meter.decoupler
        matrix = decoupler.coupling[:, reported, :, reported] * self.grid.pixel_volume / decoupler.scales
        return matrix.reshape(decoupler.scales.size, -1)

    def _as_given(self, values: Array) -> Power:
        return cast(Power, self._plan.as_given(values))

    def _apply(self, function: Measurement, *maps: Maps, mesh: Mesh | None, leading: tuple[int, ...] = ()) -> Array:
        if self._plan.settings.two_fields and len(maps) == 1:
            raise ValueError("this estimator has a second mask or beam, so it measures only cross(first, second).")
        return apply_plan(function, plan_of(self), maps, (*leading, *self._plan.map_shape), mesh)

    def _require_one_component(self, remedy: str) -> None:
        if self._plan.stokes.axis:
            raise ValueError(remedy)

    def __call__(self, maps: Maps, *, masks: ArrayLike | None = None, mesh: Mesh | None = None) -> Power:
        """The bandpowers of one map or of a batch.

        Args:
            maps: An array `(..., *grid.shape)`. A memory map or an iterator is read piece by piece.
            masks: A mask `(..., *grid.shape)` for each map, which multiplies the estimator's own. They may be traced.
                Each is planned for in float64, inside one compiled loop. Only the pseudo method takes them.
            mesh: Devices over which to spread the batch.

        Returns:
            Bandpowers `(..., bins)`, in the maps' unit squared times the pixel volume. They have the maps'
            precision, or float64 with `masks`.

        Raises:
            ValueError: If a shape is wrong, an unmasked pixel is not finite, or a mask leaves too few pixels. Under
                `jit`, the last two give NaN instead.
        """
        if masks is None or self._plan.settings.two_fields:
            return self._as_given(self._apply(measure.bandpowers, maps, mesh=mesh))
        return self._as_given(measure_under_own_masks(plan_of(self), cast(ArrayLike, maps), masks, mesh))

    def cross(self, first: Maps, second: Maps, *, mesh: Mesh | None = None) -> Power:
        """The cross-spectrum of two maps whose noise is independent, so that no bias is subtracted."""
        return self._as_given(self._apply(measure.bandpowers, first, second, mesh=mesh))

    def coupled(self, maps: Maps, second: Maps | None = None, *, mesh: Mesh | None = None) -> Power:
        """The binned power of the prewhitened or weighted maps, before decoupling and with the noise left in."""
        both = (maps,) if second is None else (maps, second)
        return self._as_given(self._apply(measure.pseudo_spectrum, *both, mesh=mesh))

    def splits(self, maps: ArrayLike, *, mesh: Mesh | None = None) -> Splits[Power]:
        """The mean over all pairs of `cross`, from maps `(..., splits, *grid.shape)`, under the fixed weights."""
        maps = as_lazy_float(maps, "the splits")
        leading = maps.shape[: -len(self._plan.map_shape)][-1:]
        if not leading or leading[0] < 2:
            raise ValueError(
                f"at least two splits are needed, on the axis before the map's; the shape is {maps.shape}."
            )
        values = self._apply(measure.split_bandpowers, maps, mesh=mesh, leading=leading)
        return Splits(self._as_given(values[..., 0, :, :]), self._as_given(values[..., 1, :, :]))

    def coherence(self, first: Maps, second: Maps, *, mesh: Mesh | None = None) -> Coherence:
        """Coherence and phase in each bin, from pseudo-spectra. The phase is that of modes with kx > 0."""
        self._require_one_component("coherence is defined for scalar fields; use js.Estimator.")
        values = self._apply(measure.coherence_and_phase, first, second, mesh=mesh)
        return Coherence(self._plan.by_sector(values[..., 0, 0, :]), self._plan.by_sector(values[..., 1, 0, :]))

    def predict(self, spectrum: Spectra) -> Power:
        """The expectation of the bandpowers of a sky with this spectrum, plus the estimator's noise."""
        plan = plan_of(self)
        entries = plan.stokes.as_dict(spectrum, "the spectrum").values()
        if is_traced(spectrum) and not is_traced(plan):
            if not any(isinstance(entry, Anisotropic | Tabulated) for entry in entries):
                k, weights = self._windows(None)
                values = spectra_at(spectrum, plan.stokes, k, origin=not plan.settings.remove_mean)
                return self._as_given(jnp.tensordot(weights, values, 2, precision="highest"))
            if not x64_enabled():
                return self._as_given(plan.predict_in_float32(spectrum))
        with float64(plan, spectrum, needed_by="Predicting with a traced estimator") as deliver:
            return self._as_given(deliver(plan.predict(spectrum)))

    def _windows(self, nodes: np.ndarray | None) -> Windows:
        if nodes is None and self in _WINDOWS:
            return copied(_WINDOWS[self])
        with float64(self, needed_by="Computing the windows of a traced estimator") as deliver:
            windows = deliver(plan_of(self).windows(nodes))
        if nodes is None and not is_traced(self):
            _WINDOWS[self] = copied(windows)
        return windows

    def windows(self, k: ArrayLike | None = None) -> Windows:
        """The bandpower windows, at every distinct |k| of the modes, or for a table sampled at `k`."""
        nodes, weights = self._windows(None if k is None else check_edges(k, "k", limited=False))
        shape = weights.shape[:-1] if self._plan.stokes.axis else self.modes.shape
        return Windows(nodes, weights.reshape(*shape, len(nodes)))

    def covariance(
        self,
        spectrum: Spectra,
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
            precision: Draws are made until the error bars have this relative precision. At 1,024 they stop, with
                a `ConvergenceWarning`.
            draws: Make exactly this many instead, which keeps the result smooth for `grad`.
            splits: Give the covariance of `splits(...).power` for this many splits, each with that noise.
            mesh: Devices over which to spread the draws.
        """
        if self._plan.settings.two_fields:
            raise ValueError("this estimator has a second mask or beam; use cross_covariance.")
        count = 1 if splits is None else whole_number(splits, "splits", minimum=2)
        with float64(self, spectrum, key, needed_by="The covariance") as deliver:
            return deliver(plan_of(self).covariance(spectrum, checked_draws(key, precision, draws, mesh), count))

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
        self._require_one_component("for polarisation, use covariance(..., splits=2).")
        with float64(self, spectrum, autos, key, needed_by="The covariance") as deliver:
            return deliver(plan_of(self).cross_covariance(spectrum, autos, checked_draws(key, precision, draws, mesh)))


def plan_of(estimator: "Estimator[Any]") -> Plan:
    """What the rest of the package knows of an estimator. It is not part of the interface."""
    return fresh(estimator._plan)  # noqa: SLF001


def with_plan(kind: type[Kind], plan: Plan) -> Kind:
    """The estimator whose plan is already made, from settings that were checked then."""
    estimator = object.__new__(kind)
    object.__setattr__(estimator, "_frozen", Frozen(plan))
    return estimator
