"""What `estimate` and `tune` return."""

import dataclasses
import json
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import scipy.special
from equinox import field

from jaxspec.estimators.core.settings import Summary
from jaxspec.estimators.estimator import Estimator, plan_of
from jaxspec.estimators.methods import PAPERS_METHOD, method_named
from jaxspec.fields.stokes import in_order
from jaxspec.filters.beams import FWHM_PER_SIGMA
from jaxspec.inference.printing import Table
from jaxspec.intake.units import bracketed
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array

if TYPE_CHECKING:
    import xarray

Bandpowers: TypeAlias = Array | dict[str, Array]
Widths: TypeAlias = tuple[float, float]  # of a Gaussian beam, in full at half maximum, along its two axes
BEAMS = "beam_still_in"  # the entry of `settings` for declared beams that were not divided out


class Result(Table, Pytree):
    """Bandpowers with their covariance. For polarisation, `power`, `error` and `noise` are dicts.

    Attributes:
        k: The mean |k| of each bin's modes, `(bins,)`, in radians per unit of the spacing.
        edges: The bin edges, `(bins + 1,)`.
        power: The bandpowers, `(bins,)` or `(bins, sectors)`, in the map's unit squared times the pixel volume. On
            the sky they are C_ell.
        covariance: Their covariance, a square matrix. It runs over the spectra (TT, TE, TB, EE, EB, BB), then over
            the bins, then over the sectors. It includes any excess that `errors=` found.
        estimator: What measured them, ready for other maps and for likelihoods. A survey has none.
        noise: The noise bandpowers of one split, if there were splits.
        unit: The map's unit, if known.
        spacing_unit: The unit of the pixel size, such as `"rad"`, if known.
        autos: For a cross-spectrum, the results for each of the two maps alone.
    """

    k: Array
    edges: Array
    power: Bandpowers
    covariance: Array
    estimator: Estimator[Any] | None
    noise: Bandpowers | None = None
    unit: str = field(static=True, default="")
    spacing_unit: str = field(static=True, default="")
    _notes: str = field(static=True, default="{}")  # more settings, as JSON
    autos: "tuple[Result, ...] | None" = None
    _shape_covariance: Array | None = None  # the part of the covariance that a fit through the windows does not have
    _response: dict[str, Array] | None = None  # a survey's stand-in for an estimator, as `response.py` describes it
    _gaussian_covariance: Array | None = None  # if the map itself showed an excess

    def __post_init__(self) -> None:
        # JAX sorts the keys of every dict that passes through it.
        for name in ("power", "noise"):
            if isinstance(value := getattr(self, name), dict):
                setattr(self, name, in_order(value))

    __repr__ = Table.__repr__

    @property
    def error(self) -> Bandpowers:
        """The standard deviation of each bandpower, in the shape and the units of `power`."""
        errors = np.sqrt(np.diag(self.covariance))
        if not isinstance(self.power, dict):
            return errors.reshape(np.shape(self.power))
        power = in_order(self.power)
        return {
            name: row.reshape(np.shape(power[name]))
            for name, row in zip(power, errors.reshape(len(power), -1), strict=True)
        }

    @property
    def gaussian_covariance(self) -> Array:
        """The covariance that a Gaussian field would have: `covariance` without the excess that the map showed."""
        return self.covariance if self._gaussian_covariance is None else self._gaussian_covariance

    @property
    def correlation(self) -> np.ndarray:
        """The correlation coefficient of a cross-spectrum in each bin; NaN where an auto-spectrum is not positive."""
        if self.autos is None:
            raise AttributeError("only a cross-spectrum has a correlation; measure one with js.estimate(..., second=).")
        first, second = (np.asarray(auto.power) for auto in self.autos)
        return np.asarray(self.power) / np.sqrt(np.where((first > 0) & (second > 0), first * second, np.nan))

    @property
    def settings(self) -> Summary:
        """The settings that were given or chosen, as a dict of plain numbers and text."""
        return {
            **({} if self.estimator is None else plan_of(self.estimator).settings.summary()),
            **json.loads(self._notes),
        }

    def beam_power(self, k: Array) -> np.ndarray:
        """The factor by which a beam that the map declares, and that was not divided out, lowers these bandpowers.

        Args:
            k: Wavenumbers of any shape, in radians per unit of the spacing.

        Returns:
            B(k) squared, averaged over direction if the beam is elliptical. It is 1 if there is no such beam.
        """
        power = np.ones(np.shape(k))
        beams = json.loads(self._notes).get(BEAMS, [])
        for widths in filter(None, beams):
            wide, narrow = ((np.asarray(k) * width / FWHM_PER_SIGMA) ** 2 for width in (max(widths), min(widths)))
            power *= (np.exp(-narrow) * scipy.special.i0e((wide - narrow) / 2)) ** (1 / len(beams))
        return power

    def columns(self) -> dict[str, np.ndarray]:
        """The result as a table.

        Returns:
            An array under the name of each column, such as `k`, `power` and `error`. There is one row for each bin, or
            for each sector of each bin.
        """
        spectra = by_name(self.power)
        sectors = len(self.covariance) // len(self.k) // len(spectra)
        columns = {
            name: np.repeat(values, sectors)
            for name, values in (("k", self.k), ("low", self.edges[:-1]), ("high", self.edges[1:]))
        }
        if sectors > 1:
            columns["angle"] = np.tile(np.arange(sectors) * 180 / sectors, len(self.k))
        quantities = {"power": self.power, "error": self.error, "noise": self.noise}
        for name in spectra:
            for label, values in quantities.items():
                if values is not None:
                    columns[f"{name}_{label}".removesuffix("_power") if name else label] = np.ravel(
                        by_name(values)[name]
                    )
        if self.autos is not None:
            for name, auto in zip(("first", "second"), self.autos, strict=True):
                columns |= {name: np.ravel(np.asarray(auto.power)), f"{name}_error": np.ravel(np.asarray(auto.error))}
            columns["correlation"] = self.correlation.ravel()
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
        k_unit = _wavenumber_unit(self)
        coordinates = {
            name: ("k", columns.pop(name).reshape(bins, -1)[:, 0], {"units": k_unit}) for name in ("k", "low", "high")
        }
        dims: tuple[str, ...] = ("k",)
        if "angle" in columns:
            dims = ("k", "angle")
            coordinates["angle"] = ("angle", np.unique(columns.pop("angle")), {"units": "deg"})
        shape = (bins, -1)[: len(dims)]
        units = column_units(self, _power_unit)
        variables = {name: (dims, values.reshape(shape), {"units": units[name]}) for name, values in columns.items()}
        attributes = {
            name: value if type(value) in (str, int, float) else json.dumps(value)
            for name, value in self.settings.items()
        }
        matrices = {
            name: (("row", "column"), np.asarray(getattr(self, name))) for name in ("covariance", "gaussian_covariance")
        }
        return xarray.Dataset(variables | matrices, coordinates, attributes)

    def caption(self) -> str:
        """The line above the printed table, which names the method and its settings."""
        chosen = self.settings
        uses_tapers = method_named(chosen.get("method", PAPERS_METHOD)).uses_tapers
        method = ("tapers", "prewhitener") if uses_tapers else ("method",)
        shown = [f"{name}: {chosen[name]}" for name in ("plane", *method, "patches") if name in chosen]
        shown += ["the declared beam is still in them"] * (BEAMS in chosen)
        title = f"Bandpowers of a map in {self.unit}" if self.unit else "Bandpowers"
        return "; ".join(["Cross-spectrum of two maps" if self.autos else title, *shown])


