"""Opening an image of any format."""

import contextlib
from collections.abc import Iterator, Sequence

from jaxspec.io.files import PathLike, check_input
from jaxspec.io.formats.fits import open_fits
from jaxspec.io.formats.image import Image, Part, check_size
from jaxspec.io.formats.kinds import kind_of, plain_copy
from jaxspec.io.formats.netcdf import open_netcdf
from jaxspec.io.formats.numpy_files import open_npy, open_npz
from jaxspec.io.formats.rasters import open_raster
from jaxspec.io.formats.roles import Role
from jaxspec.io.formats.text.cells import Decimal
from jaxspec.io.formats.text.maps import open_table, open_text
from jaxspec.io.formats.text.workbooks import read_workbook
from jaxspec.runtime.notes import note, option

_MOST_LISTED = 8


@contextlib.contextmanager
def open_image(
    path: PathLike, part: Part = None, *, roles: Sequence[Role] = ("data",), decimal: Decimal | None = None
) -> Iterator[Image]:
    """`part` names a FITS extension, a NetCDF variable, an array of an `.npz` file or a sheet of a workbook.

    Without it, the first image in one of the `roles` is taken.
    """
    path = check_input(path)
    with contextlib.ExitStack() as stack:
        match kind_of(path):
            case "fits":
                image = open_fits(path, part, roles, stack)
            case "netcdf":
                image = open_netcdf(path, part, roles, stack)
            case "raster":
                image = open_raster(path, stack)
            case "npz":
                image = open_npz(path, part, roles)
            case "npy":
                image = open_npy(plain_copy(path, stack))
            case "workbook":
                image = open_table(read_workbook(path, part, option("hdu=", "--hdu")), path)
            case "wav":
                raise ValueError(f"{path} is a sound file, not a map; use jaxspec psd.")
            case "text":
                image = open_text(path, decimal)
        check_size(image.shape, path)
        yield image


def note_other_images(image: Image, flag: str = "--hdu") -> None:
    if len(image.extensions) > 1:
        others = [str(entry.name or entry.part) for entry in image.extensions if entry != image.extension]
        note(
            f"{image.path.name} holds {len(image.extensions)} images; {image.label} is read. "
            f"Choose with {option('hdu=', flag)}, as from {', '.join(others[:_MOST_LISTED])}."
        )
