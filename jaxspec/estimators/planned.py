"""What all estimators share: a plan, and the checks between it and a user."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast, get_args

import numpy as np
from jax.sharding import Mesh

from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.windows import (
    Response,
    Windows,
    predict_in_float32,
    response_of,
    values_at,
    values_in_units,
)
from jaxspec.estimators.covariance.assembly import Using, covariance_of
from jaxspec.estimators.covariance.draws import Draws
from jaxspec.estimators.observation.skies import filtered_spectra
from jaxspec.fields.spectrum import Anisotropic
from jaxspec.fields.stokes import Stokes
from jaxspec.geometry.base import LARGE_MAP
from jaxspec.geometry.bins import check_edges
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.tables import Tabulated, check_possible
from jaxspec.runtime.arrays import check_choice, parameter, whole_number
from jaxspec.runtime.execution.batching import Resident
from jaxspec.runtime.execution.precision import float64, for_the_user, is_traced, is_transforming, x64_enabled
from jaxspec.runtime.frozen import Frozen
from jaxspec.runtime.pytree import Pytree, copied, fresh
from jaxspec.runtime.randomness import key_or_default
from jaxspec.runtime.scaling import restored, unit_for
from jaxspec.runtime.types import Array, ArrayLike

Face = TypeVar("Face", bound="Planned")
_RESPONSES: "weakref.WeakKeyDictionary[Planned, Response]" = weakref.WeakKeyDictionary()
_RESIDENT: "weakref.WeakKeyDictionary[Planned, Resident]" = weakref.WeakKeyDictionary()


class Planned(Pytree):
    _frozen: Frozen[Plan]

    @property
    def _plan(self) -> Plan:
        return self._frozen.value

    @property
    def grid(self) -> AnyGrid:
        """The grid of the maps."""
        return self._plan.settings.grid

    @property
    def edges(self) -> np.ndarray:
        """The bin edges, `(bins + 1,)`, in radians per unit of the spacing."""
        return copied(self._plan.settings.edges)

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

    def _predict(self, spectra: object) -> Any:
        plan = plan_of(self)
        entries = plan.labels.keyed(spectra, "the spectrum")
        is_radial = not any(isinstance(entry, Anisotropic | Tabulated) for entry in entries)
        if is_transforming() and is_radial and not is_traced(plan):
            # Through the windows, each call of the traced program costs one matrix product and no FFT.
            response = estimator_response(self, None)
            values = values_at(entries, response.k, origin=not plan.settings.remove_mean)
            if is_traced(values):
                fiducials = [own.fine.max() for field in plan.fields for own in field.assumed.fiducial or ()]
                if x64_enabled() or not (unit := unit_for(np.array(fiducials))):
                    return plan.labels.by_key(list(plan.by_sector(response.expected(values))))
                values = values_in_units(entries, response.k, unit, origin=not plan.settings.remove_mean)
                return plan.labels.by_key(list(plan.by_sector(restored(response.expected(values), unit))))
        sky = plan.sky(spectra, signed=True)
        if is_traced(sky) and not is_traced(plan) and not x64_enabled():
            return plan.as_given(predict_in_float32(plan, sky))
        with float64(plan, sky, needed_by="Predicting with a traced estimator") as deliver:
            return plan.as_given(deliver(for_the_user(plan.predict(sky))))

    def _windows(self, k: ArrayLike | None) -> Windows:
        response = estimator_response(self, k)
        with float64(response) as deliver:
            weights = deliver(response.dense())
        is_scalar = isinstance(self._plan.labels, Stokes) and not self._plan.labels.axis
        weights = weights.reshape(*self.modes.shape, -1) if is_scalar else weights
        return Windows(copied(response.k), for_the_user(weights))


def gaussian_covariance(
    plan: Plan,
    sky: Sequence[Sampled],
    key: Array | None,
    using: Using,
    *,
    precision: float,
    draws: int | None,
    mesh: Mesh | None,
    splits: Sequence[int] | None = None,
) -> Array:
    """`covariance_of`, for a user's arguments."""
    check_choice(using, "using", get_args(Using))
    if using == "formula" and (draws is not None or mesh is not None):
        raise ValueError("draws and mesh are for a covariance from random draws; give a key too.")
    with float64(plan, sky, key, needed_by="The covariance") as deliver:
        if len(plan.fields) > 1 and not is_traced(plan, sky):
            _check_together(plan, sky)
        count = None if draws is None else whole_number(draws, "draws")
        is_quick = plan.geometry.size >= LARGE_MAP and mesh is None
        chosen = Draws(key_or_default(key), parameter(precision, "precision"), count, mesh, is_quick)
        covariance = covariance_of(plan, sky, chosen, using, splits)
        return deliver(for_the_user(covariance))


def _check_together(plan: Plan, sky: Sequence[Sampled]) -> None:
    """The noise counts, since a measured sky may be possible only with it."""
    labels = plan.labels
    spectra = filtered_spectra(labels, plan.instruments(), sky)
    for number, own in enumerate(plan.fields):
        positions = labels.autos[labels.span(number)]
        window = own.channel.window / np.linalg.norm(own.channel.window)
        totals = own.instrument.totals([sky[n] for n in positions], window)
        for position, total in zip(positions, totals, strict=True):
            spectra[position] = total
    check_possible(labels, spectra, plan.geometry, "the spectra")


def estimator_response(estimator: Planned, k: ArrayLike | None) -> Response:
    """At a user's wavenumbers. That at all the distinct ones is kept."""
    if k is None and estimator in _RESPONSES:
        return fresh(_RESPONSES[estimator])
    nodes = None if k is None else check_edges(k, "k", limited=False)
    with float64(estimator, needed_by="Computing the windows of a traced estimator") as deliver:
        response = deliver(response_of(plan_of(estimator), nodes))
    if k is None and not is_traced(estimator):
        _RESPONSES[estimator] = response
    return fresh(response)


def resident_of(estimator: Planned, use: str = "") -> Resident:
    """The copies of its meter that are already on a device. Each `use` has its own."""
    return _RESIDENT.setdefault(estimator, {}).setdefault(use, {})


def plan_of(estimator: Planned) -> Plan:
    """What the rest of the package knows of an estimator. It is not part of the interface."""
    return fresh(estimator._plan)  # noqa: SLF001


def with_plan(kind: type[Face], plan: Plan | Callable[[], Plan]) -> Face:
    """The estimator whose plan is already made, or is made by a function when it is first needed."""
    estimator = object.__new__(kind)
    object.__setattr__(estimator, "_frozen", Frozen(plan) if isinstance(plan, Plan) else Frozen.later(plan))
    return estimator
