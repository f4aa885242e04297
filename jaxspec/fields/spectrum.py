"""Power spectra as tables or functions."""

import functools
import importlib.resources
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
from equinox import field

from jaxspec.runtime.arrays import as_float, check_choice, namespace
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.pytree import Pytree, fresh
from jaxspec.runtime.types import Array, ArrayLike

# A function of |k| or, for polarisation, a dict of them.
SpectrumLike: TypeAlias = Callable[..., ArrayLike]
Spectra: TypeAlias = SpectrumLike | Mapping[str, SpectrumLike]
# A table that was built to end on a grid's last mode still covers it after rounding.
TABLE_MARGIN = 1 + 1e-9
TABLE_LENGTH = 4096  # of tables made from smooth curves, evenly spaced in log k; they interpolate to about 1e-4
EXTENSIONS = ("zero", "constant", "power-law")


class Spectrum(Pytree):
    """A table of power against wavenumber, interpolated linearly. It also serves for a beam.

    Args:
        k: Increasing wavenumbers. Below the first, the first power holds.
        power: P(k), or C_ell (never D_ell). It may be traced.
        beyond: What lies past the last wavenumber: `"zero"`, `"constant"`, or a `"power-law"` through the
            table's last tenth. Left out, it is zero, with a warning if a grid reaches that far.

    Raises:
        ValueError: If the two arrays differ in shape, or `k` is not increasing.

    Example:
        >>> float(js.Spectrum([0, 10], [4.0, 2.0])(5))
        3.0
    """

    k: Array
    power: Array
    beyond: str | None = field(static=True)

    def __init__(self, k: ArrayLike, power: ArrayLike, *, beyond: str | None = None) -> None:
        check_choice(beyond, "beyond", (None, *EXTENSIONS))
        k, power = (
            values if is_traced(values) else np.array(values, np.float64)
            for values in (as_float(k, "k"), as_float(power, "the power"))
        )
        if k.ndim != 1 or k.shape != power.shape or len(k) < 2:
            raise ValueError(
                f"k and power must be 1-D, equally long and at least 2 long; their shapes are {k.shape} and "
                f"{power.shape}."
            )
        if not is_traced(k) and not is_sorted(np.asarray(k)):
            raise ValueError("k must be finite, non-negative and strictly increasing; sort the table.")
        self.k = k
        self.power = power
        self.beyond = beyond

    def __call__(self, k: ArrayLike) -> Array:
        """Interpolate the table.

        Args:
            k: Wavenumbers of any shape, in radians per unit of the spacing.

        Returns:
            The power, in the shape of `k`. It is a NumPy array, unless `k` is a JAX array or the table is traced.
        """
        xp = namespace(k, self.k, self.power)
        k, table_k, power = (
            xp.asarray(fresh(array) if isinstance(array, np.ndarray) else array) for array in (k, self.k, self.power)
        )
        if xp is np and not np.any(k > table_k[-1]):  # spares the tail
            return np.asarray(np.interp(k, table_k, power))
        tail = power[-1] if self.beyond == "constant" else 0.0
        if self.beyond == "power-law":
            start = -max(len(power) // 10, 2)
            same_sign = power[-1] * power[start] > 0
            fall = xp.where(same_sign, power[-1], 1) / xp.where(same_sign, power[start], 1)
            slope = xp.log(fall) / xp.log(table_k[-1] / xp.maximum(table_k[start], 1e-3 * table_k[-1]))
            tail = same_sign * power[-1] * xp.maximum(k / table_k[-1], 1) ** slope
        return xp.where(k > table_k[-1] * TABLE_MARGIN, tail, xp.interp(k, table_k, power))


class Anisotropic(Pytree):
    """A spectrum that depends on the direction of the wavevector.

    Args:
        function: The power as `function(ky, kx)`, with one component for each axis, in array order. It must be even
            under k -> -k, as the spectrum of any real field is.

    Example:
        >>> stretched = js.Anisotropic(lambda ky, kx: 1 / (1 + kx**2 + 4 * ky**2))
        >>> stretched(1.0, 0.0), stretched(0.0, 1.0)
        (0.2, 0.5)
    """

    function: SpectrumLike

    def __init__(self, function: SpectrumLike) -> None:
        self.function = function

    def __call__(self, *components: Array) -> ArrayLike:
        """Evaluate the function.

        Args:
            *components: The wavevector's components, in array order, as arrays of one shape.

        Returns:
            The power, in that shape.
        """
        return self.function(*components)


def common_nodes(k: np.ndarray, *spectra: object) -> np.ndarray:
    """These wavenumbers, and those at which any of the spectra that are tables takes a step."""
    tables = [np.asarray(spectrum.k) for spectrum in spectra if isinstance(spectrum, Spectrum)]
    steps = [
        nodes[np.flatnonzero(nodes[1:] < nodes[:-1] * TABLE_MARGIN**2) + side] for nodes in tables for side in (0, 1)
    ]
    return np.unique(np.concatenate([k, *steps]))


@functools.cache
def _cmb_table() -> np.ndarray:
    with importlib.resources.as_file(importlib.resources.files("jaxspec.fields") / "lensed_cl.txt.gz") as path:
        return np.loadtxt(path, unpack=True)


def cmb_spectrum(name: str = "TT") -> Spectrum:
    """The lensed spectrum of the CMB.

    It was computed with CAMB 2.0.5 for the Planck 2018 cosmology, and falls as ell^-5.5 above 9000.

    Args:
        name: `"TT"`, `"EE"`, `"BB"` or `"TE"`.

    Returns:
        C_ell in uK^2 sr, as a function of the multipole.

    Raises:
        ValueError: For any other name.
    """
    columns = ("TT", "EE", "BB", "TE")
    check_choice(name, "the spectrum's name", columns)
    return Spectrum(_cmb_table()[0], _cmb_table()[1 + columns.index(name)], beyond="power-law")


def magnitude(components: list[np.ndarray]) -> np.ndarray:
    return np.sqrt(sum(component**2 for component in components))


def is_sorted(k: np.ndarray) -> bool:
    """Whether wavenumbers are finite, non-negative and strictly increasing."""
    return bool(np.isfinite(k).all() and k[0] >= 0 and np.all(np.diff(k) > 0))
