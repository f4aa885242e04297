"""How the spectra of one map, or of several, are numbered.

A *label* is a scalar map, or the T, E or B of a polarised one. The labels of all the maps are numbered together, and
so are their components T, Q and U. A *part* is the T of one map, or its Q and U. Masks mix only the spectra between
the same two parts, and those form a *block*.
"""

import abc
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxspec.runtime.arrays import namespace, unstacked
from jaxspec.runtime.pytree import Value
from jaxspec.runtime.types import Array


@dataclasses.dataclass(frozen=True)
class Kind:
    """What a block is, wherever it stands: the numbers of components on its two sides."""

    left: int
    right: int
    is_symmetric: bool  # whether a pair is the same as its reverse, as between a part and itself

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Of labels for its spectra, and of components for the products of its maps. They count within each side."""
        pairs = itertools.product(range(self.left), range(self.right))
        return [(a, b) for a, b in pairs if a <= b or not self.is_symmetric]

    @property
    def own(self) -> "Kind":
        """That of the first side with itself."""
        return Kind(self.left, self.left, True)

    def position(self, a: int, b: int) -> int:
        return self.pairs.index((min(a, b), max(a, b)) if self.is_symmetric else (a, b))

    @property
    def scales(self) -> list[tuple[int, int]]:
        """For each spectrum, the two whose geometric mean sets its size: EE and BB for EB, and else itself."""
        if self.is_symmetric:
            return [(self.position(a, a), self.position(b, b)) for a, b in self.pairs]
        return [(n, n) for n in range(len(self.pairs))]

    @property
    def leading(self) -> list[int]:
        """The spectra that set their own size. Between a part and itself they are the auto-spectra."""
        return [n for n, scale in enumerate(self.scales) if scale == (n, n)]


SCALAR_KIND = Kind(1, 1, True)


class Part(NamedTuple):
    field: int  # the number of its map
    offset: int  # of its first label within that map. A map's second part begins at 1, so this also counts its parts.
    start: int  # of its first label among all
    size: int

    @property
    def span(self) -> slice:
        """Its labels, or its components, within its map."""
        return slice(self.offset, self.offset + self.size)

    @property
    def labels(self) -> range:
        return range(self.start, self.start + self.size)


class Block(NamedTuple):
    first: Part
    second: Part

    @property
    def kind(self) -> Kind:
        sizes = self.first.size, self.second.size
        return Kind(*sizes, self.first == self.second or sizes == (1, 1))

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Of labels, numbered among all."""
        return [(self.first.start + a, self.second.start + b) for a, b in self.kind.pairs]

    @property
    def is_cross(self) -> bool:
        """Whether it lies between two maps."""
        return self.first.field != self.second.field


Pair: TypeAlias = tuple[str, str]
Key: TypeAlias = str | Pair  # what a user calls a spectrum, such as "TE" or ("a", "p.E")


