"""How the spectra of T, E and B relate to products of the Stokes maps T, Q and U.

E = Q cos 2 phi - U sin 2 phi and B = Q sin 2 phi + U cos 2 phi, with phi = atan2(ky, kx). A product of two
such rotations is a sum of five harmonics of phi, which is how the scalar machinery serves polarisation.
A scalar field is the special case with one component and one harmonic.
"""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxspec.fields.grid import mode_numbers, wavenumbers
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.pytree import Array

ALL_SPECTRA = ("TT", "TE", "TB", "EE", "EB", "BB")


def _kind(name: str) -> str:
    return name.replace("E", "P").replace("B", "P")


@dataclasses.dataclass(frozen=True)
class Stokes:
    """The maps in hand: `"T"`, `"QU"` or `"TQU"`."""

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
        phi = np.arange(8) * np.pi / 8
        cos, sin, one, zero = np.cos(2 * phi), np.sin(2 * phi), np.ones(8), np.zeros(8)
        keep = ["TQU".index(component) for component in self.components]
        rotation = np.array([[one, zero, zero], [zero, cos, -sin], [zero, sin, cos]])[keep][:, keep]
        r = rotation.swapaxes(0, 1) if transposed else rotation
        products = [[r[a, i] * r[b, j] + (i != j) * r[a, j] * r[b, i] for i, j in self.pairs] for a, b in self.pairs]
        basis = np.array([one, cos, sin, np.cos(4 * phi), np.sin(4 * phi)])
        return np.round(np.array(products) @ np.linalg.pinv(basis), 12)

    def harmonics(self, shape: tuple[int, ...], spacing: Array) -> list[Array]:
        """1, cos 2 phi, sin 2 phi, cos 4 phi and sin 4 phi on the modes of a grid."""
        if self.components == "T":
            return [1.0]
        ky, kx = wavenumbers(shape, spacing)
        cos, sin = ratio(kx**2 - ky**2, kx**2 + ky**2, otherwise=1.0), ratio(2 * kx * ky, kx**2 + ky**2)
        # A Nyquist mode is its own mirror image, so it has no handedness.
        rows, columns = (2 * np.abs(number) != size for number, size in zip(mode_numbers(shape), shape, strict=True))
        signed_sin = jnp.where(rows & columns, sin, 0)
        return [1.0, cos, signed_sin, cos**2 - sin**2, 2 * cos * signed_sin]

    def by_name(self, autos: Sequence[Any]) -> Any:
        """One auto-spectrum for each field, in the form in which users pass spectra."""
        return (
            autos[0] if len(autos) == 1 else {field * 2: entry for field, entry in zip(self.fields, autos, strict=True)}
        )

    def select(self, spectra: Mapping[str, Any], name: str) -> list[Any]:
        """The entries of a mapping in the order of `names`; None where absent."""
        if not isinstance(spectra, Mapping):
            raise ValueError(f"{name} must be a dict such as {{'EE': ..., 'BB': ...}}, not {type(spectra).__name__}.")
        if unknown := set(spectra) - set(ALL_SPECTRA):
            raise ValueError(f"{name} has the unknown keys {sorted(unknown)}; the spectra are named {ALL_SPECTRA}.")
        return [spectra.get(key) for key in self.names]


def combine(coefficients: np.ndarray, planes: Sequence[Array], harmonics: Sequence[Array]) -> Array:
    """Sum over j and h of coefficients[i, j, h] * planes[j] * harmonics[h], skipping the many zeros."""
    zero = jnp.zeros_like(planes[0])
    return jnp.stack(
        [
            sum((float(row[j, h]) * harmonics[h] * planes[j] for j, h in np.argwhere(row).tolist()), zero)
            for row in coefficients
        ]
    )


SCALAR = Stokes("T")
