"""The finished parts of a long run, kept so that it can resume."""

import hashlib
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxspec import __version__
from jaxspec.io.files import writing


class Checkpoints:
    """Files in `folder` that belong to one set of inputs and options. Without a folder nothing is kept."""

    def __init__(self, folder: Path | None, inputs: Iterable[Path], options: dict[str, Any]) -> None:
        files = [(str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in inputs]
        description = json.dumps([__version__, files, options], sort_keys=True, default=str)
        self.folder, self.prefix = folder, hashlib.sha256(description.encode()).hexdigest()[:16]
        self.reused = 0

    def __call__(self, name: str, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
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
            np.savez(draft, **arrays)
        return arrays

    def clear(self) -> None:
        if self.folder is not None and self.folder.is_dir():
            for path in self.folder.glob(f"*{self.prefix}-*.npz"):
                path.unlink()
            if not any(self.folder.iterdir()):
                self.folder.rmdir()
