"""The estimator that users plan once and apply many times."""

from collections.abc import Mapping, Sequence
from typing import Any, Generic, Self, Unpack, cast

import jax
import numpy as np
from jax.sharding import Mesh
from typing_extensions import TypeVar

from jaxspec.estimators.core.batches import Batch, Measurement, apply_plan, count_splits
from jaxspec.estimators.core.checks import check_arguments_fit
from jaxspec.estimators.core.measuring import bandpowers, coherence_and_phase, pseudo_spectrum, split_bandpowers
from jaxspec.estimators.core.options import Changes, MethodName, OnModes, Weighting, named_arguments
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.settings import method_of
from jaxspec.estimators.core.windows import Windows
from jaxspec.estimators.covariance.assembly import Using
from jaxspec.estimators.observation.noise import Noise
from jaxspec.estimators.own_masks import measure_under_own_masks
from jaxspec.estimators.pairs import Coherence, Power, Splits
from jaxspec.estimators.planned import Planned, gaussian_covariance, plan_of, resident_of, with_plan
from jaxspec.estimators.planning import plan_in_float64
from jaxspec.estimators.second_field import changed, cross_fiducial, recipe_for
from jaxspec.fields.spectrum import Spectra, SpectrumLike
from jaxspec.filters.prewhiteners import Prewhitener
from jaxspec.filters.tapers import Tapers
from jaxspec.geometry.kinds import AnyGrid, flat
from jaxspec.geometry.tables import check_possible
from jaxspec.intake.sources import decoded
from jaxspec.runtime.arrays import as_lazy_float, namespace, unstacked, whole_number
from jaxspec.runtime.execution.precision import for_the_user, is_traced
from jaxspec.runtime.frozen import Frozen
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.pytree import copied
from jaxspec.runtime.types import Array, ArrayLike, Scalar

Face = TypeVar("Face", bound="Estimator[Any]")
_ONLY_FOR_THE_PAPERS_METHOD = {"tapers", "prewhitener", "weighting", "slope"}


