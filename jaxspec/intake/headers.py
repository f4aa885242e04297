"""What a FITS header declares about its image, whether that is in a file or in memory."""

import contextlib
import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxspec.geometry.flat.grid import Grid
from jaxspec.intake.labelled import Coordinate, Declared, Labelled, StatedGrid
from jaxspec.intake.lazy import transposed
from jaxspec.intake.wcs import Geometry, linear_spacing, parse_wcs, stated_spacing, whole
from jaxspec.runtime.arrays import as_float, unit_of

if TYPE_CHECKING:
    from astropy.io.fits import Header
    from astropy.wcs import WCS

STOKES_CODES = {1: "T", 2: "Q", 3: "U", 4: "V"}
_CONVENTION_CARDS = ("POLCCONV", "POL_CONV", "POLCONV")
_CONVENTIONS = {"iau": "iau", "cosmo": "cosmo", "healpix": "cosmo"}


def is_true(value: object) -> bool:
    return str(value).strip().upper() in ("T", "TRUE", "1")


def stated_anywhere(headers: Sequence["Header"], keywords: Sequence[str]) -> str:
    """The first of these cards in any of the headers. Writers put the convention in only one of them."""
    return next((text for header in headers for key in keywords if (text := str(header.get(key) or "").strip())), "")


def stated_convention(headers: Sequence["Header"]) -> str:
    return _CONVENTIONS.get(stated_anywhere(headers, _CONVENTION_CARDS).lower(), "")


def stokes_axis(header: "Header", shape: tuple[int, ...]) -> str:
    """The letters along a STOKES axis. It may have length 1, or lie beyond the array's axes."""
    for axis in range(1, 6):
        if str(header.get(f"CTYPE{axis}", "")).strip().upper().startswith("STOKES"):
            length = shape[-axis] if axis <= len(shape) else 1
            step = header.get(f"CD{axis}_{axis}") or header.get(f"CDELT{axis}") or 1
            codes = header.get(f"CRVAL{axis}", 1) + (np.arange(1, length + 1) - header.get(f"CRPIX{axis}", 1)) * step
            # CRVAL = 0 with CRPIX = 1 is a careless way to count from I.
            return "".join(STOKES_CODES.get(round(code + (codes[0] == 0)), "?") for code in codes)
    return ""


def _beam(header: "Header") -> tuple[float, float] | None:
    major = header.get("BMAJ")
    minor = header.get("BMIN") or major
    is_given = isinstance(major, int | float) and isinstance(minor, int | float) and min(major, minor) > 0
    return (math.radians(major), math.radians(minor)) if is_given else None


class Description(NamedTuple):
    """An image without its axes of length 1, and with the celestial ones last."""

    header: "Header"
    name: str
    wcs: "WCS | None"
    order: list[int]  # the stored axes that are kept
    shape: tuple[int, ...]
    unit: str
    stokes: str  # the letter of each plane, if an axis names them
    declared: Declared

    def linear(self) -> tuple[list[float], str] | None:
        """The pixel size and its unit, for an image that is not on the sky."""
        axes = [self.header["NAXIS"] - 1 - axis for axis in self.order[-2:]]
        by_wcs = self.wcs and linear_spacing(self.wcs, axes, self.name)
        return by_wcs or stated_spacing(self.header, self.shape, self.name)


def describe(header: "Header", stored: tuple[int, ...], name: str, others: Sequence["Header"] = ()) -> Description:
    """For an image of the `stored` shape. `others` are the other headers of its file."""
    wcs = parse_wcs(header, stored, name)
    ndim = len(stored)
    # FITS numbers its axes from the array's last.
    kept = [axis for axis in range(ndim) if stored[axis] > 1]
    sky = []
    if wcs is not None and wcs.has_celestial:
        sky = sorted(ndim - 1 - axis for axis in (wcs.wcs.lng, wcs.wcs.lat))
    sky = sky if set(sky) <= set(kept) else []
    order = [axis for axis in kept if axis not in sky] + sky
    shape = tuple(stored[axis] for axis in order)
    geometry = None
    if sky and wcs is not None:
        with warnings.catch_warnings(action="ignore"):
            geometry = Geometry.of(wcs.sub([ndim - axis for axis in reversed(sky)]))
    headers = [header, *others]
    declared = Declared(
        geometry, stated_convention(headers), is_true(stated_anywhere(headers, ("FLATPOL",))), _beam(header)
    )
    stokes = stokes_axis(header, stored)
    stokes = stokes if len(shape) > 2 and len(stokes) == math.prod(shape[:-2]) else ""
    header = header.copy()
    header["NAXIS"] = ndim
    return Description(header, name, wcs, order, shape, stated_anywhere([header], ("BUNIT", "UNITS")), stokes, declared)


def stokes_axes(stokes: str, ndim: int) -> tuple[tuple[str, Coordinate | None], ...]:
    """The names and the coordinates of a cube's axes, if its planes are Q, U and their kin; else none."""
    if ndim != 3 or not {"Q", "U"} <= set(stokes):
        return ()
    return ("stokes", Coordinate("stokes", np.array(list(stokes)))), ("y", None), ("x", None)


def label_with_header(data: Any) -> Labelled:
    """An HDU, or an array with a `wcs`, such as pixell's maps and astropy's CCDData."""
    from astropy.io import fits

    is_hdu = hasattr(data, "is_image")
    if is_hdu and not (data.is_image and data.data is not None):
        raise ValueError("this HDU holds no image; pass the extension that does, or read the file with js.read_map.")
    header = fits.Header()
    with warnings.catch_warnings(action="ignore"):
        header.update(getattr(data, "header", {}))
        if not is_hdu:
            header.update(data.wcs.to_header(relax=True))
    values = data.data if is_hdu else data
    values = np.asarray(values) if isinstance(values, np.ndarray) else as_float(values)
    image = describe(header, values.shape, "the map")
    declared = image.declared
    if type(data).__module__.startswith("pixell"):
        declared = declared._replace(usual="cosmo")
    stated = None
    with contextlib.suppress(ValueError):  # the spacing may be given instead
        if declared.geometry is not None:
            curvature = declared.geometry.curvature(whole(image.shape))
            stated = StatedGrid(curvature.grid, "rad", False, curvature)
        elif is_hdu and (linear := image.linear()):
            stated = StatedGrid(Grid(image.shape[-2:], np.resize(linear[0], 2)), linear[1], False)
    dims, coordinates = zip(*axes, strict=True) if (axes := stokes_axes(image.stokes, len(image.shape))) else ((), ())
    unit = unit_of(data) or image.unit
    return Labelled(transposed(values, image.order), dims, coordinates, unit, stated=stated, declared=declared)
