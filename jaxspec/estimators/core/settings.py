"""Everything that a user decides about an estimator, checked and held as a pytree of arrays."""

import dataclasses
import weakref
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack

import jax
import numpy as np
from equinox import field

from jaxspec.estimators.core.options import Changes, OnModes, Options, Weighting
from jaxspec.estimators.methods import PAPERS_METHOD, MethodName, method_named
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.observation.noise import noise_parts
from jaxspec.estimators.observation.observation import Observation
from jaxspec.estimators.observation.templates import as_templates, template_basis
from jaxspec.fields.bins import check_edges
from jaxspec.fields.grid import Grid, wavenumbers
from jaxspec.fields.lattice import Lattice, Sampled, half_shape
from jaxspec.fields.masks import check_mask
from jaxspec.fields.simulate import tabulate_all, tabulate_each
from jaxspec.fields.spectrum import Spectra, Spectrum, SpectrumLike, Tabulated, on_native_modes, tabulate
from jaxspec.fields.stokes import Stokes
from jaxspec.filters.beams import GaussianBeam, as_directional, tabulate_transfer
from jaxspec.filters.prewhiteners import Prewhitener, Stencil
from jaxspec.filters.tapers import Boxcar, Slepian, Tapers
from jaxspec.intake.sources import decoded
from jaxspec.runtime.arrays import as_float, check_choice, flag, whole_number
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.pytree import Aside, Internal, brief, copied
from jaxspec.runtime.types import ArrayLike, Scalar

if TYPE_CHECKING:
    from jaxspec.estimators.core.method import Method

Summary: TypeAlias = dict[str, Any]  # whatever JSON can hold

_STEEPEST_SLOPE = 30  # beyond it, k^slope leaves the range of float64 on a large grid
# These arguments are stored as their values on one grid.
_GRID_BOUND = ("mask", "prewhitener", "fiducial", "noise", "beam", "second_beam", "autos", "transfer", "cut")
# Changing one of these makes those values stale, so they are worked out again from the original arguments.
_GRID_DEFINING = {"grid", "periodic", "remove_mean", "components"}
# Planning, scoring and the covariance all need the fiducial on the modes, so that is kept while its settings live.
_FIDUCIAL_TABLES: "weakref.WeakKeyDictionary[Settings, list[Sampled]]" = weakref.WeakKeyDictionary()


