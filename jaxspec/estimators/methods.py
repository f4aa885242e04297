"""The methods, by name. This is the one place that lists them; the rest of the package knows only `Method`."""

import importlib
from typing import TYPE_CHECKING, Literal, TypeAlias

from jaxspec.runtime.arrays import check_choice

if TYPE_CHECKING:
    from jaxspec.estimators.core.method import Method

MethodName: TypeAlias = Literal["pseudo", "optimal"]

PAPERS_METHOD: MethodName = "pseudo"  # the default, and the only one that has tapers and a prewhitener to tune
_CLASSES = {"pseudo": "Pseudo", "optimal": "Optimal"}


def method_named(name: str) -> "type[Method]":
    """The class is imported on first use, since it is itself built on the settings that name it."""
    check_choice(name, "method", tuple(_CLASSES))
    return getattr(importlib.import_module(f"jaxspec.estimators.{name}.method"), _CLASSES[name])
