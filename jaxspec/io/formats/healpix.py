"""HEALPix maps in FITS tables. Each column is an image."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxspec.geometry.sphere.grids import Healpix
from jaxspec.intake.fill import equals_fill
from jaxspec.intake.headers import stated_anywhere, stated_convention
from jaxspec.intake.healpix import frame_named, nside_of
from jaxspec.intake.labelled import Declared
from jaxspec.io.formats.image import Extension, Image, Index, Part, choose_extension
from jaxspec.io.formats.roles import Role, role_of, stokes_in

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU, HDUList, Header

_HITS = re.compile(r"(n_?)?(hits?|obs)", re.IGNORECASE)


def _is_explicit(hdu: "BinTableHDU") -> bool:
    """Whether the first column holds the numbers of the pixels."""
    scheme = str(hdu.header.get("INDXSCHM", "")).strip().upper()
    return scheme == "EXPLICIT" or (not scheme and hdu.columns.names[0].upper() in ("PIXEL", "HPXINDEX"))


def _count(hdu: "BinTableHDU") -> int:
    return int(hdu.header["NAXIS2"] * np.prod(hdu.columns.dtype[0].shape))


def is_healpix(hdu: "BinTableHDU") -> bool:
    """Spectra and pixel windows have an NSIDE too."""
    if hdu.is_image or not hdu.header.get("TFIELDS"):
        return False
    is_named = "HEALPIX" in str(hdu.header.get("PIXTYPE")).upper() and "COEF" not in str(hdu.header.get("EXTNAME"))
    return "ORDERING" in hdu.header or ((is_named or "NSIDE" in hdu.header) and nside_of(_count(hdu)) is not None)


def _grid(hdu: "BinTableHDU", headers: Sequence["Header"], path: Path) -> Healpix:
    ordering = stated_anywhere(headers, ("ORDERING",)).upper()
    if not ordering.startswith(("RING", "NEST")):
        said = f"has the ORDERING {ordering}" if ordering else "does not state its ORDERING"
        raise ValueError(
            f"{path} {said}, and only RING and NESTED are read; mend its header, or pass its values with js.Healpix."
        )
    nside = stated_anywhere(headers, ("NSIDE",)) or (None if _is_explicit(hdu) else nside_of(_count(hdu)))
    if nside is None:
        raise ValueError(f"{path} does not state its NSIDE, and is no whole sky; mend its header.")
    return Healpix(int(float(nside)), ordering.startswith("NEST"))


def _extensions(hdus: "HDUList", tables: Sequence[int]) -> dict[Extension, tuple[int, int]]:
    """With the table and the column of each. They are numbered through all the tables, as healpy numbers its fields."""
    found: dict[Extension, tuple[int, int]] = {}
    for table in tables:
        columns = hdus[table].columns
        for column in range(int(_is_explicit(hdus[table])), len(columns)):
            name = columns.names[column] or ""
            role, stokes = role_of(name), stokes_in(name)
            is_repeat = any((own.role, own.stokes) == (role, stokes) for own in found)  # such as an inpainted copy
            found[Extension(len(found), name, role, "" if is_repeat else stokes)] = table, column
    return found


def _column(hdu: "BinTableHDU", column: int) -> np.ndarray:
    stored = hdu.data.field(column)
    values = np.array(stored, np.result_type(stored.dtype.newbyteorder("="), np.float32)).ravel()
    for mark in (hdu.header.get("BAD_DATA"), hdu.columns[column].null):
        if isinstance(mark, int | float):
            values[equals_fill(values, mark)] = np.nan
    return values


def _read(path: Path, table: int, column: int, grid: Healpix, is_data: bool) -> np.ndarray:
    from astropy.io import fits

    with fits.open(path, memmap=True) as hdus:  # the other columns then stay on disk
        hdu = hdus[table]
        values = _column(hdu, column)
        for number, name in enumerate(hdu.columns.names):
            if is_data and _HITS.fullmatch(name or "") and (is_seen := _column(hdu, number) > 0).any():
                values[~is_seen] = np.nan
        if not _is_explicit(hdu) and len(values) == grid.size:
            return values
        first, last = hdu.header.get("FIRSTPIX", 0), hdu.header.get("LASTPIX", grid.size - 1)
        pixels = np.array(hdu.data.field(0), int).ravel() if _is_explicit(hdu) else np.arange(first, last + 1)
    if len(pixels) != len(values) or pixels.min(initial=0) < 0 or pixels.max(initial=0) >= grid.size:
        raise ValueError(f"its {len(values):,} values do not fit NSIDE = {grid.nside}; mend its header")
    whole = np.full(grid.size, np.nan, values.dtype)
    whole[pixels] = values
    return whole


def open_healpix(path: Path, hdus: "HDUList", tables: Sequence[int], part: Part, roles: Sequence[Role]) -> Image:
    places = _extensions(hdus, tables)
    extension = choose_extension(list(places), part, roles, path)
    table, column = places[extension]
    hdu = hdus[table]
    headers = [hdu.header, hdus[0].header]
    grid = _grid(hdu, headers, path)
    unit = (hdu.columns[column].unit or stated_anywhere(headers, ("BUNIT",))).partition(",")[0].strip()
    frame = frame_named(stated_anywhere(headers, ("COORDSYS", "SKYCOORD")))

    def fetch(index: Index) -> np.ndarray:
        return _read(path, table, column, grid, extension.role == "data")[index]

    return Image(
        path=path,
        shape=grid.shape,
        fetch=fetch,
        unit="" if unit.lower() in ("unknown", "none", "n/a") else unit,
        declared=Declared(convention=stated_convention(headers), usual="cosmo", healpix=grid, frame=frame),
        stokes=extension.stokes,
        extension=extension,
        extensions=tuple(places),
    )
