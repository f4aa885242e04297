"""The same sky on a coarse HEALPix grid. Its windows are the original's, up to its own band limit."""

import math
from typing import cast

import numpy as np

from jaxspec.geometry.base import Geometry, Outline
from jaxspec.geometry.bins import Binning
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.sphere.grids import Healpix, SphereGrid
from jaxspec.geometry.sphere.legs import Leg
from jaxspec.geometry.sphere.stencils import Polynomial
from jaxspec.geometry.sphere.transforms import cropped, synthesise, window_modes
from jaxspec.geometry.sphere.windows import SphereWindow
from jaxspec.geometry.windows import Window

_HEADROOM = 3  # the copy's band limit is this many times the highest multipole that its bins see
_LEAST_SAVING = 1.8  # the original's must be this many times higher again


class SphereOutline(Outline):
    def __init__(self, original: SphereGrid, geometry: Geometry, grid: Healpix) -> None:
        self.original = original
        self.geometry = geometry
        self.grid = grid
        self.growth = grid.pixel_volume / original.pixel_volume

    def table(self, values: Sampled) -> Sampled:
        return Sampled(
            *(own[..., : self.grid.lmax + 1] if np.ndim(own) else own for own in (values.native, values.fine))
        )

    def _coarse(self, leg: Leg) -> np.ndarray:
        """The coefficients of a leg's window, scaled so that its squares still sum to nearly 1."""
        alm = cropped(window_modes(self.original, leg.quadrature, self.original.lmax), 2 * self.grid.nside)
        return np.asarray(alm) * self.original.pixel_volume * math.sqrt(self.growth)

    def window(self, window: Window) -> tuple[Window, float]:
        given = cast(SphereWindow, window)
        grid = self.grid
        weights = np.asarray(synthesise(grid, self._coarse(given.plain)))
        stencil = given.plain.stencil
        if stencil is not None:
            coefficients = stencil.coefficients / self.growth ** np.arange(stencil.degree + 1)
            stencil = Polynomial.of(coefficients, np.ones(grid.shape), grid)
        pure = given.pure and Leg.pure(grid, self._coarse(given.pure))
        removes_mean = given.unmixing is not None
        reach = min(given.reach, grid.lmax)
        coarse = SphereWindow.of(Leg.of(grid, weights, stencil), pure, given.components, removes_mean, None, reach)
        return coarse, math.sqrt(self.growth)


def coarse_grid(grid: SphereGrid, binning: Binning, slot: int) -> Healpix | None:
    """One that resolves the slots up to this one, if there is one that is far smaller."""
    nside = max(math.ceil(_HEADROOM * np.count_nonzero(binning.index <= slot) / 3 / 8) * 8, 16)
    return Healpix(nside) if _LEAST_SAVING * 3 * nside <= grid.lmax else None
