"""Cells of latitude and longitude, and the lowest modes of the Laplacian on those that a mask leaves."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Literal, cast

import numpy as np
import scipy.linalg
import scipy.special

from jaxspec.geometry.base import BandSums, Cells, crossed
from jaxspec.geometry.sphere.grids import Cylindrical, RingLayout, SphereGrid
from jaxspec.geometry.sphere.legs import Leg
from jaxspec.geometry.sphere.masks import area_of
from jaxspec.geometry.sphere.stencils import local_transfer
from jaxspec.geometry.sphere.transforms import cropped, spread, synthesise
from jaxspec.geometry.sphere.windows import SphereWindow
from jaxspec.geometry.windows import Window
from jaxspec.runtime.numerics import ratio

_CELLS = 300  # in the unmasked area; they resolve some tens of modes
_FAINTEST_CELL = 1e-4  # of the heaviest one's weight; lighter ones are left out of the patterns
_CELL_SIGMA = 12**-0.5  # of a Gaussian that is as wide as a cell, in its side
_LEAST_POINTS = 6  # along each side of a cell


@dataclasses.dataclass(frozen=True, eq=False)
class _Points:
    """The centres of count x count equal parts of each cell. They serve as a grid for transforms."""

    tiles: "Tiles"
    count: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (int(self.tiles.sectors.sum()) * self.count**2,)

    @functools.cached_property
    def _edges(self) -> np.ndarray:
        """[band, edge]: the colatitudes between the rings."""
        return np.linspace(self.tiles.edges[0], self.tiles.edges[1], self.count + 1, axis=1)

    @functools.cached_property
    def rings(self) -> RingLayout:
        theta = np.ravel(self._edges[:, 1:] + self._edges[:, :-1]) / 2
        lengths = np.repeat(self.tiles.sectors * self.count, self.count).astype(np.uint64)
        return RingLayout(theta, lengths, np.pi / lengths, np.cumsum(lengths) - lengths)

    def to_rings(self, maps: np.ndarray) -> np.ndarray:
        return maps

    from_rings = to_rings

    def sums(self, values: np.ndarray) -> np.ndarray:
        sectors = self.tiles.sectors
        bands = np.split(values, np.cumsum(sectors)[:-1] * self.count**2)
        areas = (-np.diff(np.cos(self._edges)) / sectors[:, None]).astype(values.dtype)
        by_band = (own @ band.reshape(self.count, -1) for own, band in zip(areas, bands, strict=True))
        return np.concatenate(list(by_band)).reshape(-1, self.count).sum(1, dtype=float)


class Tiles(Cells):
    """Bands of whole rings, each cut into equal sectors. Only the bands that hold some of the window count."""

    def __init__(self, grid: SphereGrid, window: np.ndarray) -> None:
        self.grid = grid
        self.side = max(math.sqrt(area_of(window, grid) / _CELLS), 2 * grid.spacing[0])
        rings = grid.rings
        numbers = np.round((rings.theta - np.pi / 2) / self.side)  # symmetric bands halve a transform's work
        is_seen = np.logical_or.reduceat(grid.to_rings(window[None] > 0)[0], rings.ringstart.astype(int))
        used = np.unique(numbers[is_seen])
        self.rings = np.flatnonzero(np.isin(numbers, used))
        self.bands = np.searchsorted(used, numbers[self.rings])
        theta = np.sort(rings.theta)
        between = np.r_[1.5 * theta[0] - theta[1] / 2, (theta[1:] + theta[:-1]) / 2, 1.5 * theta[-1] - theta[-2] / 2]
        sides: tuple[Literal["left", "right"], ...] = ("left", "right")
        self.edges = [between[np.searchsorted(np.sort(numbers), used, side)].clip(0, np.pi) for side in sides]
        middles = (self.edges[0] + self.edges[1]) / 2
        turns = np.ceil(2 * np.pi * np.sin(middles) / self.side).astype(int)
        self.sectors = np.array([scipy.fft.next_fast_len(own, real=True) for own in turns])
        theta = np.repeat(middles, self.sectors)
        phi = np.concatenate([2 * np.pi * (np.arange(own) + 0.5) / own for own in self.sectors])
        self.centres = np.c_[np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]

    def sums(self, pixels: np.ndarray) -> np.ndarray:
        """A pixel that straddles two sectors is shared between them."""
        grid = self.grid
        rings = grid.rings
        values = grid.to_rings((pixels if grid.areas is None else pixels * grid.areas)[None])[0]
        sums = [np.zeros(own) for own in self.sectors]
        for ring, band in zip(self.rings, self.bands, strict=True):
            length = int(rings.nphi[ring])
            step = abs(grid.step) if isinstance(grid, Cylindrical) else 2 * np.pi / length
            running = np.r_[0, np.cumsum(values[int(rings.ringstart[ring]) :][:length])]
            limits = np.arange(self.sectors[band] + 1) * (2 * np.pi / self.sectors[band])
            turns, angles = np.divmod(limits - rings.phi0[ring] + step / 2, 2 * np.pi)
            sums[band] += np.diff(turns * running[-1] + np.interp(angles / step, np.arange(length + 1), running))
        return np.concatenate(sums)

    def products(self, modes: np.ndarray, gains: np.ndarray, pairs: Sequence[tuple[int, int]]) -> BandSums:
        """The smooth part of a product comes from modes near the band alone, so a coarse grid serves."""

        def of_band(is_inside: np.ndarray) -> np.ndarray:
            top = int(np.flatnonzero(is_inside)[-1])
            reach = min(top + math.ceil(2 * np.pi / self.side), self.grid.lmax)
            points = _Points(self, scipy.fft.next_fast_len(max(math.ceil(reach * self.side / np.pi), _LEAST_POINTS)))
            whole, part = (
                np.asarray(synthesise(points, (cropped(modes, end) * spread(own, end)).astype(np.complex64)))
                for end, own in ((reach, gains), (top, gains * is_inside))
            )
            return np.array([points.sums(crossed(whole, part, *pair)) for pair in pairs])

        return of_band

    def gains(self, window: Window, count: int, weights: np.ndarray) -> np.ndarray:
        def of_leg(leg: Leg) -> np.ndarray:
            if leg.stencil is None:
                return np.ones((len(weights), len(self.centres)))
            samples = np.asarray(leg.stencil.samples)
            chords = 2 - 2 * self.centres @ self.grid.vectors(samples).T
            shares = scipy.special.softmax(-chords / (2 * (_CELL_SIGMA * self.side) ** 2), 1)
            shares = shares * (np.ravel(leg.window)[samples] ** 2 + 1e-9 / self.grid.size)
            by_sample = local_transfer(self.grid, leg.stencil, ratio(weights, leg.whitening**2))
            return np.asarray(by_sample @ shares.T / shares.sum(1))

        own = cast(SphereWindow, window)
        return np.array([*[of_leg(own.plain)] * (count - 1), of_leg(own.pure or own.plain)])

    def patterns(self, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        used = np.flatnonzero(weights > _FAINTEST_CELL * weights.max())
        centres = self.centres[used] / self.side
        own = weights[used]
        # The links fall off as a power, so that they join the separate parts of a mask.
        links = np.sqrt(np.outer(own, own)) / (1 + np.sum((centres - centres[:, None]) ** 2, -1)) ** 3
        wanted = [0, min(count, len(used)) - 1]
        squares, modes = scipy.linalg.eigh(np.diag(links.sum(1)) - links, np.diag(own), subset_by_index=wanted)
        patterns = np.zeros((len(squares) - 1, len(weights)))
        patterns[:, used] = modes.T[1:]
        return patterns, squares[1:] / squares.max(initial=1e-300)
