"""What `estimate` and `survey` return."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from equinox import field

from jaxspec.estimators.core.windows import Response
from jaxspec.estimators.estimator import Estimator
from jaxspec.estimators.planned import plan_of
from jaxspec.fields.stokes import Stokes, TwoFields, in_order
from jaxspec.results.base import BaseResult, annotated, settings_of
from jaxspec.results.printing import Table
from jaxspec.results.record import BEAMS, Bandpowers, Widths, beam_amplitude
from jaxspec.results.splits import SplitSpectra
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array

Powers: TypeAlias = Array | dict[str, Array]


class Result(BaseResult, Pytree):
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
    power: Powers
    covariance: Array
    estimator: Estimator[Any] | None
    noise: Powers | None = None
    unit: str = field(static=True, default="")
    spacing_unit: str = field(static=True, default="")
    _notes: str = field(static=True, default="{}")
    autos: "tuple[Result, ...] | None" = None
    _shape_covariance: Array | None = None
    _response: Response | None = None
    _gaussian_covariance: Array | None = None  # if the map itself showed an excess
    _splits: tuple[SplitSpectra | None, ...] = ()

    def __post_init__(self) -> None:
        # JAX sorts the keys of every dict that passes through it.
        for name in ("power", "noise"):
            if isinstance(value := getattr(self, name), dict):
                setattr(self, name, in_order(value))
        if self.estimator is not None and "shape" not in self.settings:
            self._notes = json.dumps(settings_of(plan_of(self.estimator).recipe) | self.settings)

    __repr__ = Table.__repr__

    @property
    def error(self) -> Powers:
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
    def gaussian_covariance(self) -> Array:  # type: ignore[override]
        """The covariance that a Gaussian field would have: `covariance` without the excess that the map showed."""
        return self.covariance if self._gaussian_covariance is None else self._gaussian_covariance

    @property
    def correlation(self) -> np.ndarray:
        """The correlation coefficient of a cross-spectrum in each bin; NaN where an auto-spectrum is not positive."""
        if self.autos is None:
            raise AttributeError("only a cross-spectrum has a correlation; measure one with js.estimate(..., second=).")
        first, second = (np.asarray(auto.power) for auto in self.autos)
        return np.asarray(self.power) / np.sqrt(np.where((first > 0) & (second > 0), first * second, np.nan))

    def _record(self) -> Bandpowers:
        power = as_rows(self.power)
        beams = self.settings.get(BEAMS)
        if self.autos is not None:
            autos = np.concatenate([as_rows(auto.power) for auto in self.autos])
            return self._record_of(
                TwoFields("T"), power, autos, [auto.unit for auto in self.autos], beams or [None] * 2
            )
        stokes = Stokes({1: "T", 3: "QU", 6: "TQU"}[len(power)])
        return self._record_of(stokes, power, power[stokes.autos], [self.unit], beams or [None])

    def _map_units(self, column: str) -> tuple[str, str] | None:
        first, second = (self.unit, self.unit) if self.autos is None else (auto.unit for auto in self.autos)
        special = {"first": (first, first), "second": (second, second), "correlation": None}
        return special.get(column.removesuffix("_error"), (first, second))

    def beam_power(self, k: Array) -> np.ndarray:
        """The factor by which a beam that the map declares, and that was not divided out, lowers these bandpowers.

        Args:
            k: Wavenumbers of any shape, in radians per unit of the spacing.

        Returns:
            B(k) squared, averaged over direction if the beam is elliptical. It is 1 if there is no such beam.
        """
        beams = self.settings.get(BEAMS, [None])
        return beam_amplitude(beams[0], k) * beam_amplitude(beams[-1], k)

    def columns(self) -> dict[str, np.ndarray]:
        """The result as a table.

        Returns:
            An array under the name of each column, such as `k`, `power` and `error`. There is one row for each bin, or
            for each sector of each bin.
        """
        spectra = by_name(self.power)
        columns = self._bin_columns(len(self.covariance) // len(spectra))
        quantities = {"power": self.power, "error": self.error, "noise": self.noise}
        for name in spectra:
            for label, values in quantities.items():
                if values is not None:
                    title = f"{name}_{label}".removesuffix("_power") if name else label
                    columns[title] = np.ravel(by_name(values)[name])
        if self.autos is not None:
            for name, auto in zip(("first", "second"), self.autos, strict=True):
                columns |= {name: np.ravel(np.asarray(auto.power)), f"{name}_error": np.ravel(np.asarray(auto.error))}
            columns["correlation"] = self.correlation.ravel()
        return columns

    def caption(self) -> str:
        """The line above the printed table, which names the method and its settings."""
        chosen = self.settings
        method = ("method",) if chosen.get("method") == "optimal" else ("tapers", "prewhitener")
        shown = [f"{name}: {chosen[name]}" for name in ("plane", *method, "patches") if name in chosen]
        shown += ["the declared beam is still in them"] * (BEAMS in chosen)
        title = f"Bandpowers of a map in {self.unit}" if self.unit else "Bandpowers"
        return "; ".join(["Cross-spectrum of two maps" if self.autos else title, *shown])


def by_name(bandpowers: Powers) -> dict[str, Array]:
    """In the order of the covariance. The one spectrum of a scalar field has an empty name."""
    return in_order(bandpowers) if isinstance(bandpowers, dict) else {"": bandpowers}


def as_rows(bandpowers: Powers) -> np.ndarray:
    """[spectrum, bin], with the sectors of a bin side by side."""
    return np.array([np.ravel(values) for values in by_name(bandpowers).values()])


def with_excess(result: Result, excess: np.ndarray | None) -> Result:
    """The result with this added to its covariance."""
    if excess is None:
        return result
    return dataclasses.replace(
        result, covariance=result.covariance + excess, _gaussian_covariance=result.gaussian_covariance
    )


def with_beams(result: Result, beams: Sequence[Widths | None]) -> Result:
    """The result with the declared beam that is still in its map, or those in the two maps of a cross-spectrum."""
    if not any(beams):
        return result
    autos = result.autos and tuple(with_beams(auto, [own]) for auto, own in zip(result.autos, beams, strict=True))
    return annotated(dataclasses.replace(result, autos=autos), {BEAMS: beams})
