"""How the spectra of T, E and B relate to products of the Stokes maps T, Q and U.

E = Q cos 2 phi - U sin 2 phi and B = Q sin 2 phi + U cos 2 phi, with phi = atan2(ky, kx). A product of two
such rotations is a sum of five harmonics of phi, which is how the scalar machinery serves polarisation.
A scalar field is the special case with one component and one harmonic.
"""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

from jaxspec.fields.grid import mode_numbers, wavenumbers
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.types import Array, Scalar

Value = TypeVar("Value")
ALL_SPECTRA = ("TT", "TE", "TB", "EE", "EB", "BB")
_PHI = np.arange(8) * np.pi / 8  # enough angles to tell the five harmonics apart
_HARMONICS = np.array([np.ones(8), np.cos(2 * _PHI), np.sin(2 * _PHI), np.cos(4 * _PHI), np.sin(4 * _PHI)])


def _kind(name: str) -> str:
    return name.replace("E", "P").replace("B", "P")


def _rotation(components: str, transposed: bool) -> np.ndarray:
    """[field, component, angle], or its transpose."""
    one, cos, sin = _HARMONICS[:3]
    zero = 0 * one
    keep = ["TQU".index(component) for component in components]
    rotation = np.array([[one, zero, zero], [zero, cos, -sin], [zero, sin, cos]])[keep][:, keep]
    return rotation.swapaxes(0, 1) if transposed else rotation


def _in_harmonics(products: list[list[np.ndarray]]) -> np.ndarray:
    return np.round(np.array(products) @ np.linalg.pinv(_HARMONICS), 12)


@dataclasses.dataclass(frozen=True)
class Stokes:
    """Which Stokes maps are measured: `"T"`, `"QU"` or `"TQU"`. *Components* are T, Q, U, and *fields* are T, E, B."""

    components: str

    @property
    def fields(self) -> str:
        return self.components.replace("QU", "EB")

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Index pairs i <= j: of components for products of maps, and of fields for spectra."""
        return list(itertools.combinations_with_replacement(range(len(self.components)), 2))

    @property
    def names(self) -> list[str]:
        return [self.fields[a] + self.fields[b] for a, b in self.pairs]

    def position(self, first: int, second: int) -> int:
        """Where the spectrum of two fields, or the product of two maps, stands among `pairs`."""
        return self.pairs.index((min(first, second), max(first, second)))

    @property
    def autos(self) -> list[int]:
        """Positions of the auto-spectra among `names`."""
        return [position for position, (a, b) in enumerate(self.pairs) if a == b]

    @property
    def groups(self) -> list[str]:
        """Kinds of spectra, as pairs of T and P (polarisation). Those of one kind share weights and couple."""
        return list(dict.fromkeys(map(_kind, self.names)))

    @property
    def group_of(self) -> list[int]:
        """The group of each spectrum, which is also that of the pair of maps in the same position."""
        return [self.groups.index(_kind(name)) for name in self.names]

    @functools.cached_property
    def analysis(self) -> np.ndarray:
        """[spectrum, pair of maps, harmonic]: what each product of maps adds to each pseudo-spectrum."""
        return self._harmonic_coefficients(transposed=False)

    @functools.cached_property
    def synthesis(self) -> np.ndarray:
        """[pair of maps, spectrum, harmonic]: what each spectrum adds to each product of maps."""
        return self._harmonic_coefficients(transposed=True)

    def _harmonic_coefficients(self, transposed: bool) -> np.ndarray:
        r = _rotation(self.components, transposed)
        return _in_harmonics(
            [[r[a, i] * r[b, j] + (i != j) * r[a, j] * r[b, i] for i, j in self.pairs] for a, b in self.pairs]
        )

    def harmonics(self, shape: tuple[int, ...], spacing: Array) -> list[Scalar]:
        """1, cos 2 phi, sin 2 phi, cos 4 phi and sin 4 phi on the modes of a grid."""
        if "Q" not in self.components:  # the others would have no coefficient
            return [1.0]
        ky, kx = wavenumbers(shape, spacing)
        cos = ratio(kx**2 - ky**2, kx**2 + ky**2, otherwise=1.0)
        sin = ratio(2 * kx * ky, kx**2 + ky**2)
        # A Nyquist mode is its own mirror image, so it has no handedness.
        rows, columns = (2 * np.abs(number) != size for number, size in zip(mode_numbers(shape), shape, strict=True))
        signed_sin = namespace(sin).where(rows & columns, sin, 0)
        return [1.0, cos, signed_sin, cos**2 - sin**2, 2 * cos * signed_sin]

    def rotated(self, modes: Array, shape: tuple[int, ...], spacing: Array) -> Array:
        """The modes [field, *modes] of T, E and B, from those of the Stokes maps."""
        if not self.axis:
            return modes
        _, cos, sin, *_ = self.harmonics(shape, spacing)
        *others, q, u = modes
        return namespace(modes).stack([*others, q * cos - u * sin, q * sin + u * cos])

    @property
    def axis(self) -> tuple[int, ...]:
        """The axis of components in the maps that users pass. A scalar field has none."""
        return (len(self.components),) if len(self.components) > 1 else ()

    def as_dict(self, spectra: Value | Mapping[str, Value], name: str) -> dict[str, Value]:
        """Spectra or bandpowers as a dict, however the user gave them. A scalar field's one spectrum is named TT."""
        if not isinstance(spectra, Mapping):
            if self.axis:
                raise ValueError(
                    f"{name} must be a dict such as {{'EE': ..., 'BB': ...}}, not {type(spectra).__name__}."
                )
            return {"TT": spectra}
        if unknown := set(spectra) - set(ALL_SPECTRA):
            raise ValueError(f"{name} has the unknown keys {sorted(unknown)}; the spectra are named {ALL_SPECTRA}.")
        if not self.axis and "TT" not in spectra:
            raise ValueError(f"{name} of a scalar field must be one function of |k|, not a dict of {list(spectra)}.")
        return in_order(spectra)

    def as_given(self, entries: dict[str, Value]) -> Value | dict[str, Value]:
        """The reverse of `as_dict`."""
        return in_order(entries) if self.axis else entries.get("TT", next(iter(entries.values())))

    def by_name(self, autos: Sequence[Value]) -> dict[str, Value]:
        """A dict such as {"EE": ..., "BB": ...}, from one auto-spectrum for each field."""
        return {field * 2: entry for field, entry in zip(self.fields, autos, strict=True)}


