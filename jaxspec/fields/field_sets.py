"""Several named maps of one sky, and the spectra between them.

Each map has one *label* if it is scalar, such as `a`, and else one for each of its fields, such as `p.E` and `p.B`.
A spectrum is named by a pair of labels. The labels of all the maps are numbered together, and so are their components.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

from jaxspec.fields.grid import Grid
from jaxspec.fields.lattice import Lattice, Sampled, matched
from jaxspec.fields.spectrum import SpectrumLike, tabulate
from jaxspec.fields.stokes import SCALAR, CrossStokes, Stokes
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.limits import MAX_JOINT_MAPS, check_limit
from jaxspec.runtime.numerics import ratio

Pair: TypeAlias = tuple[str, str]
JointSpectra: TypeAlias = Mapping[Pair, SpectrumLike]
Value = TypeVar("Value")

_CHECKED_MODES = 4000  # the correlations of three fields or more are checked at about so many wavenumbers
_ROUNDING = 1e-3  # of a correlation, as when tables are interpolated


@jax.tree_util.register_pytree_node_class
class ByPair(dict[Pair, Value]):
    """A dict with one entry for each pair of labels, which is found in either order. JAX does not sort it."""

    def __missing__(self, pair: Pair) -> Value:
        if pair not in self:
            labels = ", ".join(dict.fromkeys(itertools.chain(*self)))
            raise KeyError(f"{pair!r} is not a pair of the labels {labels}")
        return self[pair[1], pair[0]]

    def __contains__(self, pair: object) -> bool:
        return isinstance(pair, tuple) and (pair in self.keys() or pair[::-1] in self.keys())

    def get(self, pair: Pair, default: Value | None = None) -> Value | None:  # type: ignore[override]
        return self[pair] if pair in self else default  # noqa: SIM401

    def tree_flatten(self) -> tuple[list[Value], tuple[Pair, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, pairs: tuple[Pair, ...], values: Iterable[Value]) -> "ByPair[Value]":
        return cls(zip(pairs, values, strict=True))


class Block(NamedTuple):
    """Spectra that the masks can mix: all those of one map, or those between the T or the QU of two maps."""

    maps: tuple[int, int]
    offsets: tuple[int, int]  # of the labels from which `stokes.pairs` count
    stokes: Stokes

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return [(self.offsets[0] + a, self.offsets[1] + b) for a, b in self.stokes.pairs]

    @property
    def is_cross(self) -> bool:
        return self.maps[0] != self.maps[1]


def _components_with(letters: set[str]) -> str:
    """Those of a map whose labels end in these letters. A scalar map's label has none."""
    if letters == {""}:
        return "T"
    return "TQU" if "T" in letters else "QU"


