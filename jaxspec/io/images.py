"""Arrays in FITS, NumPy and text files, opened without reading their pixels."""

import bz2
import contextlib
import dataclasses
import gzip
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxspec.fields.masks import is_missing
from jaxspec.io.files import PathLike, check_input, note, reading
from jaxspec.io.geometry import Box, Geometry, linear_spacing, parse_wcs
from jaxspec.io.text import read_table
from jaxspec.runtime.arrays import as_float
from jaxspec.runtime.limits import MAX_PIXELS, check_limit, check_memory

Part = int | str | None
_STOKES = {1: "T", 2: "Q", 3: "U", 4: "V"}


@dataclasses.dataclass(frozen=True)
class Image:
    """An array without its axes of length 1. Celestial axes come last."""

    path: Path
    shape: tuple[int, ...]
    fetch: Callable[[tuple[Any, ...]], np.ndarray]
    unit: str = ""
    geometry: Geometry | None = None
    linear: tuple[list[float], str] | None = None  # the pixel size and its unit, without celestial axes
    stokes: str = ""  # what the first axis runs over, if it is a Stokes axis
    convention: str = ""  # of polarisation
    others: tuple[Part, ...] = ()  # the file's other images

    def read(self, plane: int | None = None, box: Box | None = None) -> np.ndarray:
        """Native floats, with NaN for every kind of missing pixel. `plane` counts over all the leading axes."""
        index: list[Any] = [slice(0, size) for size in self.shape]
        if plane is not None:
            count = math.prod(self.shape[:-2])
            if not 0 <= plane < count:
                raise ValueError(f"{self.path} has no plane {plane}; its planes run from 0 to {count - 1}.")
            index[:-2] = map(int, np.unravel_index(plane, self.shape[:-2]) if len(index) > 2 else ())
        if box is not None:
            index[-2:] = box
        size = math.prod(part.stop - part.start for part in index if isinstance(part, slice))
        check_memory(f"Reading {size:,} pixels of {self.path}", 24.0 * size, "choose one --plane, or use --patch")
        with reading(self.path), _quiet():
            raw = np.array(self.fetch(tuple(index)))
        pixels = as_float(raw, f"the array in {self.path}")
        pixels[is_missing(pixels)] = np.nan
        return pixels


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Astropy's remarks on irregular cards do not help; a truncated file fails when it is read."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _unpacked(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(3)
    return gzip.open(path) if start[:2] == b"\x1f\x8b" else bz2.open(path) if start == b"BZh" else path.open("rb")


def _check_size(shape: tuple[int, ...], path: Path) -> None:
    check_limit(f"pixels in {path}", math.prod(shape), MAX_PIXELS, "split the file, or mend its header")
    if math.prod(shape) < 2:
        raise ValueError(f"{path} holds an array of shape {shape}, which is not a map.")


def _choose(names: list[Any], part: Part, path: Path, aliases: dict[str, Any]) -> Any:
    chosen = names[0] if part is None else aliases.get(str(part).upper(), part)
    if chosen not in names:
        raise ValueError(f"{path} has no image {part!r}; its images are {', '.join(map(str, names))}.")
    return chosen


