"""Everything that a user decides about one field, checked and held as a pytree of arrays."""

import dataclasses
import types
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias, Unpack, cast, get_args

import jax
import numpy as np
from equinox import field

from jaxspec.estimators.core.options import FieldOptions, MethodName, OnModes, Purify, Weighting
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.observation.noise import noise_parts, split_noise
from jaxspec.estimators.observation.templates import as_templates, template_basis
from jaxspec.fields.labels import Labels
from jaxspec.fields.masks import check_mask
from jaxspec.fields.spectrum import Spectrum, SpectrumLike
from jaxspec.fields.stokes import SCALAR, Stokes
from jaxspec.filters.beams import GaussianBeam, tabulate_beam, tabulate_transfer
from jaxspec.filters.prewhiteners import Prewhitener, Stencil
from jaxspec.filters.tapers import Boxcar, Slepian, Tapers, soft_edge
from jaxspec.geometry.base import Geometry
from jaxspec.geometry.bins import check_edges
from jaxspec.geometry.flat.grid import Grid, half_shape, on_native_modes, wavenumbers
from jaxspec.geometry.kinds import AnyGrid, flat, geometry_of
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.sphere.fourier import LEAST_KEPT, as_plane, kept_fraction
from jaxspec.geometry.sphere.grids import Cylindrical, SphereGrid
from jaxspec.geometry.tables import on_modes, tabulate
from jaxspec.geometry.windows import PixelNoise
from jaxspec.intake.healpix import mask_on
from jaxspec.intake.sources import decoded
from jaxspec.runtime.arrays import as_float, check_choice, concrete, flag, in_radians, parameter, whole_number
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.notes import method_option
from jaxspec.runtime.numerics import root
from jaxspec.runtime.pytree import Aside, Internal, brief, copied
from jaxspec.runtime.types import ArrayLike, Scalar

Summary: TypeAlias = dict[str, Any]  # whatever JSON can hold

ANY_SPLITS = 0
_STEEPEST_SLOPE = 30  # beyond it, k^slope leaves the range of float64 on a large grid
# These arguments are stored as their values on one grid.
_GRID_BOUND = ("mask", "prewhitener", "fiducial", "noise", "beam", "transfer", "cut")
# Changing one of these makes those values stale, so they are worked out again from the original arguments.
_GRID_DEFINING = {"grid", "periodic", "remove_mean", "components"}
_NOT_IN_SUMMARY = {"grid", "edges", "mask", "components", "relief", "depth", "guard_width", "method_is_automatic"}
_USUAL = {"purify": "auto", "splits": 1}  # these are in a summary only if they differ


class Assumed(Internal):
    """What planning takes one map to be. The lists have an entry for each of its labels."""

    instrument: Instrument  # as the map shows it after its prefilter
    shapes: list[Sampled]  # of the spectra inside the bins
    fiducial: list[Sampled] | None
    reliefs: list[Sampled]  # the factors from the fiducial's amplitudes to the map's

    @property
    def has_relief(self) -> bool:
        return not all(relief.is_constant for relief in self.reliefs)


