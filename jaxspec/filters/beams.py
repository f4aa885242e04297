"""What an instrument does to the signal: its beam, its pixels and its filters."""

import inspect
import math
from typing import cast

import numpy as np
import scipy.ndimage

from jaxspec.fields.spectrum import Anisotropic, Spectrum, SpectrumLike
from jaxspec.geometry.flat.grid import Grid, mode_numbers, on_native_modes
from jaxspec.geometry.flat.lattice import Lattice
from jaxspec.geometry.kinds import AnyGrid, flat
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.geometry.tables import Tabulated, check_power, tabulate
from jaxspec.runtime.arrays import concrete, namespace, parameter
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array, ArrayLike, Scalar

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


class GaussianBeam(Pytree):
    """The amplitude B(k) = exp(-k^2 fwhm^2 / (16 ln 2)); power is multiplied by its square.

    On the sphere, k^2 is l (l + 1).

    Args:
        fwhm: The full width at half maximum, in the units of the spacing. It may be traced.

    Raises:
        ValueError: If the width is negative or not finite.
    """

    fwhm: Scalar

    def __init__(self, fwhm: Scalar) -> None:
        self.fwhm = parameter(fwhm, "fwhm", allow_zero=True)

    def __call__(self, k: Scalar) -> Array:
        """Evaluate the beam.

        Args:
            k: Wavenumbers of any shape, in radians per unit of the spacing.

        Returns:
            The amplitude, between 0 and 1, in the shape of `k`.
        """
        exponent = -((k * self.fwhm / FWHM_PER_SIGMA) ** 2) / 2
        return namespace(exponent).exp(exponent)


def _required_arguments(function: SpectrumLike) -> int:
    return sum(own.default is own.empty for own in inspect.signature(function).parameters.values())


def tabulate_transfer(transfer: SpectrumLike | ArrayLike, grid: AnyGrid, periodic: bool) -> Tabulated:
    """A filter's factor on the power, from a function of the components of k, or of l, or an array on native modes."""
    name = "the transfer function"
    if np.ndim(cast(ArrayLike, transfer)) > 1 or (inspect.isfunction(transfer) and _required_arguments(transfer) > 1):
        flat(grid, "a transfer function of ky and kx", "give one of the multipole")
    if callable(transfer):
        is_of_components = isinstance(grid, Grid) and not isinstance(transfer, Pytree)
        return tabulate(Anisotropic(transfer) if is_of_components else transfer, grid, periodic, name, origin=True)
    if isinstance(grid, SphereGrid):
        values = concrete(transfer, name)
        if values.ndim != 1 or len(values) <= grid.lmax:
            raise ValueError(f"{name} has shape {values.shape}; give one value for each multipole up to {grid.lmax}.")
        return tabulate(Spectrum(np.arange(len(values)), values), grid, periodic, name, origin=True)
    native = on_native_modes(concrete(transfer, name), grid, name)
    check_power(native, lambda: grid.k, name)
    fine_shape = Lattice.of(grid, periodic).fine_shape
    # An odd last axis ends half a step short of the Nyquist frequency, so its last column is repeated.
    padded = np.pad(native, [(0, 0)] * (grid.ndim - 1) + [(0, 1)], mode="edge")
    positions = [
        number * size / fine
        for number, size, fine in zip(mode_numbers(fine_shape), grid.shape, fine_shape, strict=True)
    ]
    fine = scipy.ndimage.map_coordinates(padded, np.broadcast_arrays(*positions), order=1, mode="grid-wrap")
    return Tabulated(native, fine, grid, periodic)


def tabulate_beam(beam: SpectrumLike, grid: AnyGrid, periodic: bool) -> Sampled:
    if isinstance(beam, GaussianBeam) and isinstance(grid, SphereGrid):
        amplitude = beam(np.sqrt(grid.k * (grid.k + 1)))
        return Sampled(amplitude, amplitude)
    return tabulate(beam, grid, periodic, "the beam", origin=True, signed=True)