def _wavenumber_unit(result: Result) -> str:
    """Empty for multipoles, which are plain numbers."""
    is_plain = result.spacing_unit in ("", "rad") and not result.settings.get("geographic")
    return "" if is_plain else f"1 / {bracketed(result.spacing_unit)}"


def _power_unit(units: tuple[str, str], spacing_unit: str, ndim: int) -> str:
    volume = ""
    if (spacing_unit, ndim) == ("rad", 2):
        volume = "sr"
    elif spacing_unit:
        volume = f"{bracketed(spacing_unit)}^{ndim}".removesuffix("^1")
    product = f"({units[0]})^2" if units[0] == units[1] else f"({units[0]}) ({units[1]})"
    return f"{product if all(units) else ''} {volume}".strip()


def column_units(result: Result, power_unit: Callable[[tuple[str, str], str, int], str]) -> dict[str, str]:
    """`power_unit` spells the unit of the spectrum of two maps, given their units, the spacing's and the axes."""
    first, second = (result.unit, result.unit) if result.autos is None else (auto.unit for auto in result.autos)
    ndim = len(result.settings.get("shape", ()))
    k_unit = _wavenumber_unit(result)
    special = {"k": k_unit, "low": k_unit, "high": k_unit, "angle": "deg", "correlation": ""}
    maps = {"first": (first, first), "second": (second, second)}
    return {
        name: special.get(
            name, power_unit(maps.get(name.removesuffix("_error"), (first, second)), result.spacing_unit, ndim)
        )
        for name in result.columns()
    }


