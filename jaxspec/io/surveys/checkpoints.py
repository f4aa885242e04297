"""The finished parts of a long run, kept so that it can resume."""

import contextlib
import functools
import hashlib
import inspect
import json
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import jax
import numpy as np

from jaxspec import __version__
from jaxspec.fields.grid import Grid
from jaxspec.fields.spectrum import where_defined
from jaxspec.inference.survey.distribution import Arrays
from jaxspec.io.files import check_input, writing

_LAYOUT = 3  # of what a survey keeps; parts of another layout are computed again


def digest(arguments: object, grid: Grid) -> str:
    """A fingerprint of numbers, arrays and functions. An array is read in rows, and a function at some wavenumbers."""
    leaves, structure = jax.tree.flatten(arguments)
    summary = hashlib.sha256(re.sub("0x[0-9a-f]+", "", str(structure)).encode())
    k = np.geomspace(grid.fundamental, grid.nyquist, 64)
    for leaf in leaves:
        if callable(leaf):
            with contextlib.suppress(TypeError):  # one of the wavevector's components
                leaf = functools.partial(leaf, k / 2) if len(inspect.signature(leaf).parameters) == 2 else leaf
            leaf = where_defined(leaf, k)
        if getattr(leaf, "ndim", 0):
            for index in np.ndindex(leaf.shape[:-1]):
                summary.update(np.ascontiguousarray(leaf[index]).tobytes())
        else:
            summary.update(str(leaf).encode())
    return summary.hexdigest()


class Checkpoints:
    """Files in `folder` that belong to one set of inputs and options. Without a folder nothing is kept."""

    def __init__(self, folder: Path | None, inputs: Iterable[Path], options: Mapping[str, object]) -> None:
        files = [
            (str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in map(check_input, inputs)
        ]
        description = json.dumps([__version__, _LAYOUT, files, options], sort_keys=True, default=str)
        self.folder = folder
        self.prefix = hashlib.sha256(description.encode()).hexdigest()[:16]
        self.reused = 0

    def __call__(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        if self.folder is None:
            return compute()
        path = self.folder / f"{self.prefix}-{name}.npz"
        if path.exists():
            self.reused += 1
            with np.load(path, allow_pickle=False) as stored:
                return dict(stored)
        arrays = compute()
        self.folder.mkdir(exist_ok=True)
        with writing(path, overwrite=True) as draft:
            np.savez(draft, allow_pickle=False, **arrays)
        return arrays

    def clear(self) -> None:
        if self.folder is not None and self.folder.is_dir() and not jax.process_index():
            for path in self.folder.glob(f"*{self.prefix}-*.npz"):
                path.unlink()
            if not any(self.folder.iterdir()):
                self.folder.rmdir()