class Settings(Internal):
    """The arguments of `Estimator`, which documents them. Every way of making or copying them checks them.

    Each value has one form, and shares no memory with the caller's. Functions become tables of their values,
    since a pytree that holds a function cannot enter jit. Spectra and noise are dicts, also for a scalar field.
    """

    grid: AnyGrid = field(static=True)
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
    # If `estimate` found features that the weights must not follow: for T, E and B, the
    # power over the fiducial on the fine modes. The coupling and the errors allow for it.
    relief: tuple[np.ndarray, ...] | None
    # If the splits showed it: [component, *shape], the variance of the noise in each place over that of its spectrum.
    depth: np.ndarray | None
    splits: int = field(static=True)  # how many maps a field of a joint analysis comes as, or `ANY_SPLITS`
    guard_width: float = field(static=True)  # the least, if other fields need wider guard bins than this one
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
    parity_mixing: bool = field(static=True)
    purify: Purify = field(static=True)
    originals: Aside[dict[str, Any]] = field(static=True)  # what was given for the arguments that are bound to the grid

    def __init__(
        self,
        grid: AnyGrid,
        edges: ArrayLike,
        components: str = "T",
        *,
        method_is_automatic: bool = False,
        fiducial_is_pilot: bool = False,
        relief: tuple[np.ndarray, ...] | None = None,
        depth: np.ndarray | None = None,
        splits: int = 1,
        guard_width: float = 0.0,
        checked_mask: np.ndarray | None = None,  # that of other settings, to be shared
        **options: Unpack[FieldOptions],
    ) -> None:
        if unknown := set(options) - FieldOptions.__optional_keys__:
            raise TypeError(f"an estimator has no argument {sorted(unknown)[0]!r}.")
        _check_type(grid, AnyGrid, "the first argument", "js.Grid(shape, spacing) or js.Healpix(nside)")
        check_choice(components, "components", ("T", "TQU", "QU"))
        self.grid = grid
        self.edges = check_edges(edges)
        self.components = components
        self.periodic = flag(options.get("periodic", False), "periodic")
        self.remove_mean = flag(options.get("remove_mean", True), "remove_mean")
        self.pixel_window = flag(options.get("pixel_window", False), "pixel_window")
        self.guard_bins = flag(options.get("guard_bins", True), "guard_bins")
        self.parity_mixing = flag(options.get("parity_mixing", True), "parity_mixing")
        self.purify = _purify(options.get("purify", "auto"))
        self.guard_width = guard_width
        self.weighting = options.get("weighting", "fiducial")
        self.slope = options.get("slope")
        self.method = options.get("method", "pseudo")
        check_choice(self.method, "method", get_args(MethodName))
        self.method_is_automatic = method_is_automatic
        self.fiducial_is_pilot = fiducial_is_pilot
        self.relief = relief
        self.depth = depth
        self.splits = splits
        self.sectors = whole_number(options.get("sectors", 1), "sectors")
        self.tapers = options.get("tapers") or default_tapers(grid, self.method)
        _check_type(self.tapers, Tapers, "tapers", "js.Slepian(nw, count), js.Boxcar() or js.Apodized(width)")
        if (prewhitener := options.get("prewhitener")) is not None:
            _check_type(prewhitener, Prewhitener, "prewhitener", "js.DiscDifference(radius) or js.Stencil(weights)")
        self.prewhitener = None if prewhitener is None else copied(prewhitener.settled(grid.tangent))
        self._check_combination()

        if checked_mask is None:
            checked_mask = check_mask(mask_on(grid, decoded(options.get("mask"), "T", grid, "the mask")), grid.shape)
        self.mask = checked_mask
        self.templates = None
        if (templates := options.get("templates")) is not None:
            self.templates = as_templates(decoded(templates, "T", grid, "a template"), grid.shape, len(components))
        self._set_spectra(options)
        originals = {name: options.get(name) for name in _GRID_BOUND}
        self.originals = Aside(None if is_traced(self) else originals)

    def _set_spectra(self, options: FieldOptions) -> None:
        self.fiducial = self.noise = self.beam = self.transfer = self.cut = None
        if (fiducial := options.get("fiducial")) is not None:
            self.fiducial = self._tables(self.stokes.as_dict(fiducial, "the fiducial"), "the fiducial")
        if (noise := options.get("noise")) is not None:
            self.noise = self._tables(noise_parts(noise, self.stokes, self.grid), "the noise")
        if (beam := options.get("beam")) is not None:
            self.beam = self.table(beam, "the beam", origin=True, signed=True)
        if (transfer := options.get("transfer")) is not None:
            self.transfer = tabulate_transfer(transfer, self.grid, self.periodic)
        if (cut := options.get("cut")) is not None:
            self.cut = _cut_modes(cut, self.grid)

    def _check_combination(self) -> None:
        check_choice(self.weighting, "weighting", ("fiducial", "eigenvalue", "adaptive"))
        is_polarized = "Q" in self.components
        if self.grid.dimensions != 2 and (is_polarized or self.sectors != 1):
            raise ValueError(f"polarisation and sectors need a grid with 2 axes, not {self.grid.ndim}.")
        if is_polarized and self.weighting == "adaptive":
            raise ValueError("adaptive weights are for scalar fields; for polarisation pass a fiducial instead.")
        if not self.uses_tapers:
            flat(self.grid, "the optimal method", f"use {method_option('pseudo')}")
        if self.sectors != 1:
            flat(self.grid, "sectors")
        if type(self.tapers).factors is not Tapers.factors:
            flat(self.grid, "Slepian tapers", "use js.Apodized(width), or leave the tapers out")
        if isinstance(self.grid, Grid) and self.purify not in ("auto", False):
            raise ValueError(f"purify is for the sphere; on a flat grid {method_option('optimal')} keeps E out of B.")
        slope = self.slope
        if slope is None or is_traced(slope):
            return
        if not (np.ndim(slope) == 0 and np.abs(slope) < _STEEPEST_SLOPE):
            raise ValueError(f"slope must be one number between -30 and 30, not {slope}.")

    def table(self, function: SpectrumLike, name: str, *, origin: bool, signed: bool) -> SpectrumLike:
        """A function as a pytree of arrays."""
        if isinstance(function, Spectrum | GaussianBeam):
            return copied(function)
        return tabulate(function, self.grid, self.periodic, name, origin=origin, signed=signed)

    def _tables(self, parts: Mapping[str, SpectrumLike | ArrayLike], name: str) -> dict[str, Any]:
        tables: dict[str, SpectrumLike | Scalar] = {}
        for key, part in parts.items():
            label = f"{name} {key}" if len(parts) > 1 else name
            if callable(part):
                tables[key] = self.table(part, label, origin=not self.remove_mean, signed=len(set(key)) > 1)
            elif part is not None:
                values = as_float(part, label)
                tables[key] = values if is_traced(values) else np.array(values, np.float64)
        return tables

    def arguments(self) -> dict[str, Any]:
        """What the constructor needs to make these settings again."""
        names = (entry.name for entry in dataclasses.fields(self) if entry.name != "originals")
        return {name: getattr(self, name) for name in names}

    def replace(self, **changes: Any) -> "Settings":
        """What the constructor would give for the original arguments with these changes."""
        arguments = self.arguments()
        if "fiducial" in changes:
            arguments["fiducial_is_pilot"] = False
        if "method" in changes:
            arguments["method_is_automatic"] = False
        if {"fiducial", "slope", "edges", *_GRID_DEFINING} & set(changes):
            arguments["relief"] = None
        if {"noise", "grid", "components"} & set(changes):
            arguments["depth"] = None
        if set(changes) != {"guard_width"}:
            arguments["guard_width"] = 0.0
        originals = self.originals.value
        if originals is not None and _GRID_DEFINING & set(changes) and self._follows_from(originals):
            return Settings(**(arguments | originals | changes))
        is_kept = isinstance(self.mask, np.ndarray) and not {"mask", "grid"} & set(changes)
        result = Settings(**(arguments | changes), checked_mask=self.mask if is_kept else None)
        if originals is not None and result.originals.value is not None:
            result.originals.value.update({name: value for name, value in originals.items() if name not in changes})
        return result

    def _follows_from(self, originals: dict[str, Any]) -> bool:
        """Whether the original arguments still give these settings. A function may read a variable that has changed."""
        ours, again = (jax.tree.leaves(tree) for tree in (self, Settings(**(self.arguments() | originals))))
        return not is_traced(ours) and len(ours) == len(again) and all(map(np.array_equal, ours, again))

    @property
    def stokes(self) -> Stokes:
        return Stokes(self.components)

    @property
    def uses_tapers(self) -> bool:
        """Whether the tapers and the prewhitener have any effect."""
        return self.method == "pseudo"

    @property
    def dropped(self) -> np.ndarray | None:
        """The native modes of which the cut leaves too little to measure."""
        if self.cut is not None and isinstance(self.grid, Cylindrical):
            return kept_fraction(self.cut, self.mask, self.grid) < LEAST_KEPT
        return self.cut

    @property
    def geometry(self) -> Geometry:
        return geometry_of(self.grid, self.periodic)

    def instrument(self) -> Instrument:
        geometry = self.geometry
        origin = not self.remove_mean
        signal = Sampled.constant(1.0)
        if self.beam is not None:
            signal *= tabulate_beam(self.beam, self.grid, self.periodic)
        if self.transfer is not None:
            signal *= Sampled(root(self.transfer.native), root(self.transfer.fine))
        if self.pixel_window:
            signal *= geometry.pixel_window()
        noise, variance = split_noise(self.noise or {}, self.stokes, self.grid, self.mask > 0, self.periodic, origin)
        pixel_noise = None if variance is None else PixelNoise(variance)
        return Instrument(geometry, signal, Sampled.constant(1.0), noise, pixel_noise, self.depth, self.stokes)

    def unevenness(self) -> np.ndarray:
        """For each component, the standard deviation of its `depth`."""
        if self.depth is None:
            return np.zeros(len(self.components))
        return np.sqrt([np.average((own - 1) ** 2, weights=self.mask**4) for own in self.depth])

    def template_basis(self) -> np.ndarray | None:
        """[template, *shape]: the maps besides the constant that are projected out of each component."""
        return None if self.templates is None else template_basis(self.templates, self.mask, self.remove_mean)

    def on_modes(
        self, spectra: object, name: str = "the spectrum", *, signed: bool = False, labels: Labels | None = None
    ) -> list[Sampled]:
        """A user's spectra on the native and the fine modes. By default they are this map's own."""
        origin = not self.remove_mean
        return on_modes(labels or self.stokes, spectra, self.grid, self.periodic, name, origin=origin, signed=signed)

    def assumed(self, instrument: Instrument) -> Assumed:
        stokes = self.stokes
        fiducial = None
        shapes = [Sampled.constant(1.0)] * len(stokes.autos)
        if self.fiducial is not None:
            spectra = self.on_modes(self.fiducial, "the fiducial")
            shapes = fiducial = [spectra[position] for position in stokes.autos]
        if (slope := self.slope) is not None:
            law = self.on_modes(lambda k: (k / self.grid.nyquist) ** -slope, "the power law", labels=SCALAR)
            shapes = law * len(shapes)
        reliefs = [Sampled(np.ones(()), table**0.5) for table in self.relief or (np.ones(()),) * len(shapes)]
        return Assumed(instrument, shapes, fiducial, reliefs)

    def summary(self) -> Summary:
        """The settings as plain numbers and text. Arrays and tables are named, and a stencil is given whole."""
        chosen: Summary = {"shape": list(self.grid.shape), "spacing": list(self.grid.spacing)}
        if isinstance(self.grid, SphereGrid):
            chosen["sphere"] = {"kind": type(self.grid).__name__, **dataclasses.asdict(cast(Any, self.grid))}
        chosen |= {"edges": self.edges.tolist(), "unmasked_fraction": float(np.mean(self.mask > 0))}
        for name, value in self.arguments().items():
            if name not in _NOT_IN_SUMMARY and value is not None and (name not in _USUAL or value != _USUAL[name]):
                value = self.stokes.as_given(value) if isinstance(value, dict) else value
                chosen[name] = value if isinstance(value, bool | int | str) else brief(value)
        if isinstance(self.prewhitener, Stencil):
            chosen["stencil"] = np.asarray(self.prewhitener.kernel(self.grid.tangent)).tolist()
        return chosen


