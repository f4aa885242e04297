"""The estimator that users plan once and apply many times."""

import weakref
from typing import Any, Generic, Self, Unpack, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from typing_extensions import TypeVar

from jaxspec.estimators.core import meter
from jaxspec.estimators.core.batches import Maps, Measurement, apply_plan
from jaxspec.estimators.core.build import check_arguments_fit, plan_arguments, plan_in_float64
from jaxspec.estimators.core.covariance.draws import checked_draws
from jaxspec.estimators.core.options import Changes, OnModes, Options, Weighting
from jaxspec.estimators.core.own_masks import measure_under_own_masks
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.windows import Windows, spectra_at
from jaxspec.estimators.methods import PAPERS_METHOD, MethodName
from jaxspec.estimators.observation.noise import Noise
from jaxspec.estimators.pairs import Coherence, Power, Splits
from jaxspec.fields.bins import check_edges
from jaxspec.fields.grid import Grid
from jaxspec.fields.spectrum import Anisotropic, Spectra, SpectrumLike, Tabulated
from jaxspec.filters.prewhiteners import Prewhitener
from jaxspec.filters.tapers import Tapers
from jaxspec.intake.sources import decoded
from jaxspec.runtime.arrays import as_lazy_float, whole_number
from jaxspec.runtime.execution.precision import float64, for_the_user, is_traced, is_transforming, x64_enabled
from jaxspec.runtime.frozen import Frozen
from jaxspec.runtime.pytree import Pytree, copied, fresh
from jaxspec.runtime.types import Array, ArrayLike, Scalar

Kind = TypeVar("Kind", bound="Estimator[Any]")
_ONLY_FOR_THE_PAPERS_METHOD = {"tapers", "prewhitener", "weighting", "slope"}
_WINDOWS: "weakref.WeakKeyDictionary[Estimator[Any], Windows]" = weakref.WeakKeyDictionary()


