"""The pixels of HEALPix and of the cylindrical projections. A pixel's number is its place in a flattened map."""

import abc
import dataclasses
import functools
import math
from typing import NamedTuple, Self

import ducc0
import jax
import numpy as np
import scipy.sparse.linalg

from jaxspec.geometry.flat.grid import Grid
from jaxspec.runtime.arrays import concrete, flag, in_radians, whole_number
from jaxspec.runtime.limits import MAX_PIXELS, check_limit
from jaxspec.runtime.types import ArrayLike

_SAME_ANGLE = 1e-3  # of a pixel; headers round their angles
_FINEST_ROWS = 0.9  # of a cylindrical map's area; the rows that hold the rest may be too far apart for its band limit


class RingLayout(NamedTuple):
    """As ducc0 takes it."""

    theta: np.ndarray
    nphi: np.ndarray
    phi0: np.ndarray
    ringstart: np.ndarray

    def occupied(self, maps: np.ndarray) -> "RingLayout":
        """Without the rings on which `maps` [map, pixel] are zero, as they are beyond a survey's latitudes."""
        kept = np.logical_or.reduceat(maps != 0, self.ringstart.astype(int), -1).any(0)
        kept[-1] = True  # ducc0 needs at least one
        return RingLayout(*(values[kept] for values in self))


def one_order(m: int) -> dict[str, np.ndarray]:
    """The arguments of ducc0's Legendre transforms for this m alone. The type that they need depends on its version."""
    kind = np.uint64 if tuple(map(int, ducc0.__version__.split(".")[:2])) >= (0, 42) else np.int64
    return {"mval": np.array([m], kind), "mstart": np.zeros(1, kind)}


def ring_layout(theta: np.ndarray, length: int, start: float = 0.0) -> RingLayout:
    """For rings of equal `length`."""
    lengths = np.full(len(theta), length, np.uint64)
    return RingLayout(theta, lengths, np.full(len(theta), start), np.cumsum(lengths) - lengths)


class SphereGrid(abc.ABC):
    """It answers as a flat `Grid` does, with the multipole for the wavenumber."""

    shape: tuple[int, ...]
    dimensions = 2
    fundamental = 1.0
    lowest = 1.0

    @property
    def ndim(self) -> int:
        """The number of axes of a map."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of pixels."""
        return math.prod(self.shape)

    @property
    @abc.abstractmethod
    def pixel_volume(self) -> float:
        """The mean area of a pixel, in steradians."""

    @property
    def spacing(self) -> tuple[float, float]:
        """The sides of a square pixel of that area, in radians."""
        return (math.sqrt(self.pixel_volume),) * 2

    @property
    @abc.abstractmethod
    def lmax(self) -> int:
        """The highest multipole that is measured and modelled."""

    @property
    def nyquist(self) -> float:
        """Where the default bins end. Above it, power from beyond `lmax` leaks in."""
        return float(2 * (self.lmax + 1) // 3)

    @property
    def k(self) -> np.ndarray:
        """The multipoles from 0 to `lmax`."""
        return np.arange(self.lmax + 1.0)

    @property
    def tangent(self) -> Grid:
        """A flat grid with as many square pixels of the same area. Prewhiteners are designed on it."""
        return Grid((max(math.isqrt(self.size), 16),) * 2, self.spacing)

    @property
    def areas(self) -> np.ndarray | None:
        """Each pixel's over the mean, broadcastable to a map; None if all are equal."""
        return None

    def exact_areas(self) -> np.ndarray:
        """`areas` that integrate every multipole up to `lmax` as well as the rings allow."""
        assert self.areas is not None
        return self.areas

    @property
    def rim(self) -> np.ndarray:
        """The numbers of the pixels that lie at the map's border."""
        return np.zeros(0, int)

    @property
    @abc.abstractmethod
    def rings(self) -> RingLayout: ...

    @property
    def in_rings(self) -> Self:
        """The same pixels, numbered ring by ring."""
        return self

    def numbers(self, in_rings: np.ndarray) -> np.ndarray:
        """This grid's numbers of the pixels that have these numbers `in_rings`."""
        return in_rings

    @abc.abstractmethod
    def to_rings(self, maps: np.ndarray) -> np.ndarray:
        """Maps [map, *shape] in the layout of `rings`."""

    @abc.abstractmethod
    def from_rings(self, maps: np.ndarray) -> np.ndarray:
        """The transpose of `to_rings`."""

    @abc.abstractmethod
    def vectors(self, pixels: np.ndarray) -> np.ndarray:
        """[..., 3]: the unit vectors of the centres."""

    @abc.abstractmethod
    def neighbours(self, pixels: np.ndarray) -> np.ndarray:
        """[pixel, 8], with -1 for those that do not exist."""

    def alike(self, pixels: np.ndarray) -> np.ndarray:
        """For each pixel `in_rings`, one whose neighbours lie in the same places around it."""
        return pixels

    @abc.abstractmethod
    def wedge(self, size: int) -> list[np.ndarray]:
        """Runs of pixels whose `copies` cover the map. Each run has about `size` of those."""

    @abc.abstractmethod
    def copies(self, pixels: np.ndarray) -> np.ndarray:
        """[pixel, copy]: where the rotations that leave the grid unchanged take these pixels."""


@functools.lru_cache(8)
def _healpix_base(nside: int, nested: bool) -> ducc0.healpix.Healpix_Base:
    return ducc0.healpix.Healpix_Base(nside, "NEST" if nested else "RING")


@functools.lru_cache(2)
def _ring_order(nside: int) -> np.ndarray:
    return _healpix_base(nside, True).ring2nest(np.arange(12 * nside**2), nthreads=0)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, init=False)
