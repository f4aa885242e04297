"""How far the pixels of a map are from a flat grid, and what that does to its spectrum.

Where the true steps are those of the grid stretched by exp(s + d) and exp(s - d), a spectrum that falls as k^-n is
measured too high by the fraction (n - 2) s + (n - 2)^2 s^2 / 2 + n (n - 2) d^2 / 4, and 2 d^2 of E turns into B.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import scipy.interpolate

from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.geometry.sphere.grids import Cylindrical

_PLACES = 15  # along each axis, at which the steps are sampled
_SAME_LENGTH = 0.1  # pixels; spacings that differ by less over the whole map count as equal
# A map is wide if a spectrum of this slope would be off by the error of a bin with this fraction of its modes.
_STEEP = 5.0
_LARGEST_BIN = 0.27


@dataclasses.dataclass(frozen=True, eq=False)
class Curvature:
    shape: tuple[int, ...]
    steps: np.ndarray  # [axis, row, column, component]: the vector of one pixel, in the unit of the spacing
    sphere: Cylindrical | None  # the same pixels, if they lie in rows of latitude

    @classmethod
    def of(
        cls,
        shape: Sequence[int],
        steps_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
        central: Sequence[float] | np.ndarray = (np.nan, np.nan),
        sphere: Cylindrical | None = None,
    ) -> "Curvature":
        """`steps_at` takes rows and columns. Its steps are scaled to have any `central` lengths that are given."""
        places = [(np.arange(_PLACES) + 0.5) * size / _PLACES - 0.5 for size in shape]
        steps = steps_at(*np.meshgrid(*places, indexing="ij"))
        lengths = np.linalg.norm(steps[:, _PLACES // 2, _PLACES // 2], axis=-1)
        return cls(tuple(shape), steps * np.nan_to_num(central / lengths, nan=1.0)[:, None, None, None], sphere)

    def within(self, box: tuple[slice, slice]) -> "Curvature":
        """That of a part of the map, by interpolation."""
        places = [(np.arange(_PLACES) + 0.5) * size / _PLACES - 0.5 for size in self.shape]
        between = scipy.interpolate.RegularGridInterpolator(
            places, np.moveaxis(self.steps, 0, 2), bounds_error=False, fill_value=None
        )

        def steps_at(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return np.moveaxis(between((rows + box[0].start, columns + box[1].start)), 2, 0)

        return self.of([part.stop - part.start for part in box], steps_at)

    def _mean(self, values: np.ndarray, usable: np.ndarray | None) -> np.ndarray:
        weights = np.isfinite(self.steps).all((0, -1)) & np.linalg.norm(self.steps, axis=-1).all(0)
        if usable is not None:
            rows, columns = (np.arange(_PLACES) * size // _PLACES for size in self.shape)
            counts = np.add.reduceat(np.add.reduceat(usable, columns, 1, dtype=int), rows, 0)
            weights = weights * (counts + 1e-9)
        return np.sum(np.where(weights, values, 0) * weights, (-2, -1)) / weights.sum()

    def _stretches(self, spacing: Sequence[float] | np.ndarray) -> np.ndarray:
        """s and d at each place."""
        steps = np.nan_to_num(self.steps / np.reshape(spacing, (2, 1, 1, 1)))
        logs = np.log(np.linalg.eigvalsh(np.einsum("arcx,brcx->rcab", steps, steps)).clip(1e-6)) / 2
        return np.array([logs.mean(-1), np.diff(logs)[..., 0] / 2])

    def flat(self, usable: np.ndarray | None = None) -> Grid:
        """The grid whose steps are the mean ones where the map is usable, so that the first order of s cancels."""
        lengths = np.linalg.norm(self.steps, axis=-1)
        spacing = np.exp(self._mean(np.log(lengths.clip(1e-300)), usable))
        spacing *= np.exp(self._mean(self._stretches(spacing)[0], usable))
        central = lengths[:, _PLACES // 2, _PLACES // 2]
        is_same = np.all(np.abs(spacing / central - 1) * max(self.shape) < _SAME_LENGTH)
        return Grid(self.shape, central if is_same else spacing)

    def bias(self, slopes: np.ndarray | float, usable: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        """That on the `flat` grid, as a fraction of spectra with these slopes n; and the fraction of E in B."""
        s, d = self._stretches(self.flat(usable).spacing)
        mean, square, skew = self._mean(np.array([s, s**2, d**2]), usable)
        excess = np.subtract(slopes, 2)
        return excess * mean + excess**2 * square / 2 + slopes * excess * skew / 4, 2 * float(skew)

    def is_wide(self, usable: np.ndarray | None = None) -> bool:
        pixels = np.prod(self.shape) if usable is None else np.count_nonzero(usable)
        return bool(abs(self.bias(_STEEP, usable)[0]) * np.sqrt(_LARGEST_BIN * pixels / 2) > 1)

    @property
    def grid(self) -> AnyGrid:
        """The one that suits most spectra."""
        return self.sphere if self.sphere is not None and self.is_wide() else self.flat()
