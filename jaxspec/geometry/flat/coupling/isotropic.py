"""The coupling of an isotropic window on a continuous plane, as in the appendix of Das, Hajian & Spergel.

Estimators do not use it: their coupling is exact for the pixels in hand, and this is its limit.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.geometry.bins import check_edges
from jaxspec.geometry.tables import call_spectrum
from jaxspec.runtime.execution.precision import float64
from jaxspec.runtime.numerics import ratio, root
from jaxspec.runtime.types import Array, ArrayLike, Scalar

_ANGLES = 256  # quadrature nodes in the angle between k1 and k2


def triangle_kernel(k1: Array, k2: Array, k3: Array) -> Array:
    """J = (2 / pi) / sqrt(K (K - 2 k1) (K - 2 k2) (K - 2 k3)), with K = k1 + k2 + k3.

    It is 1 / (2 pi) over the area of the triangle with these sides, and zero where there is no such triangle.
    """
    perimeter = k1 + k2 + k3
    sixteen_areas_squared = perimeter * (perimeter - 2 * k1) * (perimeter - 2 * k2) * (perimeter - 2 * k3)
    return ratio(2 / jnp.pi, root(jnp.maximum(sixteen_areas_squared, 0)))


def isotropic_coupling(
    window: Callable[[Array], Array], edges: ArrayLike, *, slope: Scalar = 0.0, nodes: int = 32
) -> Array:
    """The binned coupling matrix B M U, with M(k1, k2) = k2 / (2 pi) * integral of k3 W(k3) J(k1, k2, k3) dk3.

    Args:
        window: W(k), the angular mean of the window's power, with the integral of k W(k) dk equal to 2 pi.
        edges: Bin edges.
        slope: B averages k^slope times the pseudo-spectrum over a bin, and U spreads a bandpower as k^-slope.
        nodes: Quadrature nodes in each bin; they must resolve the window.

    Returns:
        A matrix `(bins, bins)` without units, from bandpowers to the binned pseudo-spectrum.

    Raises:
        ValueError: If the edges are not increasing, or the window is traced while JAX is in float32 mode.
    """
    edges = check_edges(edges)
    points, weights = np.polynomial.legendre.leggauss(nodes)
    widths = np.diff(edges)[:, None]
    k = edges[:-1, None] + widths * (points + 1) / 2
    dk = widths * weights / 2
    # The angle between k1 and k2 absorbs the singularities of J. Its nodes crowd where k3 is least.
    steps = (np.arange(_ANGLES) + 0.5) / _ANGLES
    angles = np.pi * steps**2
    spacing = 2 * np.pi * steps / _ANGLES

    def row(k1: Array) -> Array:
        k2 = k[..., None]
        k3 = jnp.sqrt((k1 - k2) ** 2 + 4 * k1 * k2 * np.sin(angles / 2) ** 2)
        dk3 = k1 * k2 * np.sin(angles) / k3 * spacing
        kernel = k / (2 * jnp.pi) * jnp.sum(k3 * window(k3) * triangle_kernel(k1, k2, k3) * dk3, -1)
        return jnp.sum(kernel * k**-slope * dk, -1)

    # The window is traced if its values are.
    with float64(
        call_spectrum(window, [k.ravel()], "the window"), slope, needed_by="The isotropic coupling"
    ) as deliver:
        rows = jax.lax.map(row, k.ravel()).reshape(*k.shape, -1)
        return deliver(jnp.einsum("bn,bnc->bc", k**slope * dk / widths, rows))
