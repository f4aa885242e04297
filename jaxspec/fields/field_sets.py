"""Several named maps of one sky. A spectrum is named by a pair of labels, such as `a` and `p.E`."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import jax

from jaxspec.fields.labels import Labels, Pair
from jaxspec.fields.spectrum import SpectrumLike
from jaxspec.runtime.limits import MAX_JOINT_MAPS, check_limit
from jaxspec.runtime.pytree import Value

JointSpectra: TypeAlias = Mapping[Pair, SpectrumLike]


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


def _components_with(letters: set[str]) -> str:
    """Those of a map whose labels end in these letters. A scalar map's label has none."""
    if letters == {""}:
        return "T"
    return "TQU" if "T" in letters else "QU"


@dataclasses.dataclass(frozen=True)
class FieldSet(Labels):
    names: tuple[str, ...]
    components: tuple[str, ...]

    def __post_init__(self) -> None:
        if not self.names or not all(isinstance(name, str) and name and "." not in name for name in self.names):
            raise ValueError(f"each field needs a name without a dot, such as 'f150'; not {list(self.names)}.")
        count = sum(map(len, self.components))
        check_limit(
            "maps, counting Q and U apart but not splits,", count, MAX_JOINT_MAPS, "measure them in smaller sets"
        )

    @classmethod
    def naming(cls, pairs: Iterable[Pair]) -> "FieldSet":
        """The fields whose labels these pairs hold, in the order in which they first appear."""
        letters: dict[str, set[str]] = {}
        for label in itertools.chain(*pairs):
            name, _, letter = str(label).partition(".")
            letters.setdefault(name, set()).add(letter)
        return cls(tuple(letters), tuple(map(_components_with, letters.values())))

    @property
    def maps(self) -> tuple[str, ...]:
        return self.components

    @functools.cached_property
    def labels(self) -> list[str]:
        return [
            self.names[owner] if self.maps[owner] == "T" else f"{self.names[owner]}.{letter}"
            for owner, letter in zip(self.owners, self.letters, strict=True)
        ]

    @functools.cached_property
    def keys(self) -> list[Pair]:
        return [(self.labels[a], self.labels[b]) for a, b in self.pairs]

    def keyed(self, entries: Any, name: str) -> list[Any]:
        if not isinstance(entries, Mapping):
            raise ValueError(f"{name} must be a dict such as {{{self.keys[0]}: ...}}, not {type(entries).__name__}.")
        values = [None] * len(self.pairs)
        for pair, entry in entries.items():
            position = self.index_of(pair, name)
            if values[position] is not None and values[position] is not entry:
                raise ValueError(f"{name} holds {pair} in both orders, which are one spectrum; give it once.")
            values[position] = entry
        return values

    def by_key(self, values: Sequence[Value]) -> ByPair[Value]:
        return ByPair(zip(self.keys, values, strict=True))

    def index_of(self, key: object, name: str) -> int:
        if not (isinstance(key, tuple | list) and len(key) == 2 and set(key) <= set(self.labels)):
            raise ValueError(
                f"{key!r} in {name} is not a pair of the labels {self.labels}; name a spectrum as {self.keys[-1]}."
            )
        return int(self.positions[self.labels.index(key[0]), self.labels.index(key[1])])


@contextlib.contextmanager
def about_field(labels: Labels, *numbers: int) -> Iterator[None]:
    """Say which field an error is about, or which two, if the fields have names."""
    try:
        yield
    except ValueError as error:
        if not isinstance(labels, FieldSet):
            raise
        names = " crossed with ".join(repr(labels.names[number]) for number in numbers)
        kind = type(error) if type(error).__module__.startswith("jaxspec") else ValueError
        raise kind(f"in the field {names}, {error}") from error