def _open_fits(path: Path, part: Part, stack: contextlib.ExitStack) -> Image:
    from astropy.io import fits

    with reading(path), _quiet(), _unpacked(path) as file:
        primary = fits.Header.fromfile(file)
        first = tuple(int(primary[f"NAXIS{axis + 1}"]) for axis in range(primary["NAXIS"]))
    if math.prod(first or [0]):  # before astropy seeks past data that a false header claims
        _check_size(first, path)
    with reading(path), _quiet():
        hdus = stack.enter_context(fits.open(path, memmap=False, do_not_scale_image_data=True))
        numbers = [number for number, hdu in enumerate(hdus) if hdu.is_image and math.prod(hdu.shape or [0]) > 0]
        healpix = any(
            "NSIDE" in hdu.header or "HEALPIX" in str(hdu.header.get("PIXTYPE")).upper()
            for hdu in hdus
            if not hdu.is_image
        )
        aliases = {str(key).upper(): number for number in numbers for key in (number, hdus[number].name)}
    if not numbers:
        raise ValueError(
            f"{path} is a HEALPix map of the sphere. Reproject a patch of it first, for example with "
            "reproject.reproject_from_healpix or healpy.gnomview."
            if healpix
            else f"{path} holds no image: it has only tables, or it is truncated."
        )
    number = _choose(numbers, part, path, aliases)
    hdu = hdus[number]
    _check_size(hdu.shape, path)
    with reading(path), _quiet():
        header = hdu.header.copy()
        if header.get("INHERIT") or (number and not first):
            header.extend([card for card in hdus[0].header.cards if card.keyword in ("BUNIT", "POLCCONV")], unique=True)
        scale, zero, blank = header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK")
        unit, convention = (str(header.get(key, "") or "").strip() for key in ("BUNIT", "POLCCONV"))
        convention = convention or str(header.get("POL_CONV", header.get("POLCONV", ""))).strip()
        packed = hdu.fileinfo()["file"].compression
    wcs, ndim = parse_wcs(header, path.name), len(hdu.shape)
    # FITS numbers its axes from the array's last.
    kept = [axis for axis in range(ndim) if hdu.shape[axis] > 1]
    sky = (
        sorted(ndim - 1 - axis for axis in (wcs.wcs.lng, wcs.wcs.lat)) if wcs is not None and wcs.has_celestial else []
    )
    sky = sky if set(sky) <= set(kept) else []
    order = [axis for axis in kept if axis not in sky] + sky
    strip: dict[str, np.ndarray] = {}

    def fetch(index: tuple[Any, ...]) -> np.ndarray:
        places = dict(zip(order, index, strict=True))
        wanted = [places.get(axis, 0) for axis in range(ndim)]
        if packed:  # going back in a compressed file means starting again, so whole rows are read and kept
            if repr(wanted[:-1]) not in strip:
                strip.clear()
                strip[repr(wanted[:-1])] = hdu.section[(*wanted[:-1], slice(None))]
            raw = strip[repr(wanted[:-1])][..., wanted[-1]]
        else:
            raw = hdu.section[tuple(wanted)]
        raw = raw.transpose(np.argsort(np.argsort([axis for axis in order if isinstance(places[axis], slice)])))
        if raw.dtype.kind == "f" and (scale, zero) == (1, 0):
            return raw
        return np.where(raw == blank if raw.dtype.kind != "f" else False, np.nan, raw.astype(float) * scale + zero)

    stokes = ""
    if len(order) == 3 and str(header.get(f"CTYPE{(axis := ndim - order[0])}")).upper().startswith("STOKES"):
        steps = np.arange(1, hdu.shape[order[0]] + 1) - header.get(f"CRPIX{axis}", 1)
        codes = header.get(f"CRVAL{axis}", 1) + steps * header.get(f"CDELT{axis}", 1)
        stokes = "".join(_STOKES.get(round(code), "?") for code in codes)
    with _quiet():
        geometry = Geometry(wcs.sub([ndim - axis for axis in reversed(sky)])) if sky else None
    linear = None if wcs is None or sky else linear_spacing(wcs, [ndim - 1 - axis for axis in order[-2:]], path.name)
    shape = tuple(hdu.shape[axis] for axis in order)
    return Image(
        path,
        shape,
        fetch,
        unit,
        geometry,
        linear,
        stokes,
        convention.lower(),
        tuple(n for n in numbers if n != number),
    )


def _open_npz(path: Path, part: Part) -> Image:
    with reading(path), zipfile.ZipFile(path) as archive:
        shapes = {}
        for member in archive.namelist():
            with archive.open(member) as file:
                version = np.lib.format.read_magic(file)
                header = (
                    np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
                )
                shapes[member.removesuffix(".npy")] = header(file)[0]
    maps = [name for name, shape in shapes.items() if len(shape) >= min(2, max(map(len, shapes.values())))]
    if part is None and len(maps) != 1:
        raise ValueError(
            f"{path} holds the arrays {', '.join(shapes) or '(none)'}; choose one with --hdu or --mask-hdu (hdu=)."
        )
    name = maps[0] if part is None else _choose(list(shapes), part, path, {})
    _check_size(shapes[name], path)
    check_memory(f"Reading {path}", 8.0 * math.prod(shapes[name]), "store it as .npy or FITS, and use --patch")
    with reading(path), np.load(path, allow_pickle=False) as arrays:
        return _in_memory(path, arrays[name])


def _in_memory(path: Path, array: np.ndarray) -> Image:
    array = array.squeeze()
    return Image(path, array.shape, array.__getitem__)


def kind_of(path: Path) -> str:
    """`"fits"`, `"npy"`, `"npz"` or `"text"`, judged by the first bytes."""
    with reading(path), _unpacked(path) as file:
        start = file.read(9)
    marks = {b"SIMPLE": "fits", b"\x93NUMPY": "npy", b"PK": "npz"}
    by_name = "fits" if ".fit" in path.name.lower() and not start.isascii() else "text"
    return next((kind for mark, kind in marks.items() if start.startswith(mark)), by_name)


@contextlib.contextmanager
def open_image(path: PathLike, part: Part = None) -> Iterator[Image]:
    """`part` is a FITS extension's number or name, or the name of an array in an `.npz` file."""
    path = check_input(path)
    kind = kind_of(path)
    with contextlib.ExitStack() as stack:
        if kind == "fits":
            image = _open_fits(path, part, stack)
        elif kind == "npz":
            image = _open_npz(path, part)
        elif kind == "npy":
            with reading(path):
                image = _in_memory(path, np.load(path, mmap_mode="r", allow_pickle=False))
        else:
            table = read_table(path)
            if table.labels:
                raise ValueError(f"column {min(table.labels)} of {path} holds text; a map is a table of numbers alone.")
            if table.values.shape[1] <= 4 and len(table.values) > 4 * table.values.shape[1] > 4:
                raise ValueError(
                    f"{path} is a list in {table.values.shape[1]} columns, not rows of pixels; for a series use "
                    "jaxspec psd."
                )
            image = _in_memory(path, table.values)
        _check_size(image.shape, path)
        yield image


def note_other_images(image: Image) -> None:
    if image.others:
        note(f"{image.path.name} holds {len(image.others) + 1} images; the first is read. Choose with --hdu (hdu=).")
