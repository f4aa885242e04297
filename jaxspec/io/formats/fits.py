"""Images in FITS files."""

import contextlib
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxspec.intake.headers import STOKES_CODES, describe, is_true, stokes_axis
from jaxspec.io.files import reading
from jaxspec.io.formats.healpix import is_healpix, open_healpix
from jaxspec.io.formats.image import Extension, Image, Index, Part, check_size, choose_extension, quiet
from jaxspec.io.formats.kinds import unpacked
from jaxspec.io.formats.roles import Role, role_of, stokes_in

if TYPE_CHECKING:
    from astropy.io.fits import HDUList, Header, ImageHDU

# These describe one array's storage or role, and are never inherited.
_OWN_CARDS = re.compile(r"SIMPLE|BITPIX|NAXIS\d*|EXTEND|EXTNAME|BSCALE|BZERO|BLANK|BTYPE|POLTYPE|COMMENT|HISTORY|")
_SCALE_CARDS = re.compile(r"CDELT\d|CROTA\d|(CD|PC)\d_\d")
# A primary header without an image speaks for the whole file in these, whatever INHERIT says.
_FILE_CARDS = ("BUNIT", "UNITS", "BMAJ", "BMIN", "WEIGHTED")


def _full_header(hdus: "HDUList", number: int) -> "Header":
    """An extension's header, with what it takes from the primary one."""
    header = hdus[number].header.copy()
    primary = hdus[0].header
    has_scale = any(map(_SCALE_CARDS.fullmatch, header))
    for keyword in primary:
        if is_true(header.get("INHERIT")):
            inherited = not _OWN_CARDS.fullmatch(keyword) and not (has_scale and _SCALE_CARDS.fullmatch(keyword))
        else:
            inherited = keyword in _FILE_CARDS and not primary["NAXIS"]
        if inherited and keyword not in header:
            header[keyword] = primary[keyword]
    return header


def _extension(hdu: "ImageHDU", number: int) -> Extension:
    header = hdu.header
    name = "" if hdu.name == "PRIMARY" else hdu.name
    role: Role = "ivar" if is_true(header.get("ISWEIGHT")) else role_of(name)
    along_axis = stokes_axis(header, hdu.shape)
    stokes = stokes_in(name) or stokes_in(str(header.get("WTYPE") or header.get("POLTYPE") or header.get("STOKES", "")))
    return Extension(number, name, role, stokes or (along_axis if along_axis in STOKES_CODES.values() else ""))


class _Reader:
    """Reads parts of an image whose axes are put in `order`; axes that are left out have length 1."""

    def __init__(self, hdu: "ImageHDU", order: list[int]) -> None:
        self.hdu = hdu
        self.order = order
        self.scale = hdu.header.get("BSCALE", 1)
        self.zero = hdu.header.get("BZERO", 0)
        self.blank = hdu.header.get("BLANK")
        self.is_packed = hdu.fileinfo()["file"].compression
        self.strip: tuple[list[slice], np.ndarray] | None = None

    def __call__(self, index: Index) -> np.ndarray:
        places = dict(zip(self.order, index, strict=True))
        # Every axis is sliced, since astropy does not always drop one that is indexed with a number.
        wanted = [places.get(axis, 0) for axis in range(len(self.hdu.shape))]
        slices = [place if isinstance(place, slice) else slice(place, place + 1) for place in wanted]
        if self.is_packed:  # going back in a compressed file means starting again, so whole rows are read and kept
            if self.strip is None or self.strip[0] != slices[:-1]:
                self.strip = slices[:-1], self.hdu.section[(*slices[:-1], slice(None))]
            raw = self.strip[1][..., slices[-1]]
        else:
            raw = self.hdu.section[tuple(slices)]
        raw = raw.reshape([place.stop - place.start for place in wanted if isinstance(place, slice)])
        raw = raw.transpose(np.argsort(np.argsort([axis for axis in self.order if isinstance(places[axis], slice)])))
        if raw.dtype.kind == "f" and (self.scale, self.zero) == (1, 0):
            return raw
        is_blank = raw.dtype.kind != "f" and raw == self.blank
        return np.where(is_blank, np.nan, raw.astype(float) * self.scale + self.zero)


def _open_file(path: Path, stack: contextlib.ExitStack) -> tuple["HDUList", list[Extension], list[int]]:
    """With its images, and its tables of HEALPix maps."""
    from astropy.io import fits

    with reading(path), quiet(), unpacked(path) as file:
        primary = fits.Header.fromfile(file)
        claimed = tuple(int(primary[f"NAXIS{axis + 1}"]) for axis in range(primary["NAXIS"]))
    if math.prod(claimed or [0]):  # before astropy seeks past data that a false header claims
        check_size(claimed, path)
    with reading(path), quiet():
        hdus = stack.enter_context(fits.open(path, memmap=False, do_not_scale_image_data=True))
        extensions = [_extension(hdu, n) for n, hdu in enumerate(hdus) if hdu.is_image and math.prod(hdu.shape or [0])]
        tables = [number for number, hdu in enumerate(hdus) if is_healpix(hdu)]
    if not extensions and not tables:
        raise ValueError(f"{path} holds no image: it has only tables, or it is truncated.")
    return hdus, extensions, tables


def open_fits(path: Path, part: Part, roles: Sequence[Role], stack: contextlib.ExitStack) -> Image:
    hdus, extensions, tables = _open_file(path, stack)
    if not extensions:
        return open_healpix(path, hdus, tables, part, roles)
    extension = choose_extension(extensions, part, roles, path)
    hdu = hdus[extension.part]
    check_size(hdu.shape, path)
    with reading(path), quiet():
        header = _full_header(hdus, int(extension.part))
        others = [other.header for other in hdus]
    if extension.role == "data" and is_true(header.get("WEIGHTED")):
        raise ValueError(
            f"{path} is still multiplied by its weights (WEIGHTED = T). Divide them out, for example with "
            "spt3g.maps.remove_weights, and save it again."
        )
    image = describe(header, hdu.shape, path.name, others)
    return Image(
        path=path,
        shape=image.shape,
        fetch=_Reader(hdu, image.order),
        unit=image.unit,
        declared=image.declared,
        linear=image.linear,
        stokes=extension.stokes if len(image.shape) == 2 else image.stokes,
        extension=extension,
        extensions=tuple(extensions),
    )