def method_of(settings: Iterable[Settings]) -> MethodName:
    """That of the spectra between these fields."""
    return "pseudo" if all(own.uses_tapers for own in settings) else "optimal"


def default_tapers(grid: AnyGrid, method: str) -> Tapers:
    if isinstance(grid, SphereGrid):
        return soft_edge(grid)
    return Slepian(3.0, 5) if method == "pseudo" else Boxcar()


def _purify(value: Purify) -> Purify:
    if isinstance(value, str | bool | np.bool_):
        check_choice(value, "purify, unless it is a width,", ("auto", True, False))
        return "auto" if value == "auto" else bool(value)
    return float(parameter(concrete(in_radians(value), "purify"), "purify"))


def _check_type(value: object, kind: type | types.UnionType, name: str, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}, not {type(value).__name__}.")


def _cut_modes(cut: OnModes, given: AnyGrid) -> np.ndarray:
    remedy = "bring the map to rows of latitude (CAR), or leave the cut out"
    grid = as_plane(given) if isinstance(given, Cylindrical) else flat(given, "a cut of Fourier modes", remedy)
    dropped = np.asarray(
        cut(*wavenumbers(grid.shape, grid.spacing)) if callable(cut) else on_native_modes(cut, grid, "cut")
    )
    if dropped.dtype != bool:
        raise ValueError("cut must be boolean, and True for the modes to drop; pass a filter's gain as transfer=.")
    return np.array(np.broadcast_to(dropped, half_shape(grid.shape)))
