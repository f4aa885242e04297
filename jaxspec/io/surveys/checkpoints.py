"""The finished parts of a long run, kept so that it can resume."""

import contextlib
import hashlib
import inspect
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import jax
import numpy as np

from jaxspec import __version__
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.tables import where_defined
from jaxspec.inference.survey.distribution import Arrays
from jaxspec.io.files import check_input, reading, writing
from jaxspec.runtime.arrays import as_float, unit_of
from jaxspec.runtime.notes import note
from jaxspec.runtime.types import ArrayLike

_LAYOUT = 4  # of what a survey keeps; parts of another layout are computed again
_SAMPLES_PER_MODE = 8
_BLOCK = 2**18  # values that are read at once


def _samples(function: Callable[..., ArrayLike], grid: Grid) -> np.ndarray:
    """A function of |k|, or of the wavevector's components, at points far closer than the modes of the whole map."""
    k = np.linspace(0, 1.5 * grid.nyquist, _SAMPLES_PER_MODE * max(grid.shape))
    with contextlib.suppress(TypeError, ValueError):
        required = [entry for entry in inspect.signature(function).parameters.values() if entry.default is entry.empty]
        if len(required) == 2:
            angles = np.arange(len(k))
            return np.asarray(function(k * np.sin(angles), k * np.cos(angles)))
    return where_defined(function, k)


def digest(arguments: object, grid: Grid) -> str:
    """A fingerprint of numbers, arrays with their masks, and functions. An array is read a few rows at a time."""
    leaves, structure = jax.tree.flatten(arguments)
    summary = hashlib.sha256(re.sub("0x[0-9a-f]+", "", str(structure)).encode())
    for leaf in leaves:
        leaf = _samples(leaf, grid) if callable(leaf) else leaf
        if not getattr(leaf, "ndim", 0):
            summary.update(str(leaf).encode())
            continue
        summary.update(f"{leaf.shape} {unit_of(leaf)}".encode())
        rows = max(_BLOCK // math.prod(leaf.shape[1:]), 1)
        for start in range(0, leaf.shape[0], rows):
            summary.update(np.ascontiguousarray(as_float(leaf[(slice(start, start + rows),)])).tobytes())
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
            try:
                with reading(path), path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                    arrays = dict(stored)
            except ValueError:
                note(f"{path} is damaged, so that part is computed again.")
            else:
                self.reused += 1
                return arrays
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
