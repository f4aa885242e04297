"""What `estimate_joint` returns."""

import dataclasses
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from equinox import field

from jaxspec.estimators.core.windows import Response
from jaxspec.fields.field_sets import ByPair, FieldSet
from jaxspec.fields.labels import Pair
from jaxspec.results.base import BaseResult, annotated
from jaxspec.results.printing import format_columns
from jaxspec.results.record import BEAMS, Bandpowers, Widths
from jaxspec.results.result import Result, with_beams
from jaxspec.results.splits import SplitSpectra
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array

if TYPE_CHECKING:
    from jaxspec.inference.joint.estimator import JointEstimator

_PRINTED_SPECTRA = 4  # side by side


def column_name(pair: Pair) -> str:
    return "_x_".join(pair)


class JointResult(BaseResult, Pytree):
    """The bandpowers of every pair of several fields, with their joint covariance.

    Attributes:
        power: A dict of bandpowers `(bins,)` by their pairs of labels, such as `power["a", "p.E"]`, in either order.
            With sectors they are `(bins, sectors)`. They are in the product of the two maps' units times the pixel
            volume.
        covariance: That of all the bandpowers. It runs over the spectra in the order of `power`, then over the
            bins, and then over any sectors. It includes any excess that `errors=` found.
        gaussian_covariance: The covariance without that excess.
        estimator: What measured them, ready for other maps and for likelihoods.
        k: The mean |k| of each bin's modes, `(bins,)`, in radians per unit of the spacing.
        edges: The bin edges, `(bins + 1,)`.
        spacing_unit: The unit of the pixel size, such as `"rad"`, if known.
        noise: If there were splits, the noise bandpowers of one, by the pairs of labels within those fields.
    """

    power: ByPair[Array]
    covariance: Array
    gaussian_covariance: Array
    estimator: "JointEstimator"
    k: Array
    edges: Array
    spacing_unit: str = field(static=True, default="")
    _units: tuple[str, ...] = field(static=True, default=())
    _notes: str = field(static=True, default="{}")
    _shape_covariance: Array | None = None
    _response: Response | None = None
    _splits: tuple[SplitSpectra | None, ...] = ()
    noise: ByPair[Array] | None = None

    @property
    def _labels(self) -> FieldSet:
        return FieldSet.naming(self.power)

    @property
    def error(self) -> ByPair[Array]:
        """The standard deviation of each bandpower, in the layout and the units of `power`."""
        errors = np.sqrt(np.diag(self.covariance)).reshape(np.shape(list(self.power.values())))
        return ByPair(zip(self.power, errors, strict=True))

    @property
    def units(self) -> dict[str, str]:
        """The unit of each map, by its name; empty where it is not known."""
        names = self._labels.names
        return dict(zip(names, self._units or [""] * len(names), strict=True))

    def _record(self) -> Bandpowers:
        labels = self._labels
        power = np.reshape(list(self.power.values()), (len(self.power), -1))
        beams = [self.settings.get(BEAMS, {}).get(name) for name in labels.names]
        return self._record_of(labels, power, power[labels.autos], list(self.units.values()), beams)

    def _map_units(self, column: str) -> tuple[str, str]:
        pair = next(pair for pair in self.power if column in (column_name(pair), f"{column_name(pair)}_error"))
        first, second = (self.units[label.partition(".")[0]] for label in pair)
        return first, second

    def columns(self) -> dict[str, np.ndarray]:
        """The table that is printed and written.

        Returns:
            The arrays `k`, `low` and `high`, and for each pair such as `a_x_b` its power and `a_x_b_error`.
        """
        columns = self._bin_columns(len(self.covariance) // len(self.power))
        for pair, error in self.error.items():
            columns[column_name(pair)] = np.ravel(self.power[pair])
            columns[f"{column_name(pair)}_error"] = np.ravel(error)
        return columns

    def caption(self) -> str:
        """The line above the printed table, which names the fields."""
        named = [f"{name} in {unit}" if unit else name for name, unit in self.units.items()]
        beams = ", ".join(self.settings.get(BEAMS, ()))
        title = f"{len(self.power)} spectra of {', '.join(named)}"
        return f"{title}; the beam of {beams} is still in them" if beams else title

    def __repr__(self) -> str:
        columns = self.columns()
        bins = {name: columns[name] for name in ("k", "angle") if name in columns}
        spectra = list(columns.items())[-2 * len(self.power) :]
        starts = range(0, len(spectra), 2 * _PRINTED_SPECTRA)
        parts = [format_columns(bins | dict(spectra[start : start + 2 * _PRINTED_SPECTRA])) for start in starts]
        return self.caption() + "\n" + "\n\n".join(parts)


def with_declared_beams(result: JointResult, beams: Mapping[str, Widths | None]) -> JointResult:
    """The result with the declared beams that are still in its maps, by their names."""
    kept = {name: widths for name, widths in beams.items() if widths}
    return annotated(result, {BEAMS: kept}) if kept else result


def one_spectrum(result: JointResult, pair: Pair) -> Result:
    """One spectrum with its own covariance and units, as plots and tables take it. It has no estimator."""
    bins = np.size(result.power[pair])
    start = FieldSet.naming(result.power).index_of(pair, "name") * bins
    covariance = np.asarray(result.covariance)[start : start + bins, start : start + bins]
    notes = json.dumps({name: value for name, value in result.settings.items() if name not in ("fields", BEAMS)})

    def in_unit(label: str) -> Result:
        unit = result.units[label.partition(".")[0]]
        return Result(
            result.k, result.edges, result.power[pair], covariance, None, None, unit, result.spacing_unit, notes
        )

    first, second = map(in_unit, pair)
    beams = [result.settings.get(BEAMS, {}).get(label.partition(".")[0]) for label in pair]
    return with_beams(dataclasses.replace(first, autos=(first, second)), beams)