class Healpix(SphereGrid):
    """The HEALPix pixels of the whole sphere (Gorski et al. 2005, ApJ 622, 759). It stands wherever a `Grid` does.

    Maps have the shape `(..., 12 nside^2)`, and k is the multipole, up to 3 nside - 1. Q and U have HEALPix's own
    sign, which is called COSMO.

    Args:
        nside: The resolution.
        nested: Whether the pixels are in NESTED order, and not in RING order.

    Raises:
        ValueError: If `nside` is below 2 or, for NESTED order, is not a power of 2.

    Example:
        >>> sphere = js.Healpix(16)
        >>> sphere.shape, sphere.lmax
        ((3072,), 47)
    """

    nside: int
    nested: bool

    def __init__(self, nside: int, nested: bool = False) -> None:
        object.__setattr__(self, "nside", whole_number(nside, "nside", minimum=2))
        object.__setattr__(self, "nested", flag(nested, "nested"))
        check_limit("pixels", 12 * self.nside**2, MAX_PIXELS, "lower nside")
        if self.nested and self.nside & (self.nside - 1):
            raise ValueError(f"in NESTED order nside must be a power of 2, not {nside}.")

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        """That of one map."""
        return (12 * self.nside**2,)

    @property
    def pixel_volume(self) -> float:
        return 4 * math.pi / self.size

    @property
    def lmax(self) -> int:
        return 3 * self.nside - 1

    def exact_areas(self) -> np.ndarray:
        """The ring weights that are nearest to 1. Only those of the rings at the poles differ much."""
        theta, lengths = self.rings.theta, self.rings.nphi.astype(int)
        order = {"lmax": self.lmax, "theta": theta, **one_order(0)}

        def integrals(by_ring: np.ndarray) -> np.ndarray:
            alm = np.zeros((1, self.lmax + 1), complex)
            return ducc0.sht.leg2alm(leg=by_ring.reshape(1, -1, 1) + 0j, alm=alm, **order)[0].real

        def at_rings(values: np.ndarray) -> np.ndarray:
            return ducc0.sht.alm2leg(alm=values.reshape(1, -1) + 0j, **order).real.ravel()

        gram = scipy.sparse.linalg.LinearOperator((self.lmax + 1,) * 2, lambda x: integrals(lengths * at_rings(x)))
        errors = integrals(lengths) * (self.k > 0)
        weights = 1 - at_rings(scipy.sparse.linalg.cg(gram, errors, rtol=1e-5)[0])
        return self.from_rings(np.repeat(weights, lengths)[None])[0]

    @property
    def base(self) -> ducc0.healpix.Healpix_Base:
        return _healpix_base(self.nside, self.nested)

    @functools.cached_property
    def rings(self) -> RingLayout:
        return RingLayout(**_healpix_base(self.nside, False).sht_info())

    @property
    def in_rings(self) -> Self:
        return type(self)(self.nside)

    def numbers(self, in_rings: np.ndarray) -> np.ndarray:
        return _ring_order(self.nside)[in_rings] if self.nested else in_rings

    def to_rings(self, maps: np.ndarray) -> np.ndarray:
        return maps.take(_ring_order(self.nside), -1) if self.nested else maps

    def from_rings(self, maps: np.ndarray) -> np.ndarray:
        if not self.nested:
            return maps
        nested = np.empty_like(maps)
        for target, source in zip(nested, maps, strict=True):
            target[_ring_order(self.nside)] = source
        return nested

    def vectors(self, pixels: np.ndarray) -> np.ndarray:
        return self.base.pix2vec(pixels)

    def neighbours(self, pixels: np.ndarray) -> np.ndarray:
        return self.base.neighbors(pixels)

    def alike(self, pixels: np.ndarray) -> np.ndarray:
        """Between the polar caps, all the pixels of a ring are."""
        first = 2 * self.nside * (self.nside + 5)  # of the third ring beyond the cap
        is_between = (pixels >= first) & (pixels < self.size - first)
        return pixels - is_between * ((pixels - first) % (4 * self.nside))

    def wedge(self, size: int) -> list[np.ndarray]:
        """The first quarter of each ring, from the north pole to the equator."""
        rings = self.rings
        starts, lengths = (values[: 2 * self.nside].astype(int) for values in (rings.ringstart, rings.nphi // 4))
        pixels = np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
        return np.array_split(pixels, math.ceil(8 * len(pixels) / size))

    def copies(self, pixels: np.ndarray) -> np.ndarray:
        """Quarter turns about the poles, with and without a half turn that swaps them."""
        rings = self.rings
        starts = rings.ringstart.astype(np.int32)
        ring = np.searchsorted(starts, pixels, side="right") - 1
        length = rings.nphi.astype(np.int32)[ring]
        turned = pixels.astype(np.int32) - starts[ring] + np.arange(4, dtype=np.int32)[:, None] * (length // 4)
        turned -= length * (turned >= length)
        swapped = length - (rings.phi0 > 0)[ring] - turned
        swapped[swapped == length] = 0
        return np.concatenate([starts[ring] + turned, starts[-1 - ring] + swapped]).T.copy()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, init=False)
class Cylindrical(SphereGrid):
    """Pixels in rows of latitude and columns of longitude: the CAR or CEA projection, whole or cut out.

    It stands wherever a `Grid` does, and k is the multipole. Q and U refer to the meridians, with COSMO's sign.

    Args:
        shape: The numbers of rows and of columns.
        latitudes: Those of the centres of the first and the last row, in radians.
        longitudes: Those of the first and the last column. They may fall, and may run on past a whole turn.
        equal_area: Whether the rows are evenly spaced in the sine of the latitude (CEA), and not in the latitude (CAR).

    Raises:
        ValueError: If a side is below 5, a row lies beyond a pole, or the two ends of an axis are equal.

    Example:
        >>> js.Cylindrical((180, 360), np.radians([-89.5, 89.5]), np.radians([0.5, 359.5])).lmax
        179
    """

    shape: tuple[int, ...]
    latitudes: tuple[float, float]
    longitudes: tuple[float, float]
    equal_area: bool

    def __init__(
        self, shape: tuple[int, ...], latitudes: ArrayLike, longitudes: ArrayLike, equal_area: bool = False
    ) -> None:
        if np.shape(shape) != (2,):
            raise ValueError(f"the shape must be the numbers of rows and of columns, not {shape}.")
        object.__setattr__(self, "shape", tuple(whole_number(size, "each side", minimum=5) for size in shape))
        check_limit("pixels", self.size, MAX_PIXELS, "cut the map into patches")
        for name, given in (("latitudes", latitudes), ("longitudes", longitudes)):
            ends = concrete(in_radians(given), name)
            if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] == ends[1]:
                raise ValueError(f"{name} must be those of the first and the last pixel, in radians; not {given!s}.")
            object.__setattr__(self, name, tuple(ends.tolist()))
        object.__setattr__(self, "equal_area", flag(equal_area, "equal_area"))
        if np.abs(self.latitudes).max() > np.pi / 2 + _SAME_ANGLE * np.ptp(self.latitudes) / self.shape[0]:
            raise ValueError(f"the latitudes {latitudes!s} lie beyond a pole; give them in radians.")

    def _colatitudes(self, rows: np.ndarray) -> np.ndarray:
        first, last = np.sin(self.latitudes) if self.equal_area else self.latitudes
        heights = first + (last - first) * rows / (self.shape[0] - 1)
        return np.arccos(heights.clip(-1, 1)) if self.equal_area else (np.pi / 2 - heights).clip(0, np.pi)

    @functools.cached_property
    def theta(self) -> np.ndarray:
        """The colatitude of each row."""
        return self._colatitudes(np.arange(self.shape[0]))

    @property
    def step(self) -> float:
        """In longitude, from one column to the next."""
        return (self.longitudes[1] - self.longitudes[0]) / (self.shape[1] - 1)

    @property
    def period(self) -> int:
        """The nearest whole number of columns in a turn."""
        return round(2 * math.pi / abs(self.step))

    @property
    def closes(self) -> bool:
        """Whether the columns would meet themselves after a turn. Only then is a ring's transform an FFT."""
        return abs(2 * math.pi / abs(self.step) / self.period - 1) * self.shape[1] < _SAME_ANGLE

    @property
    def columns(self) -> int:
        """The number of them that do not repeat earlier ones."""
        return min(self.shape[1], self.period)

    @functools.cached_property
    def _row_areas(self) -> np.ndarray:
        """From pole to pole, they are the weights that integrate every multipole below `lmax` exactly."""
        rows = self.shape[0]
        for name, gap in (("F1", np.pi / 2 / rows), ("CC", 0.0)):
            if np.allclose(np.sort(self.theta), np.linspace(gap, np.pi - gap, rows), 0, _SAME_ANGLE * np.pi / rows):
                return ducc0.sht.get_gridweights(name, rows) * abs(self.step) / (2 * np.pi)
        return np.abs(np.diff(np.cos(self._colatitudes(np.arange(rows + 1) - 0.5))) * self.step)

    @property
    def pixel_volume(self) -> float:
        return float(self._row_areas.mean())

    @functools.cached_property
    def areas(self) -> np.ndarray:
        relative = self._row_areas[:, None] / self.pixel_volume
        return relative * (np.arange(self.shape[1]) < self.period) if self.shape[1] > self.period else relative

    @functools.cached_property
    def lmax(self) -> int:
        heights = np.abs(np.gradient(self.theta))
        height = np.quantile(heights, _FINEST_ROWS, weights=self._row_areas, method="inverted_cdf")
        return math.floor(np.pi / max(height, abs(self.step) * np.sin(self.theta).max()) + _SAME_ANGLE) - 1

    @property
    def rim(self) -> np.ndarray:
        is_border = np.zeros(self.shape, bool)
        is_border[[0, -1]] = True
        is_border[:, [0, -1]] |= not (self.closes and self.shape[1] >= self.period)
        return np.flatnonzero(is_border)

    @property
    def rings(self) -> RingLayout:
        """Each row is padded to a whole turn, and runs eastwards."""
        west = self.longitudes[0] + min(self.step, 0) * (self.columns - 1)
        return ring_layout(self.theta, self.period if self.closes else self.columns, west % (2 * np.pi))

    def to_rings(self, maps: np.ndarray) -> np.ndarray:
        eastwards = maps[..., : self.columns][..., :: int(np.sign(self.step))]
        rings = np.pad(eastwards, [(0, 0), (0, 0), (0, (self.period - self.columns) * self.closes)])
        repeats = np.arange(self.shape[1] - self.columns)
        rings[..., repeats if self.step > 0 else self.columns - 1 - repeats] += maps[..., self.columns :]
        return rings.reshape(len(maps), -1)

    def from_rings(self, maps: np.ndarray) -> np.ndarray:
        rows = maps.reshape(len(maps), self.shape[0], -1)[..., : self.columns][..., :: int(np.sign(self.step))]
        return np.pad(rows, [(0, 0), (0, 0), (0, self.shape[1] - self.columns)], "wrap")

    def vectors(self, pixels: np.ndarray) -> np.ndarray:
        rows, columns = np.divmod(pixels, self.shape[1])
        phi = self.longitudes[0] + self.step * columns
        radius = np.sin(self.theta)[rows]
        return np.stack([radius * np.cos(phi), radius * np.sin(phi), np.cos(self.theta)[rows]], -1)

    def neighbours(self, pixels: np.ndarray) -> np.ndarray:
        steps = np.delete(np.indices((3, 3)).reshape(2, 1, -1) - 1, 4, -1)
        rows, columns = np.array(np.divmod(pixels, self.shape[1]))[..., None] + steps
        columns = columns % self.period if self.closes else columns
        exists = (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])
        return np.where(exists, rows * self.shape[1] + columns, -1)

    def wedge(self, size: int) -> list[np.ndarray]:
        """The third column, whose neighbours have all theirs."""
        pixels = np.arange(self.shape[0]) * self.shape[1] + 2
        return np.array_split(pixels, math.ceil(len(pixels) / max(size / self.shape[1], 8)))

    def copies(self, pixels: np.ndarray) -> np.ndarray:
        """Turns by whole columns. In a cut-out they wrap around, which spoils only the `rim`."""
        rows, columns = np.divmod(pixels[:, None], self.shape[1])
        return rows * self.shape[1] + (columns + np.arange(self.columns)) % self.columns
