"""What `Result` and `JointResult` share. Each shows one `Bandpowers` record in the form that its users expect."""

import abc
import dataclasses
import json
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import numpy as np

from jaxspec.estimators.core.recipe import Recipe
from jaxspec.estimators.core.settings import Summary, method_of
from jaxspec.estimators.core.windows import Response
from jaxspec.fields.field_sets import FieldSet
from jaxspec.fields.labels import Labels
from jaxspec.intake.units import bracketed
from jaxspec.results.printing import Table
from jaxspec.results.record import Bandpowers, Widths, dimensions_of
from jaxspec.results.response import measured_response, measured_sky_times_noise, plain_means
from jaxspec.results.splits import SplitSpectra
from jaxspec.runtime.execution.portable import on_host
from jaxspec.runtime.types import Array

if TYPE_CHECKING:
    import xarray

PowerUnit: TypeAlias = Callable[[tuple[str, str], str, int], str]  # from two maps' units, the spacing's and the axes
AnyResult = TypeVar("AnyResult", bound="BaseResult")


class BaseResult(Table):
    k: Array
    edges: Array
    covariance: Array
    gaussian_covariance: Array
    estimator: Any
    spacing_unit: str
    _notes: str  # the settings, as JSON
    _shape_covariance: Array | None
    _response: Response | None  # if it was stored, and need not be found from the estimator
    _splits: tuple[SplitSpectra | None, ...]

    @property
    def settings(self) -> Summary:
        """The settings that were given or chosen, as a dict of plain numbers and text."""
        return json.loads(self._notes)

    @abc.abstractmethod
    def _record(self) -> Bandpowers: ...

    @abc.abstractmethod
    def _map_units(self, column: str) -> tuple[str, str] | None:
        """Those of the two maps whose spectrum a column holds; None if it has no unit."""

    def _record_of(
        self, labels: Labels, power: np.ndarray, autos: np.ndarray, units: Sequence[str], beams: Sequence[Widths | None]
    ) -> Bandpowers:
        settings = self.settings
        covariance = np.asarray(self.covariance)

        def find_response() -> Response:
            if self._response is not None:
                return on_host(self._response)
            if self.estimator is None:
                return plain_means(np.asarray(self.edges), len(power), dimensions_of(settings) or 2)
            return measured_response(self.estimator, [settings["splits"]] if "splits" in settings else None)

        def sky_times_noise(number: int) -> np.ndarray:
            return measured_sky_times_noise(
                self.estimator, number, len(cast(SplitSpectra, self._splits[number]).levels)
            )

        return Bandpowers(
            labels=labels,
            k=np.asarray(self.k),
            edges=np.asarray(self.edges),
            power=power,
            autos=autos,
            covariance=covariance,
            excess=covariance - np.asarray(self.gaussian_covariance),
            of_shape=0 * covariance if self._shape_covariance is None else np.asarray(self._shape_covariance),
            units=tuple(units),
            beams=tuple(beams),
            spacing_unit=self.spacing_unit,
            settings=settings,
            find_response=find_response,
            splits=self._splits,
            sky_times_noise=sky_times_noise,
        )

    def _bin_columns(self, rows: int) -> dict[str, np.ndarray]:
        sectors = rows // len(self.k)
        by_bin = {"k": self.k, "low": self.edges[:-1], "high": self.edges[1:]}
        columns = {name: np.repeat(values, sectors) for name, values in by_bin.items()}
        if sectors > 1:
            columns["angle"] = np.tile(np.arange(sectors) * 180 / sectors, len(self.k))
        return columns

    def to_xarray(self) -> "xarray.Dataset":
        """Convert the result for xarray, which must be installed.

        Returns:
            A dataset of the columns against `k`, and of `covariance` and `gaussian_covariance` over `row` and
            `column`. The units and the settings are attributes.
        """
        import xarray

        columns = self.columns()
        bins = len(self.k)
        units = column_units(self, _power_unit)
        coordinates = {
            name: ("k", columns.pop(name).reshape(bins, -1)[:, 0], {"units": units[name]})
            for name in ("k", "low", "high")
        }
        dims: tuple[str, ...] = ("k",)
        if "angle" in columns:
            dims = ("k", "angle")
            coordinates["angle"] = ("angle", np.unique(columns.pop("angle")), {"units": "deg"})
        shape = (bins, -1)[: len(dims)]
        variables = {name: (dims, values.reshape(shape), {"units": units[name]}) for name, values in columns.items()}
        attributes = {
            name: value if type(value) in (str, int, float) else json.dumps(value)
            for name, value in self.settings.items()
        }
        matrices = {
            name: (("row", "column"), np.asarray(getattr(self, name))) for name in ("covariance", "gaussian_covariance")
        }
        return xarray.Dataset(variables | matrices, coordinates, attributes)


def _power_unit(units: tuple[str, str], spacing_unit: str, ndim: int) -> str:
    volume = ""
    if (spacing_unit, ndim) == ("rad", 2):
        volume = "sr"
    elif spacing_unit:
        volume = f"{bracketed(spacing_unit)}^{ndim}".removesuffix("^1")
    product = f"({units[0]})^2" if units[0] == units[1] else f"({units[0]}) ({units[1]})"
    return f"{product if all(units) else ''} {volume}".strip()


def column_units(result: BaseResult, power_unit: PowerUnit) -> dict[str, str]:
    settings = result.settings
    is_plain = result.spacing_unit in ("", "rad") and not settings.get("geographic")  # multipoles are plain numbers
    of_k = "" if is_plain else f"1 / {bracketed(result.spacing_unit)}"
    units = {"k": of_k, "low": of_k, "high": of_k, "angle": "deg"}

    def of_power(column: str) -> str:
        maps = result._map_units(column)  # noqa: SLF001
        return "" if maps is None else power_unit(maps, result.spacing_unit, dimensions_of(settings))

    return {column: units[column] if column in units else of_power(column) for column in result.columns()}


def record_of(result: BaseResult) -> Bandpowers:
    return result._record()  # noqa: SLF001


def annotated(result: AnyResult, notes: Summary) -> AnyResult:
    """The result with more entries in its `settings`."""
    return dataclasses.replace(result, _notes=json.dumps(result.settings | notes))  # type: ignore[type-var]


def settings_of(recipe: Recipe) -> Summary:
    """What a result says of the estimator that measured it."""
    first, *others = (own.summary() for own in recipe.settings)
    shared = {"method": method_of(recipe.settings)}
    if isinstance(recipe.labels, FieldSet):
        shared |= {name: first[name] for name in ("shape", "spacing", "sphere") if name in first}
        return shared | {"fields": dict(zip(recipe.labels.names, [first, *others], strict=True))}
    return first | shared | ({"second_field": others[0]} if others else {})
