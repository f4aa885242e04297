"""Opening an image of any format: FITS, NetCDF, NumPy or text."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxspec.io.files import PathLike, check_input, reading
from jaxspec.io.formats.fits import open_fits, unpacked
from jaxspec.io.formats.image import Image, Part, check_size
from jaxspec.io.formats.netcdf import open_netcdf
from jaxspec.io.formats.numpy_files import open_npy, open_npz
from jaxspec.io.formats.roles import Role
from jaxspec.io.formats.text.cells import Decimal
from jaxspec.io.formats.text_maps import open_text
from jaxspec.runtime.notes import note, option


def kind_of(path: Path) -> str:
    """`"fits"`, `"npy"`, `"npz"`, `"netcdf"` or `"text"`, judged by the first bytes."""
    with reading(path), unpacked(path) as file:
        start = file.read(9)
    marks = {b"SIMPLE": "fits", b"\x93NUMPY": "npy", b"PK": "npz", b"\x89HDF": "netcdf"}
    marks |= {b"CDF" + bytes([version]): "netcdf" for version in (1, 2, 5)}
    by_name = "fits" if ".fit" in path.name.lower() and not start.isascii() else "text"
    return next((kind for mark, kind in marks.items() if start.startswith(mark)), by_name)


@contextlib.contextmanager
def open_image(
    path: PathLike, part: Part = None, *, roles: Sequence[Role] = ("data",), decimal: Decimal | None = None
) -> Iterator[Image]:
    """`part` is a FITS extension's number or name, or the name of an array in an `.npz` file.

    Without it, the first image in one of the `roles` is taken.
    """
    path = check_input(path)
    kind = kind_of(path)
    with contextlib.ExitStack() as stack:
        if kind == "fits":
            image = open_fits(path, part, roles, stack)
        elif kind == "netcdf":
            image = open_netcdf(path, part, roles, stack)
        elif kind == "npz":
            image = open_npz(path, part, roles)
        elif kind == "npy":
            image = open_npy(path)
        else:
            image = open_text(path, decimal)
        check_size(image.shape, path)
        yield image


def note_other_images(image: Image, flag: str = "--hdu") -> None:
    if len(image.extensions) > 1:
        note(
            f"{image.path.name} holds {len(image.extensions)} images; {image.label} is read. "
            f"Choose with {option('hdu=', flag)}."
        )
