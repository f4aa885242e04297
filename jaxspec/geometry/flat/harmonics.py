"""How the spectra of T, E and B relate to products of the Fourier modes of T, Q and U.

E = Q cos 2 phi - U sin 2 phi and B = Q sin 2 phi + U cos 2 phi, with phi = atan2(ky, kx). A product of two
such rotations is a sum of five harmonics of phi, which is how the scalar machinery serves polarisation.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from jaxspec.fields.labels import Kind, Labels, in_pair_order
from jaxspec.geometry.flat.grid import mode_numbers, wavenumbers
from jaxspec.geometry.flat.lattice import Lattice
from jaxspec.geometry.modes import Sampled
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.types import Array, Scalar

_PHI = np.arange(8) * np.pi / 8  # enough angles to tell the five harmonics apart
_HARMONICS = np.array([np.ones(8), np.cos(2 * _PHI), np.sin(2 * _PHI), np.cos(4 * _PHI), np.sin(4 * _PHI)])


@functools.cache
def _coefficients(kind: Kind, sign: int) -> np.ndarray:
    one, cos, sin = _HARMONICS[:3]
    rotations = {1: np.array([[one]]), 2: np.array([[cos, -sign * sin], [sign * sin, cos]])}
    left = rotations[kind.left]
    right = rotations[kind.right]
    products = np.zeros((len(kind.pairs), len(kind.pairs), len(_PHI)))
    for (row, (a, b)), (i, j) in itertools.product(enumerate(kind.pairs), np.ndindex(kind.left, kind.right)):
        products[row, kind.position(i, j)] += left[a, i] * right[b, j]
    return np.round(products @ np.linalg.pinv(_HARMONICS), 12)


def analysis(kind: Kind) -> np.ndarray:
    """[spectrum, pair of components, harmonic]: what each product of modes adds to each spectrum."""
    return _coefficients(kind, 1)


def synthesis(kind: Kind) -> np.ndarray:
    """[pair of components, spectrum, harmonic]: what each spectrum adds to each product of modes."""
    return _coefficients(kind, -1)


def harmonics(shape: tuple[int, ...], spacing: Array) -> list[Scalar]:
    """1, cos 2 phi, sin 2 phi, cos 4 phi and sin 4 phi on the modes of a grid."""
    if isinstance(spacing, np.ndarray):
        return _known_harmonics(shape, float(spacing[1] / spacing[0]))
    return _harmonics(shape, spacing / spacing[0])


@functools.lru_cache(4)
def _known_harmonics(shape: tuple[int, ...], aspect: float) -> list[Scalar]:
    return _harmonics(shape, np.array([1, aspect]))


def _harmonics(shape: tuple[int, ...], spacing: Array) -> list[Scalar]:
    ky, kx = wavenumbers(shape, spacing)
    cos = ratio(kx**2 - ky**2, kx**2 + ky**2, otherwise=1.0)
    sin = ratio(2 * kx * ky, kx**2 + ky**2)
    # A Nyquist mode is its own mirror image, so it has no handedness.
    rows, columns = (2 * np.abs(number) != size for number, size in zip(mode_numbers(shape), shape, strict=True))
    signed_sin = namespace(sin).where(rows & columns, sin, 0)
    return [1.0, cos, signed_sin, cos**2 - sin**2, 2 * cos * signed_sin]


def combine(coefficients: np.ndarray, planes: Sequence[Array] | Array, factors: Sequence[Scalar]) -> Array:
    """Sum over j and h of coefficients[i, j, h] * planes[j] * factors[h], skipping the many zeros."""
    xp = namespace(*planes, *factors)
    zero = xp.zeros_like(planes[0])
    return xp.stack(
        [
            sum((float(row[j, h]) * factors[h] * planes[j] for j, h in np.argwhere(row).tolist()), zero)
            for row in coefficients
        ]
    )


def turned(coefficients: np.ndarray, planes: Sequence[Array] | Array, shape: tuple[int, ...], spacing: Array) -> Array:
    """`combine` with the `harmonics` of a grid. A scalar block is left as it is."""
    if coefficients.shape[:2] == (1, 1):
        return planes[0][None]
    return combine(coefficients, planes, harmonics(shape, spacing))


def rotated(modes: Array, shape: tuple[int, ...], spacing: Array, sign: int = 1) -> Array:
    """The modes of T, E and B, from those of one map's components. A `sign` of -1 turns them back."""
    if len(modes) == 1:
        return modes
    _, cos, sin, *_ = harmonics(shape, spacing)
    *others, q, u = modes
    return namespace(modes).stack([*others, q * cos - u * (sign * sin), q * (sign * sin) + u * cos])


def map_products(kind: Kind, lattice: Lattice, spectra: Sequence[Sampled]) -> Array:
    """The cross-spectrum of each pair of components on the fine modes, from a block's spectra."""
    if len(spectra) == 1:  # an isotropic spectrum then stays on the quadrant
        return spectra[0].as_arrays(lattice).fine[None]
    return turned(synthesis(kind), [entry.on_fine(lattice) for entry in spectra], lattice.fine_shape, lattice.spacing)


def all_map_products(labels: Labels, lattice: Lattice, spectra: Sequence[Sampled]) -> list[Array]:
    """`map_products` for all the pairs of labels."""
    blocks = labels.every_block
    return in_pair_order(blocks, (map_products(block.kind, lattice, labels.within(block, spectra)) for block in blocks))
