"""Everything that a user decides about an estimator, checked and held as a pytree of arrays."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxspec.fields.bins import Stripes, check_edges
from jaxspec.fields.grid import Grid, wavenumbers
from jaxspec.fields.lattice import half_shape
from jaxspec.fields.masks import check_mask
from jaxspec.fields.spectrum import Spectrum, on_native_modes, tabulate
from jaxspec.fields.stokes import SCALAR, Stokes
from jaxspec.filters.beams import GaussianBeam, as_directional, tabulate_transfer
from jaxspec.filters.prewhiteners import Prewhitener, Stencil
from jaxspec.filters.tapers import Tapers
from jaxspec.runtime.arrays import as_float, check_choice, whole_number
from jaxspec.runtime.precision import is_traced
from jaxspec.runtime.pytree import Array, Pytree, brief, evolve, static


class Settings(Pytree):
    """The arguments of `Estimator`, which documents them."""

    edges: Array
    mask: Array
    tapers: Tapers
    grid: Grid = static()
    prewhitener: Prewhitener | None = None
    fiducial: Any = None
    noise: Any = None
    beam: Any = None
    transfer: Any = None
    cut: Array | None = None
    slope: Array | None = None
    second_mask: Array | None = None
    second_beam: Any = None
    weighting: str = static(default="fiducial")
    pixel_window: bool = static(default=False)
    sectors: int = static(default=1)
    periodic: bool = static(default=False)
    remove_mean: bool = static(default=True)
    guard_bins: bool = static(default=True)

    @property
    def traceable(self) -> tuple[Any, ...]:
        filters = self.beam, self.second_beam, as_directional(self.transfer)
        return self.tapers, self.prewhitener, self.fiducial, self.noise, self.slope, filters

    def check_types(self) -> None:
        _check_type(self.grid, Grid, "the first argument", "js.Grid(shape, spacing)")
        _check_type(self.tapers, Tapers, "tapers", "js.Slepian(nw, count), js.Boxcar() or js.Apodized(width)")
        if self.prewhitener is not None:
            _check_type(
                self.prewhitener,
                Prewhitener,
                "prewhitener",
                "js.DiscDifference(radius) or js.Stencil(weights)",
            )

    def checked(self, stokes: Stokes) -> "Settings":
        """A copy in which each value has one form, and shares no memory with the caller's."""
        grid = self.grid
        check_choice(self.weighting, "weighting", ("fiducial", "eigenvalue", "adaptive"))
        if grid.ndim != 2 and (stokes != SCALAR or self.sectors != 1):
            raise ValueError(f"polarisation and sectors need a grid with 2 axes, not {grid.ndim}.")
        if stokes != SCALAR and self.weighting == "adaptive":
            raise ValueError("adaptive weights are for scalar fields; for polarisation pass a fiducial instead.")
        if self.two_fields and self.noise is not None:
            raise ValueError("the cross-spectrum of two fields has no noise bias; leave noise out.")
        if (
            self.slope is not None
            and not is_traced(self.slope)
            and not (np.ndim(self.slope) == 0 and abs(self.slope) < 30)
        ):
            raise ValueError(f"slope must be one number between -30 and 30, not {self.slope}.")
        return evolve(
            self,
            edges=check_edges(self.edges),
            mask=check_mask(self.mask, grid.shape),
            second_mask=None if self.second_mask is None else check_mask(self.second_mask, grid.shape, "second_mask"),
            prewhitener=self.prewhitener and self.prewhitener._on(grid),
            fiducial=self._frozen(self.fiducial, "the fiducial", origin=not self.remove_mean),
            noise=self._frozen(self.noise, "the noise", origin=not self.remove_mean),
            beam=self._frozen(self.beam, "the beam", origin=True, signed=True),
            second_beam=self._frozen(self.second_beam, "second_beam", origin=True, signed=True),
            transfer=None
            if self.transfer is None
            else tabulate_transfer(as_directional(self.transfer), grid, self.periodic),
            cut=None if self.cut is None else _cut_modes(self.cut, grid),
            sectors=whole_number(self.sectors, "sectors"),
        )

    def summary(self) -> dict[str, Any]:
        """The settings as plain numbers and text. Arrays and tables are named, and a stencil is given whole."""
        chosen: dict[str, Any] = {"shape": list(self.grid.shape), "spacing": list(self.grid.spacing)}
        chosen |= {"edges": self.edges.tolist(), "unmasked_fraction": float(np.mean(self.mask > 0))}
        for name, value in vars(self).items():
            if name not in ("grid", "edges", "mask") and value is not None:
                chosen[name] = value if isinstance(value, bool | int | str) else brief(value)
        if isinstance(self.prewhitener, Stencil):
            chosen["stencil"] = np.asarray(self.prewhitener.kernel(self.grid)).tolist()
        return chosen

    @property
    def two_fields(self) -> bool:
        return self.second_mask is not None or self.second_beam is not None

    def _frozen(self, value: Any, name: str, *, origin: bool, signed: bool = False) -> Any:
        """Functions become tables of their values, since a pytree that holds a function cannot enter jit."""
        if isinstance(value, Mapping):
            return {
                key: self._frozen(entry, f"{name} {key}", origin=origin, signed=len(set(key)) > 1)
                for key, entry in value.items()
            }
        if value is None or isinstance(value, Spectrum | GaussianBeam):
            return value
        if callable(value):
            return tabulate(value, self.grid, self.periodic, name, origin=origin, signed=signed)
        value = as_float(value, name)
        return value if isinstance(value, jax.core.Tracer) else np.array(value, np.float64)


def _check_type(value: Any, kind: type, name: str, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}, not {type(value).__name__}.")


def _cut_modes(cut: Stripes | Any, grid: Grid) -> np.ndarray:
    dropped = np.asarray(
        cut(*wavenumbers(grid.shape, grid.spacing)) if callable(cut) else on_native_modes(cut, grid, "cut")
    )
    if dropped.dtype != bool:
        raise ValueError("cut must be boolean, and True for the modes to drop; pass a filter's gain as transfer=.")
    return np.array(np.broadcast_to(dropped, half_shape(grid.shape)))
