"""The sampling of a field: its shape and its pixel size."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxspec.fields.spectrum import magnitude
from jaxspec.runtime.arrays import concrete, in_radians, whole_number
from jaxspec.runtime.limits import MAX_PIXELS, check_limit
from jaxspec.runtime.types import Array, ArrayLike

DEGREE = math.pi / 180
ARCMIN = DEGREE / 60


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, init=False)
class Grid:
    """A regular grid with one, two or three axes.

    Args:
        shape: Pixels along each axis, in array order.
        spacing: The pixel size: one number, or one per axis in array order. With radians (`js.ARCMIN`,
            `js.DEGREE` or an astropy angle) the wavenumber is the multipole.

    Raises:
        ValueError: If there are more than three axes, a side is below 2, or the spacing is not positive.

    Example:
        >>> round(js.Grid((240, 240), 2 * js.ARCMIN).fundamental)
        45
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]

    def __init__(self, shape: int | Sequence[int], spacing: ArrayLike) -> None:
        sizes = tuple(np.atleast_1d(np.array(shape, object)))
        if not 1 <= len(sizes) <= 3:
            raise ValueError(f"a grid has 1 to 3 axes, but the shape is {sizes}; leave batch axes out.")
        sizes = tuple(whole_number(size, "each entry of the grid's shape", minimum=2) for size in sizes)
        check_limit("pixels", math.prod(sizes), MAX_PIXELS, "cut the map into patches")
        steps = concrete(in_radians(spacing), "the spacing")
        if steps.shape not in ((), (len(sizes),)):
            raise ValueError(f"the spacing must be one number or one per axis ({len(sizes)}), not {spacing!s}.")
        if not np.all(np.isfinite(steps) & (steps > 0)):
            raise ValueError(f"the spacing must be finite and positive, not {spacing!s}; drop the sign of CDELT.")
        object.__setattr__(self, "shape", sizes)
        object.__setattr__(self, "spacing", tuple(np.broadcast_to(steps, len(sizes)).tolist()))

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def dimensions(self) -> int:
        """Those of the space that it samples. Only on a sphere can they differ from `ndim`."""
        return self.ndim

    @property
    def tangent(self) -> "Grid":
        """The flat grid on which prewhiteners are designed, which is this one."""
        return self

    @property
    def size(self) -> int:
        """The number of pixels."""
        return math.prod(self.shape)

    @property
    def pixel_volume(self) -> float:
        """White noise of unit variance has this power."""
        return math.prod(self.spacing)

    @property
    def fundamental(self) -> float:
        """The step between modes along the shortest side: 2 pi / length."""
        return 2 * math.pi / min(size * step for size, step in zip(self.shape, self.spacing, strict=True))

    @property
    def lowest(self) -> float:
        """The lowest wavenumber above zero: the step between modes along the longest side."""
        return 2 * math.pi / max(size * step for size, step in zip(self.shape, self.spacing, strict=True))

    @property
    def nyquist(self) -> float:
        """The highest wavenumber that every axis reaches."""
        return math.pi / max(self.spacing)

    @property
    def k(self) -> np.ndarray:
        """|k| of every mode, in the layout of `numpy.fft.rfftn`."""
        return magnitude(wavenumbers(self.shape, self.spacing))


def mode_numbers(shape: tuple[int, ...], *, quadrant: bool = False) -> tuple[np.ndarray, ...]:
    """Signed mode numbers along each axis, broadcastable to the `rfftn` layout or to its quadrant k >= 0."""
    numbers = [np.arange(size // 2 + 1) for size in shape]
    if not quadrant:
        numbers[:-1] = [np.fft.ifftshift(np.arange(size) - size // 2) for size in shape[:-1]]
    return np.ix_(*numbers)


def wavenumbers(
    shape: tuple[int, ...], spacing: Sequence[float] | Array, *, quadrant: bool = False
) -> list[np.ndarray]:
    numbers = mode_numbers(shape, quadrant=quadrant)
    return [numbers[axis] * (2 * math.pi / (size * spacing[axis])) for axis, size in enumerate(shape)]


def on_native_modes(values: ArrayLike, grid: Grid, name: str) -> np.ndarray:
    """An array given in the layout of `fftn` or `rfftn`, in the latter."""
    values = np.asarray(values)
    if values.shape not in (grid.shape, half_shape(grid.shape)):
        raise ValueError(
            f"{name} has shape {values.shape}; it must be a function of the wavevector's components, or an "
            f"array in the layout of numpy.fft.fftn {grid.shape} or rfftn {half_shape(grid.shape)}."
        )
    return values[..., : grid.shape[-1] // 2 + 1]


def half_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*shape[:-1], shape[-1] // 2 + 1)
