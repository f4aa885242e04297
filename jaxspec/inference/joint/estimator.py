"""The estimator of every spectrum between several maps."""

from collections.abc import Callable, Iterable, Mapping
from typing import Unpack, cast

import jax
from equinox import field
from jax.sharding import Mesh

from jaxspec.estimators.core.batches import apply_plan, count_splits
from jaxspec.estimators.core.measuring import bandpowers, split_bandpowers
from jaxspec.estimators.core.options import MethodName, named_arguments
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.settings import ANY_SPLITS
from jaxspec.estimators.core.windows import Windows
from jaxspec.estimators.covariance.assembly import Using
from jaxspec.estimators.planned import Planned, gaussian_covariance, plan_of, resident_of, with_plan
from jaxspec.fields.field_sets import ByPair, FieldSet, JointSpectra
from jaxspec.fields.spectrum import SpectrumLike
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.inference.joint.arguments import (
    JointChanges,
    PrewhitenerChoice,
    TapersChoice,
    arguments_of,
    fiducial_by_pair,
    joint_recipe,
    plan_with_designs,
)
from jaxspec.inference.joint.field import Field, check_names
from jaxspec.runtime.arrays import unstacked
from jaxspec.runtime.frozen import Frozen
from jaxspec.runtime.pytree import copied
from jaxspec.runtime.types import Array, ArrayLike


