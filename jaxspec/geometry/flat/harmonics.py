"""How the spectra of T, E and B relate to products of the Fourier modes of T, Q and U.

E = Q cos 2 phi - U sin 2 phi and B = Q sin 2 phi + U cos 2 phi, with phi = atan2(ky, kx). A product of two
such rotations is a sum of five harmonics of phi, which is how the scalar machinery serves polarisation.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np

from jaxspec.fields.labels import Kind, Labels, in_pair_order
from jaxspec.geometry.flat.grid import mode_numbers, wavenumbers
from jaxspec.geometry.flat.lattice import Lattice
from jaxspec.geometry.modes import Sampled, matched
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.numerics import add_all, ratio
from jaxspec.runtime.types import Array, Scalar

_PHI = np.arange(8) * np.pi / 8  # enough angles to tell the five harmonics apart
_HARMONICS = np.array([np.ones(8), np.cos(2 * _PHI), np.sin(2 * _PHI), np.cos(4 * _PHI), np.sin(4 * _PHI)])
_IS_ODD = np.array([False, False, True, False, True])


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


def harmonics(shape: tuple[int, ...], spacing: Array, like: Array | None = None) -> list[Scalar]:
    """1, cos 2 phi, sin 2 phi, cos 4 phi and sin 4 phi on the modes of a grid, in the precision of `like`."""
    if isinstance(spacing, np.ndarray):
        return _known_harmonics(
            shape, float(spacing[1] / spacing[0]), np.finfo(float if like is None else like.dtype).dtype
        )
    return _harmonics(shape, spacing / spacing[0])


@functools.lru_cache(6)
def _known_harmonics(shape: tuple[int, ...], aspect: float, dtype: np.dtype) -> list[Scalar]:
    return [1.0, *(np.asarray(own, dtype) for own in _harmonics(shape, np.array([1, aspect]))[1:])]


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

    def term(row: np.ndarray, j: int, h: int) -> Array:
        product = planes[j] * factors[h] if h else planes[j]
        return product if row[j, h] == 1 else float(row[j, h]) * product

    rows = ([term(row, j, h) for j, h in np.argwhere(row).tolist()] for row in coefficients)
    return xp.stack([add_all(terms) if terms else xp.zeros_like(planes[0]) for terms in rows])


def turned(coefficients: np.ndarray, planes: Sequence[Array] | Array, shape: tuple[int, ...], spacing: Array) -> Array:
    """`combine` with the `harmonics` of a grid. A scalar block is left as it is."""
    if coefficients.shape[:2] == (1, 1):
        return planes[0][None]
    return combine(coefficients, planes, harmonics(shape, spacing, planes[0]))


def rotated(modes: Array, shape: tuple[int, ...], spacing: Array, sign: int = 1) -> Array:
    """The modes of T, E and B, from those of one map's components. A `sign` of -1 turns them back."""
    if len(modes) == 1:
        return modes
    _, cos, sin, *_ = harmonics(shape, spacing, modes)
    *others, q, u = modes
    if namespace(modes, cos) is not np:
        return jnp.stack([*others, q * cos - u * (sign * sin), q * (sign * sin) + u * cos])
    result = np.array(modes)
    result[-2:] *= cos
    result[-2] -= u * (sign * sin)
    result[-1] += q * (sign * sin)
    return result


def map_products(kind: Kind, lattice: Lattice, spectra: Sequence[Sampled]) -> Array:
    """The cross-spectrum of each pair of components on the fine modes, from a block's spectra."""
    if len(spectra) == 1:  # an isotropic spectrum then stays on the quadrant
        return spectra[0].as_arrays(lattice).fine[None]
    used = [n for n, entry in enumerate(spectra) if n == 0 or not entry.equals(0)]
    planes = [spectra[n].on_fine(lattice) for n in used]
    return combine(synthesis(kind)[:, used], planes, harmonics(lattice.fine_shape, lattice.spacing))


def through_map_products(
    linear: Callable[[Array, bool], Array], kind: Kind, lattice: Lattice, spectra: Mapping[int, Array]
) -> list[Array]:
    """A linear function of each of the `map_products` of some of a block's spectra, which may lack their last columns.

    Spectra on the quadrant give products that are even or odd, and so stay on it. The function is told if they are odd.
    """
    planes = matched(*spectra.values(), ndim=len(lattice.shape))
    if len(kind.pairs) == 1:
        return [linear(planes[0][None], False)[0]]
    rows, columns = planes[0].shape
    _, *others = harmonics(lattice.fine_shape, lattice.spacing)
    factors = [1.0, *(cast(Array, harmonic)[:rows, :columns] for harmonic in others)]
    is_odd = _IS_ODD & (rows < lattice.fine_shape[0])
    terms: list[list[Array]] = [[] for _ in kind.pairs]
    for parity in np.unique(is_odd).tolist():
        coefficients = synthesis(kind)[:, list(spectra)] * (is_odd == parity)
        pairs = np.flatnonzero(coefficients.any((1, 2)))
        is_opposite = len(pairs) == 2 and not coefficients.sum(0).any()  # as QQ and UU are for EB
        if len(pairs):
            found = list(linear(combine(coefficients[pairs[: len(pairs) - is_opposite]], planes, factors), parity))
            for pair, own in zip(pairs, [found[0], -found[0]] if is_opposite else found, strict=True):
                terms[pair].append(own)
    return list(map(add_all, terms))


def all_map_products(labels: Labels, lattice: Lattice, spectra: Sequence[Sampled]) -> list[Array]:
    """`map_products` for all the pairs of labels."""
    blocks = labels.every_block
    return in_pair_order(blocks, (map_products(block.kind, lattice, labels.within(block, spectra)) for block in blocks))
