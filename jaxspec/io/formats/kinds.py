"""The format of a file, judged by its first bytes, and what to do about those that are not read."""

import bz2
import contextlib
import gzip
import importlib.util
import io
import lzma
import shutil
import tempfile
import zipfile
from pathlib import Path
from typing import Literal, TypeAlias

from jaxspec.io.files import reading

Kind: TypeAlias = Literal["fits", "npy", "npz", "netcdf", "raster", "workbook", "wav", "text"]

_COMPRESSORS = {b"\x1f\x8b": gzip.GzipFile, b"BZh": bz2.BZ2File, b"\xfd7zXZ\0": lzma.LZMAFile}
_KINDS: dict[Kind, tuple[bytes, ...]] = {
    "fits": (b"SIMPLE",),
    "npy": (b"\x93NUMPY",),
    "netcdf": (b"\x89HDF", b"CDF\1", b"CDF\2", b"CDF\5"),
    # TIFF and BigTIFF in both byte orders, JPEG 2000, PNG, JPEG, ERDAS Imagine, and three grids of Surfer
    "raster": (
        *(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\0\0\0\x0cjP  ", b"\x89PNG", b"\xff\xd8\xff", b"EHFA_HEADER"),
        *(b"DSAA", b"DSBB", b"DSRB"),
    ),
}
_USER_BLOCKS = (512, 1024, 2048, 4096)  # bytes of its own that a program may put before an HDF5 file
_HEADERLESS_RASTERS = (".hgt", ".bil", ".bsq", ".bip", ".flt")
_AS_NPY = "and save the array with numpy.save"
_AS_CSV = "and save it with .to_csv"
_UNREAD = {
    b"GRIB": "GRIB; open it with xarray and cfgrib, and save it with .to_netcdf",
    b"\x0e\x03\x13\x01": "HDF4; convert it with h4toh5 or gdal_translate",
    b"PAR1\x15": f"Parquet; read it with pandas.read_parquet, {_AS_CSV}",
    b"ARROW1": f"Feather; read it with pandas.read_feather, {_AS_CSV}",
    b"SQLite format": f"an SQLite database; read a table with pandas.read_sql, {_AS_CSV}",
    b"\xd0\xcf\x11\xe0": "an Excel 97 workbook; save it as .xlsx or .csv",
    b"MATLAB 5": f"a MATLAB file; read it with scipy.io.loadmat, {_AS_NPY}",
    b"MATLAB 7": f"a MATLAB 7.3 file; read it with h5py, {_AS_NPY}",
    b"SR\0": f"an IDL save file; read it with scipy.io.readsav, {_AS_NPY}",
    b"#ASDF": f"ASDF; read it with the asdf package, {_AS_NPY}",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it with unzstd",
    b"%PDF": "a PDF document; save its table as .csv",
    **dict.fromkeys((b"\x80\x03", b"\x80\x04", b"\x80\x05"), f"a pickle, which is unsafe to open; load it {_AS_NPY}"),
    **dict.fromkeys(
        (b"fLaC", b"OggS", b"ID3\3", b"ID3\4"), "compressed sound; convert it to WAV, for example with ffmpeg"
    ),
    **dict.fromkeys(
        (b"<!DOCTYPE", b"<!doctype", b"<html"), "a web page, perhaps from a failed download; fetch it again"
    ),
    b"<?xml": "XML; read a VOTable with astropy.table.Table.read, and write it as .csv",
    **dict.fromkeys((b'{"', b"[{", b"[[", b"{\n", b"[\n"), f"JSON; read it with pandas.read_json, {_AS_CSV}"),
}


def unpacked(path: Path) -> io.BufferedIOBase:
    with path.open("rb") as file:
        start = file.read(6)
    return next((reader(path) for mark, reader in _COMPRESSORS.items() if start.startswith(mark)), None) or path.open(
        "rb"
    )


def plain_copy(path: Path, stack: contextlib.ExitStack) -> Path:
    """The file itself or, if it is compressed, a copy for libraries that cannot unpack it. It lasts with the stack."""
    with reading(path), unpacked(path) as file:
        if isinstance(file, io.BufferedReader):
            return path
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), path.stem)
        with copy.open("wb") as target:
            shutil.copyfileobj(file, target)
    return copy


def _kind_of_archive(path: Path) -> Kind:
    with reading(path), unpacked(path) as file, zipfile.ZipFile(file) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return "workbook"
    if "content.xml" in names:
        raise ValueError(f"{path} is an OpenDocument file, which is not read; save it as .xlsx or .csv.")
    if not all(name.endswith(".npy") for name in names):
        raise ValueError(f"{path} is a zip archive of {', '.join(names[:5])}; unpack it, and name the file to read.")
    return "npz"


def kind_of(path: Path) -> Kind:
    with reading(path), unpacked(path) as file:
        head = file.read(_USER_BLOCKS[-1] + 16)
    start = head[:16]
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        return _kind_of_archive(path)
    if start.startswith((b"RIFF", b"RIFX", b"RF64")) and start[8:12] == b"WAVE":
        return "wav"
    for kind, marks in _KINDS.items():
        if start.startswith(marks):
            return kind
    has_header_file = path.suffix.lower() in (".img", ".dat", ".raw", "") and path.with_suffix(".hdr").exists()
    is_binary = not start.isascii() or 0 in start
    if path.suffix.lower() in _HEADERLESS_RASTERS or (has_header_file and is_binary):
        return "raster"
    for mark, description in _UNREAD.items():
        if start.startswith(mark):
            name, remedy = description.split("; ")
            raise ValueError(f"{path} is {name}. It is not read; {remedy}.")
    if any(head.startswith(b"\x89HDF\r\n", size) for size in _USER_BLOCKS):
        return "netcdf"
    return "fits" if ".fit" in path.name.lower() and not start.isascii() else "text"


def require(extra: str, what: str, *modules: str) -> None:
    if not all(map(importlib.util.find_spec, modules)):
        raise ValueError(f"reading {what} needs an extra: pip install 'jaxspec-multitaper[{extra}]'")