class Labels(abc.ABC):
    """Lists over all the spectra are in the order of `pairs`. Subclasses say what users call them."""

    @property
    @abc.abstractmethod
    def maps(self) -> tuple[str, ...]:
        """The components of each map: "T", "QU" or "TQU"."""

    @property
    @abc.abstractmethod
    def keys(self) -> Sequence[Key]:
        """The spectra that users get, in the order of the covariance."""

    @abc.abstractmethod
    def keyed(self, entries: Any, name: str) -> list[Any]:
        """A user's spectra or bandpowers in the order of `keys`, with None for those that are left out."""

    @abc.abstractmethod
    def by_key(self, values: Sequence[Value]) -> Any:
        """The reverse of `keyed`."""

    @abc.abstractmethod
    def index_of(self, key: object, name: str) -> int:
        """Where a spectrum that a user names stands among `keys`."""

    @property
    def letters(self) -> str:
        """T, E or B for each label."""
        return "".join(self.maps).replace("QU", "EB")

    @functools.cached_property
    def owners(self) -> list[int]:
        """The map of each label."""
        return [number for number, components in enumerate(self.maps) for _ in components]

    def span(self, field: int) -> slice:
        """The labels, or the components, of one map."""
        start = self.owners.index(field)
        return slice(start, start + len(self.maps[field]))

    @functools.cached_property
    def pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations_with_replacement(range(len(self.owners)), 2))

    @functools.cached_property
    def positions(self) -> np.ndarray:
        """[label, label]: where the spectrum of two labels stands among `pairs`."""
        table = np.zeros((len(self.owners),) * 2, int)
        first, second = np.transpose(self.pairs)
        table[first, second] = table[second, first] = np.arange(len(self.pairs))
        return table

    @property
    def autos(self) -> list[int]:
        """The position of each label's auto-spectrum."""
        return [int(position) for position in self.positions.diagonal()]

    @functools.cached_property
    def parts(self) -> list[Part]:
        return [
            Part(field, components.index(part), self.span(field).start + components.index(part), len(part))
            for field, components in enumerate(self.maps)
            for part in ("T", "QU")
            if part in components
        ]

    @functools.cached_property
    def every_block(self) -> list[Block]:
        return [Block(*parts) for parts in itertools.combinations_with_replacement(self.parts, 2)]

    @property
    def blocks(self) -> list[Block]:
        """Those that are measured."""
        return self.every_block

    @functools.cached_property
    def measured(self) -> list[tuple[int, int]]:
        """The pairs of `blocks`, which are the rows of the bandpowers."""
        return sorted(pair for block in self.blocks for pair in block.pairs)

    @property
    def key_indices(self) -> list[int | None]:
        """For each of `pairs`, the one of `keys` that stands for it, if any."""
        return list(range(len(self.pairs)))

    @property
    def key_pairs(self) -> list[tuple[int, int]]:
        """For each of `keys`, the first pair that it stands for."""
        return [self.pairs[self.key_indices.index(index)] for index in range(len(self.keys))]

    def listed(self, entries: Any, name: str) -> list[Any]:
        """As `keyed`, but in the order of `pairs`."""
        keyed = self.keyed(entries, name)
        return [None if index is None else keyed[index] for index in self.key_indices]

    def folded(self, values: Array, axis: int = 0) -> Array:
        """From `measured` to `keys` along an axis. A key that stands for two pairs gets their mean."""
        if len(self.keys) == len(self.measured):
            return values
        indices = np.array([self.key_indices[self.positions[pair]] for pair in self.measured])
        xp = namespace(values)
        rows = unstacked(values, axis)
        groups = ([rows[n] for n in np.flatnonzero(indices == index)] for index in range(len(self.keys)))
        return xp.stack([xp.stack(group).mean(0) for group in groups], axis)

    def within(self, block: Block, values: Sequence[Value]) -> list[Value]:
        """A block's share of values that are in the order of `pairs`."""
        return [values[self.positions[pair]] for pair in block.pairs]

    def with_autos(self, autos: Sequence[Value], otherwise: Value) -> list[Value]:
        """A list over `pairs`, from a value for each label's auto-spectrum and one for all the cross-spectra."""
        return [autos[a] if a == b else otherwise for a, b in self.pairs]

    def of_map(self, field: int, values: Sequence[Value]) -> list[Value]:
        """One map's own share of them."""
        own = range(len(self.owners))[self.span(field)]
        return [values[self.positions[pair]] for pair in itertools.combinations_with_replacement(own, 2)]


def in_pair_order(blocks: Iterable[Block], by_block: Iterable[Iterable[Value]]) -> list[Value]:
    """The values of the spectra of some blocks, sorted by their pairs."""
    found = {
        tuple(sorted(pair)): value
        for block, values in zip(blocks, by_block, strict=True)
        for pair, value in zip(block.pairs, values, strict=True)
    }
    return [found[pair] for pair in sorted(found)]


def chosen_spectra(labels: Labels, spectra: Sequence[Key] | None) -> list[int]:
    """Where those that a user has chosen stand among the keys. By default all are."""
    if spectra is None:
        return list(range(len(labels.keys)))
    if isinstance(spectra, str) or not len(spectra):
        raise ValueError(f"spectra must be a list with at least one entry, such as {list(labels.keys)[:1]}.")
    return sorted({labels.index_of(key, "spectra") for key in spectra})
