"""The estimator of every spectrum between several maps."""

import weakref
from collections.abc import Mapping
from typing import Literal, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxspec.estimators.core.covariance.draws import Draws
from jaxspec.estimators.core.options import SharedOptions
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.core.windows import Windows, values_at
from jaxspec.estimators.joint.covariance import joint_covariance
from jaxspec.estimators.joint.meter import joint_bandpowers
from jaxspec.estimators.joint.plan import JointPlan, check_joint_size, make_joint_plan, narrowest_overlap
from jaxspec.fields.bins import check_edges
from jaxspec.fields.field_sets import ByPair, FieldSet, JointSpectra
from jaxspec.fields.grid import Grid, check_shape
from jaxspec.fields.lattice import Lattice
from jaxspec.fields.masks import check_finite
from jaxspec.fields.spectrum import Anisotropic, Spectrum, SpectrumLike, Tabulated, tabulate
from jaxspec.filters.prewhiteners import Prewhitener
from jaxspec.filters.tapers import Boxcar, Tapers
from jaxspec.inference.design.search import best_plan
from jaxspec.inference.estimate.inputs import free_choices
from jaxspec.inference.joint.field import Field, about_field, check_names, field_set_of, options_of
from jaxspec.intake.sources import decoded
from jaxspec.runtime.arrays import as_float, as_lazy_float, parameter
from jaxspec.runtime.execution.batching import map_in_own_precision
from jaxspec.runtime.execution.precision import float64, for_the_user, is_traced, is_transforming
from jaxspec.runtime.frozen import Frozen
from jaxspec.runtime.limits import check_memory
from jaxspec.runtime.pytree import Pytree, copied, fresh
from jaxspec.runtime.randomness import key_or_default
from jaxspec.runtime.types import Array, ArrayLike

Choice = TypeVar("Choice")
TapersChoice: TypeAlias = Tapers | Mapping[str, Tapers] | None
PrewhitenerChoice: TypeAlias = Prewhitener | Mapping[str, Prewhitener | None] | Literal["auto"] | None
_WINDOWS: "weakref.WeakKeyDictionary[JointEstimator, tuple[Windows, np.ndarray]]" = weakref.WeakKeyDictionary()


def _for_field(choice: Choice | Mapping[str, Choice], name: str, fields: FieldSet, default: Choice) -> Choice:
    if not isinstance(choice, Mapping):
        return choice
    if unknown := set(choice) - set(fields.names):
        raise ValueError(f"{sorted(unknown)[0]!r} is not among the fields {list(fields.names)}.")
    return choice.get(name, default)


def design_of(name: str, fields: FieldSet, tapers: TapersChoice, prewhitener: PrewhitenerChoice) -> SharedOptions:
    """The tapers and the prewhitener of one field, as far as the user has chosen them."""
    design = SharedOptions(tapers=_for_field(tapers, name, fields, None))
    if (own := _for_field(prewhitener, name, fields, "auto")) != "auto":
        design["prewhitener"] = own  # type: ignore[typeddict-item]
    return design


def check_method(method: str) -> None:
    if method not in ("auto", "pseudo"):
        raise ValueError(f"several fields are measured by the pseudo method, not by {method!r}; leave out the method.")


