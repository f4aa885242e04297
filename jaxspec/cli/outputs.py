"""A command's output files: checked before the work, and moved into place together after it."""

import contextlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from jaxspec.cli.session import say
from jaxspec.io.files import check_output, drafting, naming

_PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".eps")


class Outputs:
    def __init__(self, inputs: Iterable[Path], overwrite: bool, **paths: Path | None) -> None:
        self.overwrite = overwrite
        inputs = list(inputs)
        self.paths = {role: check_output(path, overwrite, inputs) for role, path in paths.items() if path is not None}
        if len({path.resolve() for path in self.paths.values()}) < len(self.paths):
            raise ValueError("two outputs have the same name; give each its own.")
        if "plot" in self.paths and self.paths["plot"].suffix.lower() not in _PLOT_FORMATS:
            raise ValueError(
                f"the name {self.paths['plot']} does not tell the format; end it in {', '.join(_PLOT_FORMATS)}."
            )

    def write(self, **writers: Callable[[Path], Any]) -> None:
        """Each writer takes the path of its draft."""
        with contextlib.ExitStack() as stack:
            for role, path in self.paths.items():
                draft = stack.enter_context(drafting(path, self.overwrite))
                with naming(path):
                    writers[role](draft)
        if self.paths:
            say(f"wrote {', '.join(map(str, self.paths.values()))}")
