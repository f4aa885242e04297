"""What `estimate_joint` returns."""

import dataclasses
import json
from collections.abc import Mapping

import numpy as np
from equinox import field

from jaxspec.estimators.core.settings import Summary
from jaxspec.fields.field_sets import ByPair, Pair
from jaxspec.fields.grid import DEGREE
from jaxspec.inference.joint.estimator import JointEstimator, joint_plan_of
from jaxspec.inference.printing import Table, format_columns
from jaxspec.inference.result import BEAMS, Result, Widths, with_beams
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array

_PRINTED_SPECTRA = 4  # side by side


def column_name(pair: Pair) -> str:
    return "_x_".join(pair)


class JointResult(Table, Pytree):
    """The bandpowers of every pair of several fields, with their joint covariance.

    Attributes:
        power: A dict of bandpowers `(bins,)` by their pairs of labels, such as `power["a", "p.E"]`, in either order.
            They are in the product of the two maps' units times the pixel volume.
        covariance: That of all the bandpowers. It runs over the spectra in the order of `power`, and then over the
            bins. It includes any excess that `errors=` found.
        gaussian_covariance: The covariance without that excess.
        estimator: What measured them, ready for other maps and for likelihoods.
        spacing_unit: The unit of the pixel size, such as `"rad"`, if known.
    """

    power: ByPair[Array]
    covariance: Array
    gaussian_covariance: Array
    estimator: JointEstimator
    spacing_unit: str = field(static=True, default="")
    _units: tuple[str, ...] = field(static=True, default=())
    _notes: str = field(static=True, default="{}")  # more settings, as JSON

    @property
    def k(self) -> np.ndarray:
        """The mean |k| of each bin's modes, `(bins,)`, in radians per unit of the spacing."""
        return self.estimator.k

    @property
    def edges(self) -> np.ndarray:
        """The bin edges, `(bins + 1,)`."""
        return self.estimator.edges

    @property
    def error(self) -> ByPair[Array]:
        """The standard deviation of each bandpower, in the layout and the units of `power`."""
        return ByPair(zip(self.power, np.sqrt(np.diag(self.covariance)).reshape(len(self.power), -1), strict=True))

    @property
    def units(self) -> dict[str, str]:
        """The unit of each map, by its name; empty where it is not known."""
        names = joint_plan_of(self.estimator).fields.names
        return dict(zip(names, self._units or [""] * len(names), strict=True))

    @property
    def settings(self) -> Summary:
        """The settings that were given or chosen, as plain numbers and text. Each map's own are under `"fields"`."""
        plan = joint_plan_of(self.estimator)
        own = {name: entry.settings.summary() for name, entry in zip(plan.fields.names, plan.plans, strict=True)}
        return {"method": "pseudo", "shape": list(plan.lattice.shape), "fields": own, **json.loads(self._notes)}

    def columns(self) -> dict[str, np.ndarray]:
        """The table that is printed and written.

        Returns:
            The arrays `k`, `low` and `high`, and for each pair such as `a_x_b` its power and `a_x_b_error`.
        """
        columns = {"k": self.k, "low": self.edges[:-1], "high": self.edges[1:]}
        for pair, error in self.error.items():
            columns[column_name(pair)] = np.asarray(self.power[pair])
            columns[f"{column_name(pair)}_error"] = np.asarray(error)
        return columns

    def caption(self) -> str:
        """The line above the printed table, which names the fields."""
        named = [f"{name} in {unit}" if unit else name for name, unit in self.units.items()]
        beams = ", ".join(self.settings.get(BEAMS, ()))
        title = f"{len(self.power)} spectra of {', '.join(named)}"
        return f"{title}; the beam of {beams} is still in them" if beams else title

    def __repr__(self) -> str:
        columns = list(self.columns().items())[3:]
        starts = range(0, len(columns), 2 * _PRINTED_SPECTRA)
        parts = [
            format_columns({"k": self.k, **dict(columns[start : start + 2 * _PRINTED_SPECTRA])}) for start in starts
        ]
        return self.caption() + "\n" + "\n\n".join(parts)


def with_declared_beams(result: JointResult, beams: Mapping[str, Widths | None]) -> JointResult:
    """The result with the declared beams that are still in its maps, by their names."""
    if not (kept := {name: widths for name, widths in beams.items() if widths}):
        return result
    return dataclasses.replace(result, _notes=json.dumps(json.loads(result._notes) | {BEAMS: kept}))  # noqa: SLF001


def one_spectrum(result: JointResult, pair: Pair) -> Result:
    """One spectrum with its own covariance and units, as plots and tables take it. It has no estimator."""
    bins = len(result.k)
    start = list(result.power).index(pair) * bins
    covariance = np.asarray(result.covariance)[start : start + bins, start : start + bins]
    notes = json.dumps({name: value for name, value in result.settings.items() if name not in ("fields", BEAMS)})
    grid = result.estimator.grid
    is_on_the_sky = grid.ndim == 2 and max(grid.spacing) < DEGREE  # as a plot judges a result with an estimator
    spacing_unit = result.spacing_unit or "rad" * is_on_the_sky

    def in_unit(label: str) -> Result:
        unit = result.units[label.partition(".")[0]]
        return Result(result.k, result.edges, result.power[pair], covariance, None, None, unit, spacing_unit, notes)

    first, second = map(in_unit, pair)
    beams = [result.settings.get(BEAMS, {}).get(label.partition(".")[0]) for label in pair]
    return with_beams(dataclasses.replace(first, autos=(first, second)), beams)
