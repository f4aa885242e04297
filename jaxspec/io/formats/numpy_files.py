"""Maps in NumPy's .npy and .npz files."""

import dataclasses
import math
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxspec.io.files import reading
from jaxspec.io.formats.image import Extension, Image, Part, check_size, choose_extension, in_memory
from jaxspec.io.formats.roles import Role, role_of, stokes_in
from jaxspec.runtime.limits import check_memory
from jaxspec.runtime.notes import option


def open_npy(path: Path) -> Image:
    with reading(path):
        return in_memory(path, np.load(path, mmap_mode="r", allow_pickle=False))


def open_npz(path: Path, part: Part, roles: Sequence[Role]) -> Image:
    with reading(path), zipfile.ZipFile(path) as archive:
        shapes = {}
        for member in archive.namelist():
            with archive.open(member) as file:
                is_first_version = np.lib.format.read_magic(file) == (1, 0)
                read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
                shapes[member.removesuffix(".npy")] = read(file)[0]
    arrays = [Extension(name, name, role_of(name), stokes_in(name)) for name in shapes]
    maps = [entry for entry in arrays if len(shapes[entry.name]) >= min(2, max(map(len, shapes.values())))]
    fitting = [entry for entry in maps if entry.role in roles] or maps
    is_polarized = {"Q", "U"} <= {entry.stokes for entry in fitting}
    if not arrays or (part is None and len(fitting) != 1 and not is_polarized):
        raise ValueError(
            f"{path} holds the arrays {', '.join(shapes) or '(none)'}; "
            f"choose one with {option('hdu=', '--hdu or --mask-hdu')}."
        )
    chosen = choose_extension(maps if part is None else arrays, part, roles, path)
    check_size(shapes[chosen.name], path)
    check_memory(
        f"Reading {path}",
        8.0 * math.prod(shapes[chosen.name]),
        f"store it as .npy or FITS, and use {option('js.survey', '--patch')}",
    )
    with reading(path), np.load(path, allow_pickle=False) as stored:
        image = in_memory(path, stored[chosen.name])
    stokes = chosen.stokes if len(image.shape) == 2 and is_polarized else ""
    return dataclasses.replace(image, stokes=stokes, extension=chosen, extensions=tuple(maps))
