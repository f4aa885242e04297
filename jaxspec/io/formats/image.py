"""An array in a file, with what the file says about it. Its pixels are read only when they are asked for."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxspec.fields.masks import is_missing
from jaxspec.intake.labelled import Declared, Labelled
from jaxspec.intake.lazy import LazyArray
from jaxspec.intake.located import Located
from jaxspec.intake.wcs import Box, Geometry
from jaxspec.io.files import reading
from jaxspec.io.formats.roles import Role
from jaxspec.runtime.arrays import as_float
from jaxspec.runtime.limits import MAX_PIXELS, check_limit, check_memory
from jaxspec.runtime.notes import option

Part: TypeAlias = int | str | None
Index: TypeAlias = tuple[int | slice, ...]


class Extension(NamedTuple):
    """One of the images in a file."""

    part: int | str
    name: str
    role: Role
    stokes: str  # T, Q, U or V, if it is named so


@dataclasses.dataclass(frozen=True)
class Image:
    """An array without its axes of length 1. Celestial axes come last."""

    path: Path
    shape: tuple[int, ...]
    fetch: Callable[[Index], np.ndarray]
    unit: str = ""
    declared: Declared = Declared()  # noqa: RUF009
    linear: Callable[[], tuple[list[float], str] | None] = lambda: None  # the pixel size and unit, without a sky
    stokes: str = ""  # the Stokes parameter of each plane, if the file names them
    extension: Extension = Extension(0, "", "data", "")  # noqa: RUF009
    extensions: tuple[Extension, ...] = ()  # all of the file's images
    labelled: Labelled | None = None  # the same pixels, if the file lists their coordinates
    placement: Located | None = None  # those on their grid, once `io.maps.read.on_grid` has put them there

    @property
    def geometry(self) -> Geometry | None:
        return self.declared.geometry

    @property
    def label(self) -> str:
        named = len(self.extensions) > 1
        return f"{self.path.name}[{self.extension.name or self.extension.part}]" if named else self.path.name

    def read(self, plane: int | None = None, box: Box | None = None) -> np.ndarray:
        """Native floats, with NaN for every kind of missing pixel. `plane` counts over all the leading axes."""
        index: list[int | slice] = [slice(0, size) for size in self.shape]
        if plane is not None:
            count = math.prod(self.shape[:-2])
            if not 0 <= plane < count:
                raise ValueError(f"{self.path} has no plane {plane}; its planes run from 0 to {count - 1}.")
            index[:-2] = map(int, np.unravel_index(plane, self.shape[:-2]) if len(index) > 2 else ())
        if box is not None:
            index[-2:] = box
        size = math.prod(part.stop - part.start for part in index if isinstance(part, slice))
        check_memory(
            f"Reading {size:,} pixels of {self.path}",
            24.0 * size,
            option("choose one plane=, or use js.survey", "choose one --plane, or use --patch"),
        )
        with reading(self.path), quiet() if self.labelled is None else contextlib.nullcontext():
            raw = np.array(self.fetch(tuple(index)), copy=None if self.declared.healpix else True)
        pixels = np.asarray(as_float(raw, f"the array in {self.path}"))
        pixels[is_missing(pixels)] = np.nan
        return pixels


def in_memory(path: Path, array: np.ndarray) -> Image:
    array = array.squeeze()
    return Image(path, array.shape, array.__getitem__)


def from_labelled(path: Path, array: Labelled) -> Image:
    array = array.squeezed()
    values = LazyArray(array.values.shape, array.values.__getitem__)
    return Image(path, values.shape, values.__getitem__, array.unit, labelled=array)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Astropy's remarks on irregular cards do not help; a truncated file fails when it is read."""
    with warnings.catch_warnings(action="ignore"):
        yield


def check_size(shape: tuple[int, ...], path: Path) -> None:
    check_limit(f"pixels in {path}", math.prod(shape), MAX_PIXELS, "split the file, or mend its header")
    if math.prod(shape) < 2:
        raise ValueError(f"{path} holds an array of shape {shape}, which is not a map.")


def choose_extension(extensions: Sequence[Extension], part: Part, roles: Sequence[Role], path: Path) -> Extension:
    """The one that is named or else the first in one of the `roles`; among Stokes maps, the temperature."""
    if part is None:
        fitting = [entry for role in roles for entry in extensions if entry.role == role] or list(extensions)
        return next((entry for entry in fitting if entry.stokes in ("", "T")), fitting[0])
    for entry in extensions:
        if str(part).upper().lstrip("/") in (str(entry.part).upper(), entry.name.upper()):
            return entry
    listing = ", ".join(dict.fromkeys(str(word) for entry in extensions for word in entry[:2] if word != ""))
    raise ValueError(f"{path} has no image {part!r}; its images are {listing}.")
