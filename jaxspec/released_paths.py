"""Dotted paths that earlier releases documented, and whose modules have since moved. They keep importing."""

import importlib.abc
import importlib.machinery
import importlib.util
import sys
from collections.abc import Sequence
from types import ModuleType

# Each old module, and the modules that now hold its public names. All are below `jaxspec`.
ALIASES = {
    "estimators.adaptive": ["runtime.notes"],
    "estimators.decoupling": ["estimators.core.decoupling"],
    "estimators.isotropic": ["estimators.pseudo.isotropic"],
    "estimators.series": ["estimators.multitaper.series", "estimators.multitaper.densities"],
    "estimators.windows": ["estimators.core.windows"],
    "inference.pixel_likelihood": ["inference.likelihood.pixels"],
    "inference.whittle": ["inference.likelihood.whittle"],
    "io.archive": ["io.export.archive"],
    "io.candl": ["io.export.candl"],  # exported data sets name `jaxspec.io.candl.Mixing`
    "io.tables": ["io.export.tables"],
}


class _AliasImporter(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        package, _, name = fullname.partition(".")
        if package == "jaxspec" and name in ALIASES:
            return importlib.util.spec_from_loader(fullname, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        for name in ALIASES[module.__name__.removeprefix("jaxspec.")]:
            members = vars(importlib.import_module(f"jaxspec.{name}"))
            vars(module).update({key: value for key, value in members.items() if not key.startswith("_")})


def install() -> None:
    """Let `import` find the old modules. Nothing is loaded until one is asked for."""
    sys.meta_path.append(_AliasImporter())