class JointEstimator(Planned):
    """Every auto- and cross-spectrum of several maps. Building it plans; calling it measures.

    A spectrum is named by a pair of *labels*, in either order. A scalar field's label is its name, such as `"a"`. A
    polarised one has `"p.E"` and `"p.B"`, and `"p.T"` if it holds T.

    Each map is weighted and transformed once, as `Estimator` would. The spectrum of two labels is M^-1 q, where q holds
    the weighted products of their modes, and M is the coupling under their two masks. Building works under `jit` and
    `grad` in float64, for the pseudo method with given tapers and prewhiteners.

    Args:
        grid: The grid of all the maps.
        edges: Bin edges in |k|, in radians per unit of the spacing; bins are `[low, high)`.
        fields: A `Field` under the name of each map. There may be 36 maps in all, counting Q and U apart, but not
            counting splits.
        fiducial: Guesses at the spectra, such as `{("a", "a"): spectrum}`. They set the weights, and the shapes inside
            the bins. A cross-spectrum that is left out has the shape of the geometric mean of its auto-spectra.
        tapers: As for `Estimator`, or a dict of them by name; all must have the same number. By default each map that
            has a fiducial gets the single window with the smallest errors, and the others none.
        prewhitener: A prewhitener or None, or a dict of those by name. By default a stencil is fitted to the fiducial.
        method: `"pseudo"` or `"optimal"`, as for `Estimator`, or a dict of those by name.
        sectors: Split each bin into this many directions.
        periodic: Whether the maps wrap around at their edges.
        remove_mean: Whether to remove each map's mean, and leave k = 0 out of the bins.
        guard_bins: Whether to solve for the power outside the edges too. Without them it is taken as zero.
        parity_mixing: Whether to undo what the masks mix between TE and TB, or EE and EB. NaMaster does not.

    Raises:
        ValueError: If a name or a label is not known, two masks do not overlap, no fields could have the fiducial,
            there are too many maps, or as for `Estimator`.
        MemoryError: If the plan would not fit in memory.

    Example:
        >>> estimator = js.JointEstimator(js.Grid((32, 32), 1.0), [0.5, 3.0], {"a": js.Field(), "b": js.Field()})
        >>> sky = np.random.default_rng(0).normal(size=(32, 32))
        >>> power = estimator({"a": sky, "b": -2 * sky})
        >>> bool(np.allclose(power["b", "a"], -2 * power["a", "a"]))
        True
    """

    _free: tuple[frozenset[str], ...] = field(static=True)  # for each map, as `free_choices` gives it

    def __init__(
        self,
        grid: AnyGrid,
        edges: ArrayLike,
        fields: Mapping[str, Field],
        *,
        fiducial: JointSpectra | None = None,
        tapers: TapersChoice = None,
        prewhitener: PrewhitenerChoice = "auto",
        method: MethodName | Mapping[str, MethodName] = "pseudo",
        sectors: int = 1,
        periodic: bool = False,
        remove_mean: bool = True,
        guard_bins: bool = True,
        parity_mixing: bool = True,
    ) -> None:
        arguments = cast(JointChanges, named_arguments(locals(), JointChanges))
        with jax.ensure_compile_time_eval():
            recipe, self._free = joint_recipe(arguments)
        self._frozen = Frozen(plan_with_designs(recipe, self._free))

    def replace(self, **changes: Unpack[JointChanges]) -> "JointEstimator":
        """Plan a new estimator with some of the arguments changed.

        Args:
            **changes: Any arguments of the constructor.

        Returns:
            What the constructor would give for the original arguments with these changes. Tapers and prewhiteners
            that were not given are chosen anew.

        Raises:
            ValueError: As for the constructor.
        """
        return JointEstimator(**arguments_of(plan_of(self).recipe, self._free) | changes)

    @property
    def _labels(self) -> FieldSet:
        return cast(FieldSet, self._plan.labels)

    def __repr__(self) -> str:
        return f"JointEstimator({self.grid}, {len(self.edges) - 1} bins, labels={self._labels.labels})"

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The pair of labels of each spectrum, in the order of the bandpowers and of their covariance."""
        return list(self._labels.keys)

    @property
    def fiducial(self) -> ByPair[SpectrumLike]:
        """The guesses at the spectra, as functions of |k| by their pairs of labels. It is empty if there are none."""
        return copied(fiducial_by_pair(self._plan.recipe))

    def __call__(self, maps: Mapping[str, ArrayLike], *, mesh: Mesh | None = None) -> ByPair[Array]:
        """The bandpowers of one set of maps, or of a batch. They are differentiable in the maps.

        Args:
            maps: An array under the name of each field: `(..., *grid.shape)`, or `(..., components, *grid.shape)` if
                it is polarised. Splits come on the axis before those. The leading axes of all must be the same.
            mesh: Devices over which to spread the batch.

        Returns:
            A dict of bandpowers `(..., bins)` by their pairs of labels, in the product of the two maps' units times
            the pixel volume.

        Raises:
            ValueError: If the names or the shapes do not match, or an unmasked pixel is not finite. Under `jit`, the
                last gives NaN instead.
        """
        plan = plan_of(self)
        check_names(maps, self._labels)
        given = [maps[name] for name in self._labels.names]
        if all(own.splits == 1 for own in plan.recipe.settings):
            return plan.as_given(apply_plan(bandpowers, plan, given, mesh, (), resident_of(self)))
        each = zip(self._labels.names, given, plan.recipe.settings, strict=True)
        counts = [1 if own.splits == 1 else count_splits(entry, own, repr(name)) for name, entry, own in each]
        power, _ = unstacked(apply_plan(split_bandpowers, plan, given, mesh, counts, resident_of(self)), -3)
        return plan.as_given(power)

    def predict(self, spectra: JointSpectra) -> ByPair[Array]:
        """The bandpowers that skies with these spectra give on average. They are differentiable in the spectra.

        Args:
            spectra: Functions of |k| by their pairs of labels. Those that are left out are zero.

        Returns:
            A dict of bandpowers `(bins,)`, in the units of the spectra.

        Raises:
            ValueError: If a label is not known, or a spectrum is not finite at some wavenumber of the grid.
        """
        return self._predict(spectra)

    def windows(self, k: ArrayLike | None = None) -> Windows:
        """How each bandpower responds to the power of each spectrum at each wavenumber.

        Args:
            k: The wavenumbers of a table, between which the spectra are taken as linear. By default they are all the
                distinct |k| of the modes, which is exact.

        Returns:
            The wavenumbers, and weights `(spectra, bins, spectra, len(k))` in the order of `pairs`.

        Raises:
            ValueError: If `k` is not increasing.
            MemoryError: If the weights would not fit in memory.
        """
        return self._windows(k)

    def covariance(
        self,
        spectra: JointSpectra,
        key: Array | None = None,
        *,
        using: Using = "both",
        precision: float = 0.02,
        draws: int | None = None,
        mesh: Mesh | None = None,
    ) -> Array:
        """The covariance of all the bandpowers, for Gaussian fields with these spectra plus each field's noise.

        For narrow bins it is (C_ac C_bd + C_ad C_bc) / N between the spectra ab and cd, with N independent modes.
        It works under `jit` and `grad` in float64.

        Args:
            spectra: Functions of |k| by their pairs of labels. Those that are left out are zero.
            key: The random key of any draws. By default it is always the same.
            using: As for `Estimator.covariance`. The default takes the formula in the bins where that holds, and
                draws in the others. `"formula"` is far quicker to compile.
            precision: The relative precision of the error bars. Below 0.02, `"both"` does not use the formula at all.
            draws: Draw exactly this many instead.
            mesh: Devices over which to spread the draws.

        Returns:
            A square matrix, which runs over the spectra in the order of `pairs`, then the bins, then any sectors.

        Raises:
            ValueError: If a label is not known, no fields could have these spectra, or a field has noise and an
                unknown number of splits.
        """
        plan = plan_of(self)
        for name, own in zip(self._labels.names, plan.recipe.settings, strict=True):
            if own.splits == ANY_SPLITS and own.noise is not None:
                raise ValueError(
                    f"the covariance depends on the number of splits of {name!r}; give it, as in splits=4."
                )
        return gaussian_covariance(plan, plan.sky(spectra), key, using, precision=precision, draws=draws, mesh=mesh)


def joint_estimator_for(plan: Plan | Callable[[], Plan], free: Iterable[Iterable[str]]) -> JointEstimator:
    estimator = with_plan(JointEstimator, plan)
    object.__setattr__(estimator, "_free", tuple(map(frozenset, free)))
    return estimator


def free_of(estimator: JointEstimator) -> tuple[frozenset[str], ...]:
    return estimator._free  # noqa: SLF001