class Settings(Internal):
    """The arguments of `Estimator`, which documents them. Every way of making or copying them checks them.

    Each value has one form, and shares no memory with the caller's. Functions become tables of their values,
    since a pytree that holds a function cannot enter jit. Spectra and noise are dicts, also for a scalar field.
    """

    grid: Grid = field(static=True)
    edges: np.ndarray
    components: str = field(static=True)
    mask: np.ndarray
    tapers: Tapers
    prewhitener: Prewhitener | None
    fiducial: dict[str, SpectrumLike] | None
    noise: dict[str, SpectrumLike | Scalar] | None
    beam: SpectrumLike | None
    transfer: Sampled | None
    cut: np.ndarray | None
    templates: np.ndarray | None
    slope: Scalar | None
    second_mask: np.ndarray | None
    second_beam: SpectrumLike | None
    autos: tuple[SpectrumLike, ...] | None
    # If `estimate` found features that the weights must not follow: for T, E and B, or for each of two fields, the
    # power over the fiducial on the fine modes. The coupling and the errors allow for it.
    relief: tuple[np.ndarray, ...] | None
    method: MethodName = field(static=True)
    # Whether `estimate` chose the method. If so, `Estimator.replace` may go back to the paper's when a change needs it.
    method_is_automatic: bool = field(static=True)
    # Whether the fiducial was fitted to the map. If so, planning may leave out what is negligible for that spectrum.
    fiducial_is_pilot: bool = field(static=True)
    weighting: Weighting = field(static=True)
    pixel_window: bool = field(static=True)
    sectors: int = field(static=True)
    periodic: bool = field(static=True)
    remove_mean: bool = field(static=True)
    guard_bins: bool = field(static=True)
    originals: Aside[Options] = field(static=True)  # what was given for the arguments that are bound to the grid

    def __init__(
        self,
        grid: Grid,
        edges: ArrayLike,
        components: str = "T",
        *,
        method_is_automatic: bool = False,
        fiducial_is_pilot: bool = False,
        relief: tuple[np.ndarray, ...] | None = None,
        **options: Unpack[Options],
    ) -> None:
        if unknown := set(options) - Options.__optional_keys__:
            raise TypeError(f"an estimator has no argument {sorted(unknown)[0]!r}.")
        _check_type(grid, Grid, "the first argument", "js.Grid(shape, spacing)")
        check_choice(components, "components", ("T", "TQU", "QU"))
        self.grid = grid
        self.edges = check_edges(edges)
        self.components = components
        self.periodic = flag(options.get("periodic", False), "periodic")
        self.remove_mean = flag(options.get("remove_mean", True), "remove_mean")
        self.pixel_window = flag(options.get("pixel_window", False), "pixel_window")
        self.guard_bins = flag(options.get("guard_bins", True), "guard_bins")
        self.weighting = options.get("weighting", "fiducial")
        self.slope = options.get("slope")
        self.method = options.get("method", PAPERS_METHOD)
        self.method_is_automatic = method_is_automatic
        self.fiducial_is_pilot = fiducial_is_pilot
        self.relief = relief
        self.sectors = whole_number(options.get("sectors", 1), "sectors")
        self.tapers = options.get("tapers") or (Slepian(3.0, 5) if self.kind.uses_tapers else Boxcar())
        _check_type(self.tapers, Tapers, "tapers", "js.Slepian(nw, count), js.Boxcar() or js.Apodized(width)")
        if (prewhitener := options.get("prewhitener")) is not None:
            _check_type(prewhitener, Prewhitener, "prewhitener", "js.DiscDifference(radius) or js.Stencil(weights)")
        self.prewhitener = None if prewhitener is None else copied(prewhitener.settled(grid))
        self._check_combination(options)

        self._set_pixel_arrays(options)
        self._set_spectra(options)
        originals = {name: options.get(name) for name in _GRID_BOUND}
        self.originals = Aside(None if is_traced(self) else originals)  # type: ignore[arg-type]

    def _set_pixel_arrays(self, options: Options) -> None:
        shape = self.grid.shape
        self.mask = check_mask(decoded(options.get("mask")), shape)
        self.second_mask = self.templates = None
        if (second_mask := options.get("second_mask")) is not None:
            self.second_mask = check_mask(decoded(second_mask), shape, "second_mask")
        if (templates := options.get("templates")) is not None:
            self.templates = as_templates(decoded(templates), shape, len(self.components))

    def _set_spectra(self, options: Options) -> None:
        self.fiducial = self.noise = self.beam = self.second_beam = self.autos = self.transfer = self.cut = None
        if (fiducial := options.get("fiducial")) is not None:
            self.fiducial = self._tables(self.stokes.as_dict(fiducial, "the fiducial"), "the fiducial")
        if (noise := options.get("noise")) is not None:
            self.noise = self._tables(noise_parts(noise, self.stokes, self.grid.ndim), "the noise")
        if (beam := options.get("beam")) is not None:
            self.beam = self._table(beam, "the beam", origin=True, signed=True)
        if (second_beam := options.get("second_beam")) is not None:
            self.second_beam = self._table(second_beam, "second_beam", origin=True, signed=True)
        if autos := options.get("autos"):
            self.autos = tuple(self._table(auto, "autos", origin=not self.remove_mean, signed=False) for auto in autos)
        if (transfer := options.get("transfer")) is not None:
            self.transfer = tabulate_transfer(as_directional(transfer), self.grid, self.periodic)
        if (cut := options.get("cut")) is not None:
            self.cut = _cut_modes(cut, self.grid)

    def _check_combination(self, options: Options) -> None:
        check_choice(self.weighting, "weighting", ("fiducial", "eigenvalue", "adaptive"))
        is_polarized = "Q" in self.components
        if self.grid.ndim != 2 and (is_polarized or self.sectors != 1):
            raise ValueError(f"polarisation and sectors need a grid with 2 axes, not {self.grid.ndim}.")
        if is_polarized and self.weighting == "adaptive":
            raise ValueError("adaptive weights are for scalar fields; for polarisation pass a fiducial instead.")
        has_second = any(options.get(name) is not None for name in ("second_mask", "second_beam", "autos"))
        if is_polarized and options.get("autos") is not None:
            raise ValueError("autos is for two scalar fields; leave it out.")
        if has_second and options.get("noise") is not None:
            raise ValueError("the cross-spectrum of two fields has no noise bias; leave noise out.")
        slope = self.slope
        if slope is None or is_traced(slope):
            return
        if not (np.ndim(slope) == 0 and np.abs(slope) < _STEEPEST_SLOPE):
            raise ValueError(f"slope must be one number between -30 and 30, not {slope}.")

    def _table(self, function: SpectrumLike, name: str, *, origin: bool, signed: bool) -> SpectrumLike:
        if isinstance(function, Spectrum | GaussianBeam):
            return copied(function)
        return tabulate(function, self.grid, self.periodic, name, origin=origin, signed=signed)

    def _tables(self, parts: Mapping[str, SpectrumLike | ArrayLike], name: str) -> dict[str, Any]:
        tables: dict[str, SpectrumLike | Scalar] = {}
        for key, part in parts.items():
            label = f"{name} {key}" if len(parts) > 1 else name
            if callable(part):
                tables[key] = self._table(part, label, origin=not self.remove_mean, signed=len(set(key)) > 1)
            elif part is not None:
                values = as_float(part, label)
                tables[key] = values if is_traced(values) else np.array(values, np.float64)
        return tables

    def arguments(self) -> Changes:
        """What the constructor needs to make these settings again."""
        names = (entry.name for entry in dataclasses.fields(self) if entry.name != "originals")
        return {name: getattr(self, name) for name in names}  # type: ignore[return-value]

    def replace(self, **changes: Unpack[Changes]) -> "Settings":
        """What the constructor would give for the original arguments with these changes."""
        arguments = self.arguments()
        if "fiducial" in changes:
            arguments["fiducial_is_pilot"] = False
        if {"fiducial", "slope", "edges", *_GRID_DEFINING} & set(changes):
            arguments["relief"] = None
        originals = self.originals.value
        if originals is not None and _GRID_DEFINING & set(changes) and self._follows_from(originals):
            return Settings(**(arguments | originals | changes))  # type: ignore[operator]
        result = Settings(**(arguments | changes))  # type: ignore[operator]
        if originals is not None and result.originals.value is not None:
            result.originals.value.update({name: value for name, value in originals.items() if name not in changes})  # type: ignore[typeddict-item]
        return result

    def _follows_from(self, originals: Options) -> bool:
        """Whether the original arguments still give these settings. A function may read a variable that has changed."""
        ours, again = (jax.tree.leaves(tree) for tree in (self, Settings(**(self.arguments() | originals))))  # type: ignore[operator]
        return not is_traced(ours) and len(ours) == len(again) and all(map(np.array_equal, ours, again))

    @property
    def stokes(self) -> Stokes:
        return Stokes(self.components)

    @property
    def kind(self) -> "type[Method]":
        """The class of the method."""
        return method_named(self.method)

    @property
    def two_fields(self) -> bool:
        return self.second_mask is not None or self.second_beam is not None or self.autos is not None

    @property
    def masks(self) -> tuple[np.ndarray, ...]:
        return (self.mask,) if self.second_mask is None else (self.mask, self.second_mask)

    def observation(self) -> Observation:
        instrument = Instrument.of(
            self.grid,
            self.stokes,
            self.mask > 0,
            periodic=self.periodic,
            origin=not self.remove_mean,
            beams=(self.beam, self.beam if self.second_beam is None else self.second_beam),
            pixel_window=self.pixel_window,
            transfer=self.transfer,
            noise=self.noise or {},
        )
        templates = None if self.templates is None else template_basis(self.templates, self.masks, self.remove_mean)
        return Observation(self.grid, self.masks, instrument, self.remove_mean, templates)

    def on_modes(self, spectra: Spectra, name: str = "the spectrum", *, signed: bool = False) -> list[Sampled]:
        """Spectra on the native and the fine modes, in the order of `stokes.names`."""
        if spectra is self.fiducial and self in _FIDUCIAL_TABLES:
            return list(_FIDUCIAL_TABLES[self])
        tables = tabulate_all(
            spectra, self.stokes, self.grid, self.periodic, name, origin=not self.remove_mean, signed=signed
        )
        is_on_host = all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(tables))
        if spectra is self.fiducial and is_on_host and not signed:
            _FIDUCIAL_TABLES[self] = list(tables)
        return tables

    def tabulated(self, spectra: Spectra, *, signed: bool = False) -> dict[str, SpectrumLike]:
        """Spectra as tables on this grid. Unlike a function, a table shows whether it is traced."""
        return tabulate_each(
            spectra, self.stokes, self.grid, self.periodic, "the spectrum", origin=not self.remove_mean, signed=signed
        )

    def shapes(self) -> tuple[list[Sampled], list[Sampled] | None]:
        """For each field, the shape of its spectrum inside the bins, and its fiducial if there is one."""
        autos = self.stokes.autos
        fiducial = None
        if self.fiducial is not None:
            spectra = self.on_modes(self.fiducial, "the fiducial")
            fiducial = [spectra[position] for position in autos]
        if (slope := self.slope) is None:
            return fiducial or [Sampled.constant(1.0)] * len(autos), fiducial
        law = {self.stokes.names[0]: lambda k: (k / self.grid.nyquist) ** -slope}
        return self.on_modes(law, "the power law")[:1] * len(autos), fiducial

    def reliefs(self, field: int = 0) -> list[Sampled]:
        """For T, E and B of the first or the second field, the factor from the fiducial's amplitude to the map's."""
        count = len(self.components)
        tables = self.relief or (np.ones(()),) * count
        return [Sampled(np.ones(()), table**0.5) for table in tables[-field * count :][:count]]

    def in_relief(self, spectra: Spectra) -> Spectra:
        """Spectra that are like the fiducial, with the features that it leaves out."""
        if self.relief is None:
            return spectra
        reliefs = self.reliefs()
        parts = zip(self.on_modes(spectra), self.stokes.pairs, strict=True)
        tables = [
            (own * reliefs[a] * reliefs[b]).as_arrays(Lattice.of(self.grid, self.periodic)) for own, (a, b) in parts
        ]
        named = zip(self.stokes.names, tables, strict=True)
        return {name: Tabulated(own.native, own.fine, self.grid, self.periodic) for name, own in named}

    def own_spectra(self, fiducial: list[Sampled]) -> list[list[Sampled]]:
        """For each of two fields, the guess at its auto-spectra."""
        if self.autos is None:
            return [fiducial, fiducial]
        return [self.on_modes(auto, "the auto-spectrum") for auto in self.autos]

    def summary(self) -> Summary:
        """The settings as plain numbers and text. Arrays and tables are named, and a stencil is given whole."""
        chosen: Summary = {"shape": list(self.grid.shape), "spacing": list(self.grid.spacing)}
        chosen |= {"edges": self.edges.tolist(), "unmasked_fraction": float(np.mean(self.mask > 0))}
        for name, value in self.arguments().items():
            if (
                name not in ("grid", "edges", "mask", "components", "autos", "relief", "method_is_automatic")
                and value is not None
            ):
                value = self.stokes.as_given(value) if isinstance(value, dict) else value
                chosen[name] = value if isinstance(value, bool | int | str) else brief(value)
        if isinstance(self.prewhitener, Stencil):
            chosen["stencil"] = np.asarray(self.prewhitener.kernel(self.grid)).tolist()
        return chosen


def _check_type(value: object, kind: type, name: str, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}, not {type(value).__name__}.")


def _cut_modes(cut: OnModes, grid: Grid) -> np.ndarray:
    dropped = np.asarray(
        cut(*wavenumbers(grid.shape, grid.spacing)) if callable(cut) else on_native_modes(cut, grid, "cut")
    )
    if dropped.dtype != bool:
        raise ValueError("cut must be boolean, and True for the modes to drop; pass a filter's gain as transfer=.")
    return np.array(np.broadcast_to(dropped, half_shape(grid.shape)))
