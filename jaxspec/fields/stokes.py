"""The spectra of a map that has no name: TT for a scalar one, and those of T, E and B for a polarised one."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp

from jaxspec.fields.labels import Block, Labels
from jaxspec.runtime.pytree import Value
from jaxspec.runtime.types import Array

ALL_SPECTRA = ("TT", "TE", "TB", "EE", "EB", "BB")


@dataclasses.dataclass(frozen=True)
class Stokes(Labels):
    """One map, with the components `"T"`, `"QU"` or `"TQU"`."""

    components: str

    @property
    def maps(self) -> tuple[str, ...]:
        return (self.components,)

    @property
    def keys(self) -> list[str]:
        letters = self.letters[: len(self.components)]
        return [a + b for a, b in itertools.combinations_with_replacement(letters, 2)]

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

    def keyed(self, entries: Any, name: str) -> list[Any]:
        given = self.as_dict(entries, name)
        return [given.get(key) for key in self.keys]

    def by_key(self, values: Sequence[Value]) -> Value | dict[str, Value]:
        return self.as_given(dict(zip(self.keys, values, strict=True)))

    def index_of(self, key: object, name: str) -> int:
        if key not in self.keys:
            raise ValueError(f"{key!r} in {name} is not among the estimator's spectra, which are {self.keys}.")
        return self.keys.index(str(key))

    def by_name(self, autos: Sequence[Value]) -> dict[str, Value]:
        """A dict such as {"EE": ..., "BB": ...}, from one auto-spectrum for each label."""
        return {letter * 2: entry for letter, entry in zip(self.letters, autos, strict=True)}


@dataclasses.dataclass(frozen=True)
class TwoFields(Stokes):
    """The spectra between two maps with the same components. TE stands for the mean of its two orders."""

    own: tuple[str, ...] = ()  # which of its mask, beam and fiducial the second map does not take from the first

    @property
    def maps(self) -> tuple[str, ...]:
        return (self.components,) * 2

    @property
    def blocks(self) -> list[Block]:
        return [block for block in self.every_block if block.is_cross]

    @property
    def key_indices(self) -> list[int | None]:
        count = len(self.components)
        positions = Stokes(self.components).positions
        return [int(positions[a, b - count]) if a < count <= b else None for a, b in self.pairs]


SCALAR = Stokes("T")


def in_order(entries: Mapping[str, Value]) -> dict[str, Value]:
    """The entries in the order of the covariance: TT, TE, TB, EE, EB, BB. Components come as T, Q, U."""
    return {name: entries[name] for name in (*ALL_SPECTRA, *"TQU") if name in entries}


def could_be_spectra(values: Array, pairs: Sequence[tuple[int, int]]) -> Array:
    """Whether [spectrum, k] could be the spectra of these pairs of labels. A label without its own sets no bound."""
    valid = jnp.all(jnp.isfinite(values))
    sizes = {a: jnp.sqrt(jnp.abs(row)) for (a, b), row in zip(pairs, values, strict=True) if a == b}
    for (a, b), row in zip(pairs, values, strict=True):
        if a in sizes and b in sizes:
            valid &= jnp.all(row >= 0 if a == b else jnp.abs(row) <= sizes[a] * sizes[b] * (1 + 1e-5))
    return valid