class JointEstimator(Pytree):
    """Every auto- and cross-spectrum of several maps, by the pseudo method. Building it plans; calling it measures.

    A spectrum is named by a pair of *labels*, in either order. A scalar field's label is its name, such as `"a"`. A
    polarised one has `"p.E"` and `"p.B"`, and `"p.T"` if it holds T. It is built outside `jit`.

    Args:
        grid: The grid of all the maps.
        edges: Bin edges in |k|, in radians per unit of the spacing; bins are `[low, high)`.
        fields: A `Field` under the name of each map. There may be 16 maps in all, counting Q and U apart.
        fiducial: Guesses at the spectra, such as `{("a", "a"): spectrum}`. They set the weights, and the shapes inside
            the bins. A cross-spectrum that is left out has the shape of the geometric mean of its auto-spectra.
        tapers: `Boxcar()` or `Apodized(width)`, or a dict of them by name. By default each map that has a fiducial gets
            the window with the smallest errors, and the others none.
        prewhitener: A prewhitener or None, or a dict of those by name. By default a stencil is fitted to the fiducial.
        method: Only `"pseudo"` is offered.
        periodic: Whether the maps wrap around at their edges.
        remove_mean: Whether to remove each map's mean, and leave k = 0 out of the bins.
        guard_bins: Whether to solve for the power outside the edges too. Without them it is taken as zero.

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

    _frozen: Frozen[JointPlan]

    def __init__(
        self,
        grid: Grid,
        edges: ArrayLike,
        fields: Mapping[str, Field],
        *,
        fiducial: JointSpectra | None = None,
        tapers: TapersChoice = None,
        prewhitener: PrewhitenerChoice = "auto",
        method: Literal["pseudo"] = "pseudo",
        periodic: bool = False,
        remove_mean: bool = True,
        guard_bins: bool = True,
    ) -> None:
        check_method(method)
        field_set = field_set_of(fields)
        if not isinstance(grid, Grid):
            raise TypeError(f"the first argument must be js.Grid(shape, spacing), not {type(grid).__name__}.")
        check_joint_size(field_set, grid.shape, len(check_edges(edges)) - 1)
        shared = SharedOptions(periodic=periodic, remove_mean=remove_mean, guard_bins=guard_bins)
        designs = [design_of(name, field_set, tapers, prewhitener) for name in fields]
        own_fiducials, between = _split_fiducial(field_set, fiducial or {}, grid, periodic, remove_mean)
        settings = []
        for (name, field), design, own in zip(fields.items(), designs, own_fiducials, strict=True):
            options = options_of(field) | shared | design | {"tapers": design["tapers"] or Boxcar(), "fiducial": own}
            with about_field(name), jax.ensure_compile_time_eval():
                settings.append(Settings(grid, edges, field.components, mask=field.mask, **options))  # type: ignore[misc]
        if is_traced(settings, between):
            raise ValueError("a joint estimator cannot be built from traced values; build it outside jit and grad.")
        with float64() as deliver:
            narrowest_overlap(field_set.names, settings)
            parts: list[Settings | Plan] = []
            for name, own_settings, design in zip(fields, settings, designs, strict=True):
                free = free_choices(design) if own_settings.fiducial else set()
                with about_field(name):
                    parts.append(
                        best_plan(own_settings, key_or_default(None), free=free, splits=1) if free else own_settings
                    )
            self._frozen = Frozen(deliver(make_joint_plan(field_set, parts, between)))

    @property
    def _plan(self) -> JointPlan:
        return self._frozen.value

    def __repr__(self) -> str:
        return f"JointEstimator({self.grid}, {len(self.edges) - 1} bins, labels={self._plan.fields.labels})"

    @property
    def grid(self) -> Grid:
        """The grid of the maps."""
        return self._plan.settings.grid

    @property
    def edges(self) -> np.ndarray:
        """The bin edges, `(bins + 1,)`, in radians per unit of the spacing."""
        return copied(self._plan.settings.edges)

    @property
    def k(self) -> np.ndarray:
        """The mean |k| of each bin's modes, `(bins,)`, in the units of the edges."""
        return copied(self._plan.plans[0].k)

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The pair of labels of each spectrum, in the order of the bandpowers and of their covariance."""
        return self._plan.fields.keys

    @property
    def fiducial(self) -> ByPair[SpectrumLike]:
        """The guesses at the spectra, as functions of |k| by their pairs of labels. It is empty if there are none."""
        return copied(self._plan.fiducial)

    def _as_given(self, values: Array) -> ByPair[Array]:
        fields = self._plan.fields
        return fields.by_pair(values[..., position, :] for position in range(len(fields.pairs)))

    def __call__(self, maps: Mapping[str, ArrayLike], *, mesh: Mesh | None = None) -> ByPair[Array]:
        """The bandpowers of one set of maps, or of a batch. They are differentiable in the maps.

        Args:
            maps: An array under the name of each field: `(..., *grid.shape)`, or `(..., components, *grid.shape)` if
                it is polarised. The leading axes of all must be the same.
            mesh: Devices over which to spread the batch.

        Returns:
            A dict of bandpowers `(..., bins)` by their pairs of labels, in the product of the two maps' units times
            the pixel volume.

        Raises:
            ValueError: If the names or the shapes do not match, or an unmasked pixel is not finite. Under `jit`, the
                last gives NaN instead.
        """
        plan = joint_plan_of(self)
        check_names(maps, plan.fields)
        ndim = self.grid.ndim
        arrays = []
        for name, own in zip(plan.fields.names, plan.plans, strict=True):
            array = as_lazy_float(decoded(maps[name], own.stokes.components), f"the map {name!r}")
            check_shape(array.shape, own.map_shape, f"the map {name!r}")
            arrays.append(array if own.stokes.axis else array[(..., None, *[slice(None)] * ndim)])
        if len(batches := {array.shape[: -ndim - 1] for array in arrays}) > 1:
            raise ValueError(
                f"the maps come in batches of the shapes {sorted(batches)}; give all the same leading axes."
            )
        meter = plan.meter
        with float64(meter, arrays) as deliver:
            power = map_in_own_precision(joint_bandpowers, meter, *arrays, item_ndim=ndim + 1, mesh=mesh)
            if not is_traced(power) and not np.isfinite(power).all():
                for name, array, own in zip(plan.fields.names, arrays, plan.plans, strict=True):
                    check_finite(as_float(array), own.settings.mask > 0, f"the map {name!r}")
                raise ValueError("the power overflows float64; rescale the maps.")
            return self._as_given(deliver(power))

    def predict(self, spectra: JointSpectra) -> ByPair[Array]:
        """The bandpowers that skies with these spectra give on average. They are differentiable in the spectra.

        Args:
            spectra: Functions of |k| by their pairs of labels. Those that are left out are zero.

        Returns:
            A dict of bandpowers `(bins,)`, in the units of the spectra.

        Raises:
            ValueError: If a label is not known, or a spectrum is not finite at some wavenumber of the grid.
        """
        plan = joint_plan_of(self)
        entries = plan.fields.listed(spectra, "the spectra")
        is_radial = not any(isinstance(entry, Anisotropic | Tabulated) for entry in entries)
        if is_transforming() and is_radial and not is_traced(plan):
            # Through the windows, each call of the traced program costs one matrix product and no FFT.
            (k, weights), sources = sparse_windows(self, None)
            values = values_at(entries, k, origin=not plan.settings.remove_mean)
            return self._as_given(jnp.einsum("xbsk,xsk->xb", weights, values[sources], precision="highest"))
        sky = plan.on_modes(spectra, signed=True)
        with float64(plan, sky, needed_by="Predicting with a traced estimator or an anisotropic model") as deliver:
            return self._as_given(deliver(for_the_user(plan.predict(sky))))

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
        (nodes, weights), sources = sparse_windows(self, k)
        shape = (len(sources), weights.shape[1], len(sources), len(nodes))
        check_memory("Holding the windows", 8.0 * np.prod(shape, dtype=float), "give fewer wavenumbers as k=")
        dense = np.zeros(shape)
        for spectrum, source in np.ndindex(sources.shape):
            dense[spectrum, :, sources[spectrum, source]] += weights[spectrum, :, source]
        return Windows(nodes, for_the_user(dense))

    def covariance(self, spectra: JointSpectra, key: Array | None = None, *, precision: float = 0.02) -> Array:
        """The covariance of all the bandpowers, for Gaussian fields with these spectra plus each field's noise.

        It comes from a formula in the bins where that holds, and from random draws in the others. It is positive
        definite, and cannot be traced.

        Args:
            spectra: Functions of |k| by their pairs of labels. Those that are left out are zero.
            key: The random key of the draws. By default it is always the same.
            precision: The relative precision of the error bars. Below 0.02, the formula is not used at all.

        Returns:
            A square matrix, which runs over the spectra in the order of `pairs`, and then over the bins.

        Raises:
            ValueError: If a label is not known, no fields could have these spectra, or they are traced.
        """
        plan = joint_plan_of(self)
        sky = plan.on_modes(spectra)
        if is_traced(plan, sky, key):
            raise ValueError("the joint covariance cannot be traced; compute it once, outside jit and grad.")
        with float64() as deliver:
            plan.fields.check_possible(sky, plan.lattice, "the spectrum", in_pairs=True)
            plan.fields.check_possible(plan.observed(sky), plan.lattice, "the spectra")
            draws = Draws(key_or_default(key), parameter(precision, "precision"))
            return deliver(for_the_user(joint_covariance(plan, spectra, sky, draws)))


def _split_fiducial(
    fields: FieldSet, fiducial: JointSpectra, grid: Grid, periodic: bool, remove_mean: bool
) -> tuple[list[dict[str, SpectrumLike] | None], ByPair[SpectrumLike]]:
    """Each map's own spectra, as `Settings` takes them, and tables of those between two maps."""
    origin = not remove_mean

    def table(entry: SpectrumLike, key: tuple[str, str]) -> SpectrumLike:
        if isinstance(entry, Spectrum):
            return copied(entry)
        return tabulate(entry, grid, periodic, f"the fiducial {key}", origin=origin, signed=key[0] != key[1])

    entries = zip(fields.keys, fields.listed(fiducial, "the fiducial"), strict=True)
    tables = ByPair((key, table(entry, key)) for key, entry in entries if entry is not None)
    sky = fields.on_modes(tables, grid, periodic, "the fiducial", origin=origin)
    fields.check_possible(sky, Lattice.of(grid, periodic), "the fiducial", in_pairs=True)
    own = []
    for block in fields.blocks[: len(fields.names)]:
        keys = zip(block.stokes.names, fields.within(block, fields.keys), strict=True)
        own.append({name: tables.pop(key) for name, key in keys if key in tables} or None)
    return own, tables


def sparse_windows(estimator: JointEstimator, k: ArrayLike | None) -> tuple[Windows, np.ndarray]:
    """`JointPlan.windows`. Those at all the wavenumbers are kept."""
    if k is None and estimator in _WINDOWS:
        return fresh(_WINDOWS[estimator])
    if is_traced(estimator):
        raise ValueError(
            "the windows of a traced joint estimator are not known; close over it, in place of passing it."
        )
    with float64():
        windows = joint_plan_of(estimator).windows(None if k is None else check_edges(k, "k", limited=False))
    if k is None:
        _WINDOWS[estimator] = windows
    return fresh(windows)


def joint_plan_of(estimator: JointEstimator) -> JointPlan:
    """What the rest of the package knows of an estimator. It is not part of the interface."""
    return fresh(estimator._plan)  # noqa: SLF001


def joint_estimator_for(plan: JointPlan) -> JointEstimator:
    estimator = object.__new__(JointEstimator)
    object.__setattr__(estimator, "_frozen", Frozen(plan))
    return estimator