@dataclasses.dataclass(frozen=True)
class FieldSet:
    names: tuple[str, ...]
    components: tuple[str, ...]  # of each map: "T", "QU" or "TQU"

    def __post_init__(self) -> None:
        if not self.names or not all(isinstance(name, str) and name and "." not in name for name in self.names):
            raise ValueError(f"each field needs a name without a dot, such as 'f150'; not {list(self.names)}.")
        count = sum(map(len, self.components))
        check_limit("maps, counting Q and U apart,", count, MAX_JOINT_MAPS, "measure them in smaller sets")

    @classmethod
    def naming(cls, pairs: Iterable[Pair]) -> "FieldSet":
        """The fields whose labels these pairs hold, in the order in which they first appear."""
        letters: dict[str, set[str]] = {}
        for label in itertools.chain(*pairs):
            name, _, letter = str(label).partition(".")
            letters.setdefault(name, set()).add(letter)
        return cls(tuple(letters), tuple(map(_components_with, letters.values())))

    @functools.cached_property
    def labels(self) -> list[str]:
        return [
            name if components == "T" else f"{name}.{field}"
            for name, components in zip(self.names, self.components, strict=True)
            for field in Stokes(components).fields
        ]

    @functools.cached_property
    def owners(self) -> list[int]:
        """The map of each label."""
        return [number for number, components in enumerate(self.components) for _ in components]

    def span(self, number: int) -> slice:
        """The labels, or the components, of one map."""
        start = self.owners.index(number)
        return slice(start, start + len(self.components[number]))

    @functools.cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """Those of labels, in the order of the bandpowers and their covariance."""
        return list(itertools.combinations_with_replacement(range(len(self.labels)), 2))

    @property
    def keys(self) -> list[Pair]:
        return [(self.labels[a], self.labels[b]) for a, b in self.pairs]

    @functools.cached_property
    def positions(self) -> np.ndarray:
        """[label, label]: where the spectrum of two labels stands among `pairs`."""
        table = np.zeros((len(self.labels),) * 2, int)
        first, second = np.transpose(self.pairs)
        table[first, second] = table[second, first] = np.arange(len(self.pairs))
        return table

    def _sides(self, number: int) -> list[tuple[int, str]]:
        components = self.components[number]
        return [(self.span(number).start + components.index(part), part) for part in ("T", "QU") if part in components]

    @functools.cached_property
    def blocks(self) -> list[Block]:
        """That of each map alone comes first."""
        numbers = range(len(self.names))
        blocks = [Block((n, n), (self.span(n).start,) * 2, Stokes(self.components[n])) for n in numbers]
        for first, second in itertools.combinations(numbers, 2):
            for (row, left), (column, right) in itertools.product(self._sides(first), self._sides(second)):
                stokes = SCALAR if left == right == "T" else CrossStokes(left + right, len(left))
                blocks.append(Block((first, second), (row, column), stokes))
        return blocks

    def within(self, block: Block, values: Sequence[Value]) -> list[Value]:
        """A block's share of values that are in the order of `pairs`."""
        return [values[self.positions[pair]] for pair in block.pairs]

    def gathered(self, by_block: Iterable[Iterable[Value]]) -> list[Value]:
        """The reverse of `within`, from the values of all the blocks."""
        found = {
            pair: value
            for block, values in zip(self.blocks, by_block, strict=True)
            for pair, value in zip(block.pairs, values, strict=True)
        }
        return [found[pair] for pair in self.pairs]

    def by_pair(self, values: Iterable[Value]) -> ByPair[Value]:
        return ByPair(zip(self.keys, values, strict=True))

    def position_of(self, pair: object, name: str) -> int:
        if not (isinstance(pair, tuple) and len(pair) == 2 and set(pair) <= set(self.labels)):
            raise ValueError(
                f"{pair!r} in {name} is not a pair of the labels {self.labels}; name a spectrum as {self.keys[-1]}."
            )
        return int(self.positions[self.labels.index(pair[0]), self.labels.index(pair[1])])

    def listed(self, entries: Mapping[Pair, Value], name: str) -> list[Value | None]:
        """A user's dict in the order of `pairs`, with None for what it leaves out."""
        if not isinstance(entries, Mapping):
            raise ValueError(f"{name} must be a dict such as {{{self.keys[0]}: ...}}, not {type(entries).__name__}.")
        values: list[Value | None] = [None] * len(self.pairs)
        for pair, entry in entries.items():
            position = self.position_of(pair, name)
            if values[position] is not None and values[position] is not entry:
                raise ValueError(f"{name} holds {pair} in both orders, which are one spectrum; give it once.")
            values[position] = entry
        return values

    def on_modes(
        self, spectra: JointSpectra, grid: Grid, periodic: bool, name: str, *, origin: bool, signed: bool = False
    ) -> list[Sampled]:
        """In the order of `pairs`, with zero for those that are absent. Unless `signed`, fields must have them."""
        tables = []
        known: dict[tuple[int, bool], Sampled] = {}  # one function often serves many pairs
        for (a, b), key, entry in zip(self.pairs, self.keys, self.listed(spectra, name), strict=True):
            place = id(entry), signed or a != b
            if entry is not None and place not in known:
                known[place] = tabulate(entry, grid, periodic, f"{name} {key}", origin=origin, signed=place[1]).plain()
            tables.append(known.get(place, Sampled.constant(0.0)))
        return tables

    def check_possible(
        self, spectra: Sequence[Sampled], lattice: Lattice, name: str, *, in_pairs: bool = False
    ) -> None:
        """Refuse spectra that no fields could have: each two of them, and unless `in_pairs`, all together."""
        if is_traced(spectra):
            return
        planes = matched(*(entry.as_arrays(lattice).native for entry in spectra), ndim=len(lattice.shape))
        stride = planes[0].size // _CHECKED_MODES | 1
        # The lowest modes are few, and are all taken.
        values = np.array([np.r_[plane.ravel()[::stride], plane.ravel()[:64]] for plane in planes])
        matrices = np.moveaxis(values[self.positions], -1, 0)
        sizes = np.sqrt(np.abs(np.diagonal(matrices, 0, 1, 2)))
        bounds = sizes[:, :, None] * sizes[:, None]
        if (beyond := np.argwhere(np.abs(matrices) > (1 + _ROUNDING) * bounds)).size:
            pair = tuple(self.labels[label] for label in beyond[0, 1:])
            raise ValueError(
                f"{name} {pair} exceeds the geometric mean of its two auto-spectra, which no fields can do; check "
                "their units, and that both are given."
            )
        if not in_pairs and np.linalg.eigvalsh(ratio(matrices, bounds)).min() < -_ROUNDING:
            raise ValueError(
                f"no fields could have the correlations of {name}: each pair is possible, but not all together. "
                "Check their signs, and give every cross-spectrum that is not zero."
            )