@dataclasses.dataclass(frozen=True)
class CrossStokes(Stokes):
    """The spectra between the first `split` of the `components`, and the rest, which are those of another map.

    Each side is T or QU. A pair counts within each side, and is not the same as its reverse.
    """

    split: int

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(itertools.product(range(self.split), range(len(self.components) - self.split)))

    @property
    def names(self) -> list[str]:
        return [self.fields[a] + self.fields[self.split + b] for a, b in self.pairs]

    def _harmonic_coefficients(self, transposed: bool) -> np.ndarray:
        left = _rotation(self.components[: self.split], transposed)
        right = _rotation(self.components[self.split :], transposed)
        return _in_harmonics([[left[a, i] * right[b, j] for i, j in self.pairs] for a, b in self.pairs])


def in_order(entries: Mapping[str, Value]) -> dict[str, Value]:
    """The entries in the order of the covariance: TT, TE, TB, EE, EB, BB. Components come as T, Q, U."""
    return {name: entries[name] for name in (*ALL_SPECTRA, *"TQU") if name in entries}


def combine(coefficients: np.ndarray, planes: Sequence[Array] | Array, harmonics: Sequence[Scalar]) -> Array:
    """Sum over j and h of coefficients[i, j, h] * planes[j] * harmonics[h], skipping the many zeros."""
    xp = namespace(*planes, *harmonics)
    if coefficients.shape[:2] == (1, 1):  # a scalar field
        return planes[0][None]
    zero = xp.zeros_like(planes[0])
    return xp.stack(
        [
            sum((float(row[j, h]) * harmonics[h] * planes[j] for j, h in np.argwhere(row).tolist()), zero)
            for row in coefficients
        ]
    )


SCALAR = Stokes("T")


def could_be_spectra(values: Array, pairs: Sequence[tuple[int, int]]) -> Array:
    """Whether [spectrum, k] could be the spectra of these pairs of fields. A field without its own sets no bound."""
    valid = jnp.all(jnp.isfinite(values))
    sizes = {a: jnp.sqrt(jnp.abs(row)) for (a, b), row in zip(pairs, values, strict=True) if a == b}
    for (a, b), row in zip(pairs, values, strict=True):
        if a in sizes and b in sizes:
            valid &= jnp.all(row >= 0 if a == b else jnp.abs(row) <= sizes[a] * sizes[b] * (1 + 1e-5))
    return valid