class Estimator(Pytree, Generic[Power]):
    """Decoupled bandpowers of masked maps. Building it does the planning; calling it measures maps.

    Building works under `jit` and `grad` in float64, with the mask and the edges concrete.

    Args:
        grid: The grid of the maps.
        edges: Bin edges in |k|, in radians per unit of the spacing; bins are `[low, high)`.
        method: `"pseudo"` is the paper's: one stencil, tapers, and an exact coupling. `"optimal"` weights the map
            by the inverse of its covariance, which gives the smallest errors on any mask. It needs a `fiducial`,
            has no use for tapers or a prewhitener, and is planned outside `jit`.
        mask: 0 for unusable pixels. To the pseudo method other values are weights, such as inverse variances; the
            optimal one takes its weights from `noise`.
        tapers: `Slepian(3.0, 5)` by default, `Boxcar()` or `Apodized(width)`.
        prewhitener: `DiscDifference` or `Stencil`. The mask shrinks by its support.
        fiducial: A guess at the spectrum, as a function of |k|. It sets the weights, and the shape that the spectrum
            is assumed to have inside each bin.
        weighting: How the tapers are weighted. `"fiducial"` evaluates Thomson's weights on the fiducial, or uses the
            eigenvalues if there is none. `"eigenvalue"` always uses those. `"adaptive"` fits the weights to each
            map, and `predict` is then only approximate.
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

    Raises:
        ValueError: If an argument is invalid, the mask leaves no pixels, or a bin is empty or far too narrow.
        MemoryError: If the plan would not fit in memory.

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
        method: MethodName = "pseudo",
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
        """Plan a new estimator with some of the arguments changed.

        If `estimate` chose the optimal method by itself, a change that only the pseudo method can honour, such as
        new tapers, selects the pseudo method.

        Args:
            **changes: Any arguments of the constructor.

        Returns:
            What the constructor would give for the original arguments with these changes.

        Raises:
            ValueError: As for the constructor, or if `components` would turn a scalar estimator into a polarised one.
        """
        settings = plan_of(self).settings
        if ("Q" in changes.get("components", settings.components)) != ("Q" in settings.components):
            raise ValueError("components cannot turn a scalar estimator into a polarised one, or back; build anew.")
        if "method" in changes:
            changes["method_is_automatic"] = False
        may_go_back = settings.method_is_automatic and "method" not in changes
        if may_go_back and (_ONLY_FOR_THE_PAPERS_METHOD & set(changes) or changes.get("fiducial", True) is None):
            changes |= Changes(method=PAPERS_METHOD, method_is_automatic=False)
        check_arguments_fit(settings.arguments() | changes)  # type: ignore[operator]
        with jax.ensure_compile_time_eval():
            settings = settings.replace(**changes)
            if may_go_back and is_traced(settings):
                settings = settings.replace(method=PAPERS_METHOD, method_is_automatic=False)
        return with_plan(type(self), plan_in_float64(settings))

    def __repr__(self) -> str:
        design: str = self.method
        if self._plan.settings.kind.uses_tapers:
            design = f"tapers={self.tapers}, prewhitener={self.prewhitener}"
        return f"{type(self).__name__}({self.grid}, {self.edges.shape[-1] - 1} bins, {design})"

    @property
    def method(self) -> MethodName:
        """The name of the method: `"pseudo"` or `"optimal"`."""
        return self._plan.settings.method

    @property
    def grid(self) -> Grid:
        """The grid of the maps."""
        return self._plan.settings.grid

    @property
    def edges(self) -> np.ndarray:
        """The bin edges, `(bins + 1,)`, in radians per unit of the spacing."""
        return copied(self._plan.settings.edges)

    @property
    def mask(self) -> np.ndarray:
        """The mask as it was given, as floats of the grid's shape; all ones if there was none."""
        return copied(self._plan.settings.mask)

    @property
    def tapers(self) -> Tapers:
        """The tapers. The optimal method does not use them."""
        return self._plan.settings.tapers

    @property
    def prewhitener(self) -> Prewhitener | None:
        """The prewhitener, with its `support` filled in; None if there is none."""
        return copied(self._plan.settings.prewhitener)

    @property
    def fiducial(self) -> Spectra | None:
        """The fiducial as a function of |k|, or a dict of them for polarisation; None if there is none."""
        fiducial = self._plan.settings.fiducial
        return None if fiducial is None else self._plan.stokes.as_given(copied(fiducial))

    @property
    def k(self) -> np.ndarray:
        """The mean |k| of each bin's modes, `(bins,)`, in the units of the edges."""
        return copied(self._plan.k)

    @property
    def modes(self) -> np.ndarray:
        """The number N of modes of the full Fourier plane in each bin: `(bins,)`, or `(bins, sectors)`.

        Without a mask, a bandpower C would have an error of C sqrt(2 / N). That is called *mode counting*.
        """
        return copied(cast(np.ndarray, self._plan.by_sector(self._plan.modes)))

    @property
    def window(self) -> Array:
        """The weight of each pixel, with a peak of 1: the mask after it has been shrunk and apodised."""
        window = self._plan.meter.method.window
        return for_the_user(window / window.max())

    @property
    def noise_bias(self) -> Power:
        """The bandpowers `(bins,)` of the noise, which are subtracted from every auto-spectrum."""
        return self._as_given(for_the_user(self._plan.noise_bias))

    @property
    def coupling(self) -> Array:
        """The matrix `(bins, bins)` that takes bandpowers to the mean of `coupled`. The guard bins are left out."""
        reported = self._plan.binning.reported
        decoupler = self._plan.meter.decoupler
        matrix = decoupler.coupling[:, reported, :, reported] * self.grid.pixel_volume / decoupler.scales
        return for_the_user(matrix.reshape(decoupler.scales.size, -1))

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
            return self._as_given(self._apply(meter.bandpowers, maps, mesh=mesh))
        return self._as_given(measure_under_own_masks(plan_of(self), cast(ArrayLike, maps), masks, mesh))

    def cross(self, first: Maps, second: Maps, *, mesh: Mesh | None = None) -> Power:
        """The cross-spectrum of two maps whose noise is independent. No noise bias is subtracted.

        Args:
            first: Maps `(..., *grid.shape)`.
            second: Maps of the same shape, seen through `second_mask` and `second_beam` if those were given.
            mesh: Devices over which to spread the batch.

        Returns:
            Bandpowers `(..., bins)`, in the product of the maps' units times the pixel volume.

        Raises:
            ValueError: If the shapes differ, or an unmasked pixel is not finite.
        """
        return self._as_given(self._apply(meter.bandpowers, first, second, mesh=mesh))

    def coupled(self, maps: Maps, second: Maps | None = None, *, mesh: Mesh | None = None) -> Power:
        """The binned power of the prewhitened or weighted maps, before decoupling and with the noise left in.

        Args:
            maps: Maps `(..., *grid.shape)`.
            second: Other maps, for a cross-spectrum.
            mesh: Devices over which to spread the batch.

        Returns:
            The pseudo-spectrum `(..., bins)`.

        Raises:
            ValueError: If a shape is wrong, or an unmasked pixel is not finite.
        """
        both = (maps,) if second is None else (maps, second)
        return self._as_given(self._apply(meter.pseudo_spectrum, *both, mesh=mesh))

    def splits(self, maps: ArrayLike, *, mesh: Mesh | None = None) -> Splits[Power]:
        """The spectrum of the sky that several maps share, free of their noise. Adaptive weights are not used.

        Args:
            maps: Maps `(..., splits, *grid.shape)` of one sky, with independent noise.
            mesh: Devices over which to spread the batch.

        Returns:
            The mean of `cross` over all pairs of splits, and the noise bandpowers of one split; each `(..., bins)`.

        Raises:
            ValueError: If there are fewer than two splits, or an unmasked pixel is not finite.
        """
        maps = as_lazy_float(decoded(maps, self._plan.stokes.components), "the splits")
        leading = maps.shape[: -len(self._plan.map_shape)][-1:]
        if not leading or leading[0] < 2:
            raise ValueError(
                f"at least two splits are needed, on the axis before the map's; the shape is {maps.shape}."
            )
        values = self._apply(meter.split_bandpowers, maps, mesh=mesh, leading=leading)
        return Splits(self._as_given(values[..., 0, :, :]), self._as_given(values[..., 1, :, :]))

    def coherence(self, first: Maps, second: Maps, *, mesh: Mesh | None = None) -> Coherence:
        """How alike two scalar fields are in each bin, judged by their pseudo-spectra.

        Args:
            first: Maps `(..., *grid.shape)`.
            second: Maps of the same shape.
            mesh: Devices over which to spread the batch.

        Returns:
            The squared coherence, and the phase in radians of the modes with kx > 0; each `(..., bins)`.

        Raises:
            ValueError: If the estimator is polarised, the shapes differ, or an unmasked pixel is not finite.
        """
        self._require_one_component("coherence is defined for scalar fields; use js.Estimator.")
        values = self._apply(meter.coherence_and_phase, first, second, mesh=mesh)
        return Coherence(self._plan.by_sector(values[..., 0, 0, :]), self._plan.by_sector(values[..., 1, 0, :]))

    def predict(self, spectrum: Spectra) -> Power:
        """The bandpowers that skies with this spectrum give on average.

        The estimator subtracts the noise bias, so the noise is not in the result.

        Args:
            spectrum: A function of |k| or a `js.Anisotropic`; a dict of them for polarisation. It may be traced.

        Returns:
            Bandpowers `(bins,)`, in the units of the spectrum.

        Raises:
            ValueError: If the spectrum is not finite at some wavenumber of the grid.
        """
        plan = plan_of(self)
        entries = plan.stokes.as_dict(spectrum, "the spectrum").values()
        is_radial = not any(isinstance(entry, Anisotropic | Tabulated) for entry in entries)
        if is_transforming() and is_radial and not is_traced(plan):
            # Through the windows, each call of the traced program costs one matrix product and no FFT.
            k, weights = self._windows(None)
            values = spectra_at(spectrum, plan.stokes, k, origin=not plan.settings.remove_mean)
            if is_traced(values):
                return self._as_given(jnp.tensordot(weights, values, 2, precision="highest"))
        tables = plan.settings.tabulated(spectrum, signed=True)
        if is_traced(tables) and not is_traced(plan) and not x64_enabled():
            return self._as_given(plan.predict_in_float32(tables))
        with float64(plan, tables, needed_by="Predicting with a traced estimator") as deliver:
            return self._as_given(deliver(for_the_user(plan.predict(tables))))

    def _windows(self, nodes: np.ndarray | None) -> Windows:
        if nodes is None and self in _WINDOWS:
            return copied(_WINDOWS[self])
        with float64(self, needed_by="Computing the windows of a traced estimator") as deliver:
            windows = deliver(plan_of(self).windows(nodes))
        if nodes is None and not is_traced(self):
            _WINDOWS[self] = copied(windows)
        return windows

    def windows(self, k: ArrayLike | None = None) -> Windows:
        """How each bandpower responds to the power at each wavenumber.

        Args:
            k: The wavenumbers of a table, between which the spectrum is taken as linear. By default they are all the
                distinct |k| of the modes, which is exact.

        Returns:
            The wavenumbers, and weights `(bins, len(k))` such that `weights @ spectrum(k)` equals `predict(spectrum)`.

        Raises:
            ValueError: If `k` is not increasing.
        """
        nodes, weights = self._windows(None if k is None else check_edges(k, "k", limited=False))
        shape = weights.shape[:-1] if self._plan.stokes.axis else self.modes.shape
        return Windows(nodes, for_the_user(weights.reshape(*shape, len(nodes))))

    def covariance(
        self,
        spectrum: Spectra,
        key: Array | None = None,
        *,
        precision: float = 0.01,
        draws: int | None = None,
        splits: int | None = None,
        mesh: Mesh | None = None,
    ) -> Array:
        """The covariance of the bandpowers, for a Gaussian sky with this spectrum plus the estimator's noise.

        Args:
            spectrum: The sky's spectrum.
            key: A random key, to find the covariance from random draws, which works for any estimator. Without
                one, it is a smooth function of its inputs, fit for `jit` and `grad`. A single window then uses a
                formula, with an `AssumptionWarning` for the bins in which too much power leaks for it to hold.
                Several tapers and the optimal method use 64 fixed draws.
            precision: Maps are drawn until the error bars have this relative precision. At 1,024 they stop, with
                a `ConvergenceWarning`.
            draws: Draw exactly this many instead, which keeps the result smooth for `grad`.
            splits: Give the covariance of `splits(...).power` for this many splits, each with that noise.
            mesh: Devices over which to spread the draws.

        Returns:
            A matrix `(bins, bins)`, in the square of the spectrum's units. With sectors or polarisation it runs
            over the spectra, then the bins, then the sectors.

        Raises:
            ValueError: If no field could have this spectrum, or the estimator has a second mask or beam.
        """
        plan = plan_of(self)
        if plan.settings.two_fields:
            remedy = "js.JointEstimator, which covers polarisation" if plan.stokes.axis else "cross_covariance"
            raise ValueError(f"this estimator has a second mask or beam; for the covariance, use {remedy}.")
        count = 1 if splits is None else whole_number(splits, "splits", minimum=2)
        tables = plan.settings.tabulated(spectrum)
        with float64(plan, tables, key, needed_by="The covariance") as deliver:
            if key is None:
                if draws is not None or mesh is not None:
                    raise ValueError("draws and mesh are for a covariance from random draws; give a key too.")
                return deliver(for_the_user(plan.smooth_covariance(tables, count)))
            return deliver(plan.drawn_covariance(tables, checked_draws(key, precision, draws, mesh), count))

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
        """The covariance of `cross`, for two Gaussian scalar fields.

        Args:
            spectrum: Their cross-spectrum.
            key: A random key.
            autos: Their own spectra, with their noise added and their beams divided out.
            precision: As in `covariance`.
            draws: As in `covariance`.
            mesh: Devices over which to spread the draws.

        Returns:
            A matrix `(bins, bins)`, in the square of the cross-spectrum's units.

        Raises:
            ValueError: If the estimator is polarised, or no two fields could have these spectra.
        """
        self._require_one_component(
            "for polarisation, use js.JointEstimator; or, for two splits under one mask, covariance(..., splits=2)."
        )
        plan = plan_of(self)
        cross = plan.settings.tabulated(spectrum, signed=True)["TT"]
        first, second = (plan.settings.tabulated(auto)["TT"] for auto in autos)
        with float64(plan, cross, first, second, key, needed_by="The covariance") as deliver:
            return deliver(plan.cross_covariance(cross, (first, second), checked_draws(key, precision, draws, mesh)))


def with_papers_method(estimator: Kind) -> Kind:
    """The estimator itself if it has tapers and a prewhitener, and else one that does."""
    if estimator.method == PAPERS_METHOD:
        return estimator
    return estimator.replace(method=PAPERS_METHOD)


def plan_of(estimator: "Estimator[Any]") -> Plan:
    """What the rest of the package knows of an estimator. It is not part of the interface."""
    return fresh(estimator._plan)  # noqa: SLF001


def with_plan(kind: type[Kind], plan: Plan) -> Kind:
    """The estimator whose plan is already made, from settings that were checked then."""
    estimator = object.__new__(kind)
    object.__setattr__(estimator, "_frozen", Frozen(plan))
    return estimator