class Estimator(Planned, Generic[Power]):
    """Decoupled bandpowers of masked maps. Building it does the planning; calling it measures maps.

    The pseudo-spectrum q_b = sum over the modes k of bin b, and the tapers t, of w(k) a_tb |X_t(k)|^2 has the mean
    M C + n for bandpowers C, with an exact coupling M and the noise bias n. The estimate is M^-1 (q - n). See Das,
    Hajian & Spergel (2009, arXiv:0809.1092), and for the optimal method Tegmark (1997, Phys. Rev. D 55, 5895).

    Building works under `jit` and `grad` in float64, with the mask and the edges concrete.

    Args:
        grid: The grid of the maps: a `Grid`, a `Healpix` or a `Cylindrical`. A sphere has no Slepian tapers, sectors
            or optimal method.
        edges: Bin edges in |k|, in radians per unit of the spacing, or in the multipole; bins are `[low, high)`.
        method: `"pseudo"` is the paper's: one stencil, tapers, and an exact coupling. `"optimal"` weights the map
            by the inverse of its covariance, which gives the smallest errors on any mask. It needs a `fiducial`,
            has no use for tapers or a prewhitener, and is planned outside `jit`.
        mask: 0 for unusable pixels. To the pseudo method other values are weights, such as inverse variances; the
            optimal one takes its weights from `noise`.
        tapers: `Slepian(3.0, 5)` by default, `Boxcar()` or `Apodized(width)`. On the sphere the default softens
            the mask's edge over three pixels, and so does `Boxcar()` if there is a prewhitener.
        prewhitener: `DiscDifference` or `Stencil`. The mask shrinks by its support. On the sphere it becomes the
            nearest polynomial in a local Laplacian.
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
        transfer: A filter's factor on the signal's power: `function(ky, kx)`, or an array in FFT layout. On the
            sphere it is a function of the multipole, or an array over those.
        cut: Modes to drop: `Stripes`, `function(ky, kx)`, or a boolean array in FFT layout.
        templates: Maps `(count, *grid.shape)` of foregrounds or systematics, to be projected out. The power that
            goes with them is accounted for.
        sectors: Split each bin into this many directions. The first is centred on the x (last) axis.
        second_mask: The mask of the second field in `cross`, if it differs.
        second_beam: Its beam, if it differs.
        autos: Guesses at the two fields' own spectra, as in `cross_covariance`, for the optimal method to weight
            each by. By default both are the fiducial.
        periodic: Whether the map wraps around at its edges.
        remove_mean: Whether to remove the mean, and leave k = 0 out of the bins. On the sphere the dipole goes too.
        guard_bins: Whether to solve for the power outside the edges too. Without them it is taken as zero.
        parity_mixing: Whether to undo what a mask mixes between TE and TB, or EE and EB. NaMaster does not.

    Raises:
        ValueError: If an argument is invalid, the mask leaves no pixels, or a bin is empty or far too narrow.
        MemoryError: If the plan would not fit in memory.

    Example:
        >>> grid = js.Grid((32, 32), 1.0)
        >>> estimator = js.Estimator(grid, [0.5, 3.0], tapers=js.Boxcar())
        >>> np.round(np.asarray(estimator.predict(lambda k: 3 + 0 * k)), 4).tolist()
        [3.0]
    """

    def __init__(
        self,
        grid: AnyGrid,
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
        parity_mixing: bool = True,
    ) -> None:
        self._frozen = Frozen(plan_arguments(named_arguments(locals(), Changes) | {"components": "T"}))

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
        recipe = plan_of(self).recipe
        settings = recipe.settings[0]
        if ("Q" in changes.get("components", settings.components)) != ("Q" in settings.components):
            raise ValueError("components cannot turn a scalar estimator into a polarised one, or back; build anew.")
        may_go_back = any(own.method_is_automatic for own in recipe.settings) and "method" not in changes
        if may_go_back and (_ONLY_FOR_THE_PAPERS_METHOD & set(changes) or changes.get("fiducial", True) is None):
            changes["method"] = "pseudo"
        check_arguments_fit(settings.arguments() | changes)
        with jax.ensure_compile_time_eval():
            recipe = changed(recipe, changes)
            if may_go_back and is_traced(recipe):
                recipe = changed(recipe, {"method": "pseudo"})
        return with_plan(type(self), plan_in_float64(recipe))

    def __repr__(self) -> str:
        design: str = self.method
        if self.method == "pseudo":
            design = f"tapers={self.tapers}, prewhitener={self.prewhitener}"
        return f"{type(self).__name__}({self.grid}, {self.edges.shape[-1] - 1} bins, {design})"

    @property
    def method(self) -> MethodName:
        """The name of the method: `"pseudo"` or `"optimal"`."""
        return method_of(self._plan.recipe.settings)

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
        fiducial = cross_fiducial(self._plan.recipe)
        return None if fiducial is None else self._plan.settings.stokes.as_given(copied(fiducial))

    @property
    def window(self) -> Array:
        """The weight of each pixel, with a peak of 1: the mask after it has been shrunk and apodised."""
        window = ratio(self._plan.fields[0].channel.window, self._plan.geometry.areas**0.5)
        return for_the_user(window / window.max())

    @property
    def noise_bias(self) -> Power:
        """The bandpowers `(bins,)` of the noise, which are subtracted from every auto-spectrum."""
        return self._as_given(for_the_user(self._plan.noise_bias()))

    @property
    def coupling(self) -> Array:
        """The matrix `(bins, bins)` that takes bandpowers to the mean of `coupled`. The guard bins are left out."""
        plan = self._plan
        labels = plan.labels
        reported = plan.binning.reported
        by_block = []
        for planned in plan.blocks:
            decoupler = planned.decoupler
            matrix = decoupler.coupling[:, reported, :, reported] * self.grid.pixel_volume / decoupler.scales
            keys = np.eye(len(labels.keys))[np.array(labels.within(planned.block, labels.key_indices))]
            by_block.append(namespace(matrix).einsum("xbsc,sy->xbyc", matrix, keys))
        return for_the_user(labels.folded(plan.meter.stacked(by_block)).reshape(len(labels.keys) * len(plan.modes), -1))

    @property
    def _has_two_fields(self) -> bool:
        return len(self._plan.fields) > 1

    def _as_given(self, values: Array) -> Power:
        return cast(Power, self._plan.as_given(values))

    def _apply(self, function: Measurement, *maps: Batch, mesh: Mesh | None, splits: Sequence[int] = ()) -> Array:
        if self._has_two_fields and len(maps) == 1:
            raise ValueError("this estimator has a second mask or beam, so it measures only cross(first, second).")
        return apply_plan(function, plan_of(self), maps, mesh, splits, resident_of(self))

    def _require_one_component(self, remedy: str) -> None:
        if self._plan.settings.stokes.axis:
            raise ValueError(remedy)

    def __call__(self, maps: Batch, *, masks: ArrayLike | None = None, mesh: Mesh | None = None) -> Power:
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
        if masks is None or self._has_two_fields:
            return self._as_given(self._apply(bandpowers, maps, mesh=mesh))
        return self._as_given(measure_under_own_masks(plan_of(self), cast(ArrayLike, maps), masks, mesh))

    def cross(self, first: Batch, second: Batch, *, mesh: Mesh | None = None) -> Power:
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
        return self._as_given(self._apply(bandpowers, first, second, mesh=mesh))

    def coupled(self, maps: Batch, second: Batch | None = None, *, mesh: Mesh | None = None) -> Power:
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
        return self._as_given(self._apply(pseudo_spectrum, *both, mesh=mesh))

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
        maps = as_lazy_float(decoded(maps, self._plan.settings.components, self.grid), "the splits")
        values = self._apply(split_bandpowers, maps, mesh=mesh, splits=[count_splits(maps, self._plan.settings)])
        return Splits(*map(self._as_given, unstacked(values, -3)))

    def coherence(self, first: Batch, second: Batch, *, mesh: Mesh | None = None) -> Coherence:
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
        flat(self.grid, "coherence", "divide cross by the root of the two auto-spectra")
        values = apply_plan(
            coherence_and_phase, plan_of(self).crossed(), (first, second), mesh, (), resident_of(self, "crossed")
        )
        return Coherence(*(self._plan.by_sector(own.squeeze(-2)) for own in unstacked(values, -3)))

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
        return cast(Power, self._predict(spectrum))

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
        return self._windows(k)

    def covariance(
        self,
        spectrum: Spectra,
        key: Array | None = None,
        *,
        using: Using | None = None,
        precision: float = 0.01,
        draws: int | None = None,
        splits: int | None = None,
        mesh: Mesh | None = None,
    ) -> Array:
        """The covariance of the bandpowers, for a Gaussian sky with this spectrum plus the estimator's noise.

        Bandpowers y' Q_b y of a map y with the covariance C have Cov[b, c] = 2 tr(Q_b C Q_c C). The formula for that is
        the narrow-kernel approximation of Nicola et al. (2021, arXiv:2010.09717).

        Args:
            spectrum: The sky's spectrum.
            key: The random key of any draws.
            using: `"draws"` works for any estimator, and is the default if there is a `key`. `"formula"`, the default
                without one, is a smooth function of its inputs. It gives an `AssumptionWarning` for the bins in which
                too much power leaks for it to hold; several tapers and the optimal method use 64 fixed draws in its
                place. `"both"` draws for those bins alone.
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
        if self._has_two_fields:
            remedy = "js.JointEstimator, which covers polarisation" if plan.settings.stokes.axis else "cross_covariance"
            raise ValueError(f"this estimator has a second mask or beam; for the covariance, use {remedy}.")
        count = 1 if splits is None else whole_number(splits, "splits", minimum=2)
        using = using or ("formula" if key is None else "draws")
        sky = plan.sky(spectrum)
        return gaussian_covariance(plan, sky, key, using, precision=precision, draws=draws, mesh=mesh, splits=[count])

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
        plan = plan_of(self).crossed()
        (first,), (second,) = map(plan.settings.on_modes, autos)
        sky = [first, plan.sky(spectrum, signed=True)[1], second]
        check_possible(plan.labels, sky, plan.geometry, "the cross-spectrum")
        return gaussian_covariance(
            plan.without_noise(0, 1), sky, key, "draws", precision=precision, draws=draws, mesh=mesh
        )


def plan_arguments(arguments: Mapping[str, Any]) -> Plan:
    """The plan for a constructor's arguments."""
    check_arguments_fit(arguments)
    with jax.ensure_compile_time_eval():
        recipe = recipe_for(arguments)
    return plan_in_float64(recipe)


def with_papers_method(estimator: Face) -> Face:
    """The estimator itself if it has tapers and a prewhitener, and else one that does."""
    if estimator.method == "pseudo":
        return estimator
    return estimator.replace(method="pseudo")