def by_name(bandpowers: Bandpowers) -> dict[str, Array]:
    """In the order of the covariance. The one spectrum of a scalar field has an empty name."""
    return in_order(bandpowers) if isinstance(bandpowers, dict) else {"": bandpowers}


def as_rows(bandpowers: Bandpowers) -> np.ndarray:
    """[spectrum, bin], with the sectors of a bin side by side."""
    return np.array([np.ravel(values) for values in by_name(bandpowers).values()])


def covariance_through_windows(result: Result) -> np.ndarray:
    """The covariance for comparing with a model through the windows.

    That leaves out the uncertainty of the pilot's shape inside the bins, since the model supplies its own shape.
    """
    of_shape = result._shape_covariance  # noqa: SLF001
    return np.asarray(result.covariance) - (0 if of_shape is None else np.asarray(of_shape))


def stored_response(result: Result) -> dict[str, Array] | None:
    return result._response  # noqa: SLF001


def with_scaled_scatter(result: Result, factors: np.ndarray) -> Result:
    """The result with the part of its covariance that comes from its modes multiplied by these factors."""
    return dataclasses.replace(
        result, covariance=result.covariance + (factors - 1) * covariance_through_windows(result)
    )


def with_excess(result: Result, excess: np.ndarray | None) -> Result:
    """The result with this added to its covariance."""
    if excess is None:
        return result
    return dataclasses.replace(
        result, covariance=result.covariance + excess, _gaussian_covariance=result.gaussian_covariance
    )


def annotated(result: Result, notes: Summary) -> Result:
    """The result with more entries in its `settings`."""
    return dataclasses.replace(result, _notes=json.dumps(json.loads(result._notes) | notes))  # noqa: SLF001


def with_beams(result: Result, beams: Sequence[Widths | None]) -> Result:
    """The result with the declared beam that is still in its map, or those in the two maps of a cross-spectrum."""
    if not any(beams):
        return result
    autos = result.autos and tuple(with_beams(auto, [own]) for auto, own in zip(result.autos, beams, strict=True))
    return annotated(dataclasses.replace(result, autos=autos), {BEAMS: beams})


@dataclasses.dataclass(frozen=True, repr=False)
class Tuning(Table):
    """The result of `tune`. Errors are in the order of the covariance, and come from fresh draws.

    Attributes:
        estimator: The tuned estimator.
        history: The `"loss"` and each scalar parameter at every step of the last descent.
        errors_before: The errors of the estimator that was given.
        errors_after: Those of the tuned one.
        mode_counting: The errors that counting modes would give.
    """

    estimator: Estimator
    history: dict[str, np.ndarray]
    errors_before: np.ndarray
    errors_after: np.ndarray
    mode_counting: np.ndarray

    def columns(self) -> dict[str, np.ndarray]:
        """The table that is printed.

        Returns:
            The arrays `k`, `before` and `after`. The last two are each bin's errors, as multiples of mode counting.
        """
        k = np.resize(np.repeat(self.estimator.k, plan_of(self.estimator).settings.sectors), len(self.mode_counting))
        return {
            "k": k,
            "before": self.errors_before / self.mode_counting,
            "after": self.errors_after / self.mode_counting,
        }

    def caption(self) -> str:
        """The line above that table, which gives the gain and the tuned settings."""
        before, after = (np.sqrt(np.mean(self.columns()[name] ** 2)) for name in ("before", "after"))
        return (
            f"Errors over mode counting: {before:.3f} before and {after:.3f} after (rms), with "
            f"tapers={self.estimator.tapers}, prewhitener={self.estimator.prewhitener}"
        )
