"""From the sky's conventions for Q and U to those of the estimator, which are in the array's axes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.fft
import scipy.ndimage

from jaxspec.fields.masks import independent_fraction
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.flat.harmonics import rotated
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.geometry.sphere.grids import Cylindrical, SphereGrid
from jaxspec.intake.labelled import Declared
from jaxspec.intake.wcs import Box, whole
from jaxspec.runtime.arrays import check_choice
from jaxspec.runtime.notes import note, option

Convention: TypeAlias = Literal["iau", "cosmo", "array"]

_OTHER_SIGN = {"iau": "cosmo", "cosmo": "iau", "array": "iau"}
_LARGEST_SIDE = 1024  # pixels; a part of this size is enough to tell the sign of U
_LARGEST_ANGLE = 0.7  # radians; on the sphere, a wider part would be too far from flat
_RINGS = 12  # in each of which the difference between E and B is averaged
# The data decide the sign of U if one sign gives a chi-square that is larger by this many standard deviations.
_SIGNIFICANCE = 5.0
_DOMINANCE = 3.0  # it must also be this many times the other sign's
_DOUBT = 3.0  # if the data lean this far towards the unusual sign, but do not decide, the user must


def has_convention(declared: Declared) -> bool:
    """Whether a map's Q and U refer to the sky. Those of a bare array refer to its own axes."""
    return declared.geometry is not None or bool(declared.convention or declared.healpix)


def is_mirrored(declared: Declared, convention: str | None, box: Box) -> bool:
    return convention != "array" and declared.geometry is not None and declared.geometry.is_mirrored(box)


def are_mirrored(flags: Iterable[bool]) -> bool:
    """From `is_mirrored` of each polarised map among several. They are flipped, and the scalar ones must follow."""
    distinct = set(flags)
    if len(distinct) > 1:
        remedy = option("convention", "--convention")
        raise ValueError(f"some Q and U refer to the array's axes, and others to a mirrored sky; give one {remedy}.")
    return any(distinct)


def note_mirrored() -> None:
    hole = option("", " in --hole and")
    note(f"the map shows the sky mirrored, and is flipped with its mask; x{hole} in notes counts from its right.")


class Frame:
    """How a box of the array lies on the sky. A mirrored sky is flipped, so that B keeps its sign."""

    def __init__(self, declared: Declared, convention: str, box: Box, *, mirrored: bool | None = None) -> None:
        """A scalar map has the convention `"array"`, and is `mirrored` if it goes with Q and U that are."""
        self.convention = convention
        self.mirrored = is_mirrored(declared, convention, box) if mirrored is None else mirrored
        north = np.full((1, 1), np.pi / 2)
        if convention != "array" and declared.geometry is not None and not declared.is_flat:
            north = declared.geometry.north(box)
        if self.mirrored:
            north = np.pi - north[:, ::-1]
        self.cos = np.cos(2 * north)
        self.sin = np.sin(2 * north)

    def flipped(self, pixels: np.ndarray) -> np.ndarray:
        return pixels[..., ::-1] if self.mirrored else pixels

    def turned(self, maps: np.ndarray) -> np.ndarray:
        """Maps [..., component, y, x] that end in Q and U, in the convention of `PolarizedEstimator`."""
        maps = self.flipped(maps)
        if self.convention == "array":
            return maps
        # IAU angles run from north through east, and the estimator's from +x towards -y.
        q = maps[..., -2, :, :]
        u = maps[..., -1, :, :] * (1 if self.convention == "iau" else -1)
        turned = np.stack([q * self.cos - u * self.sin, -q * self.sin - u * self.cos], -3)
        return np.concatenate([maps[..., :-2, :, :], turned], -3)

    def noise(self, parts: Mapping[str, Any]) -> dict[str, Any]:
        """The noise of the turned maps, from the variances and the spectra that `noise_parts` gives."""
        parts = {key: self.flipped(np.asarray(part)) if np.ndim(part) > 1 else part for key, part in parts.items()}
        q, u = (np.asarray(parts.get(key, 0.0)) for key in "QU")
        if self.convention == "array" or np.array_equal(q, u):
            return parts
        share = self.sin**2 if self.sin.size > 1 else self.sin.item() ** 2
        return parts | {"Q": q + (u - q) * share, "U": u + (q - u) * share}

    def templates(self, templates: np.ndarray) -> np.ndarray:
        """From [template, component or 1, y, x]. One plane that serves every component is only flipped."""
        return self.turned(templates) if templates.shape[1] > 1 else self.flipped(templates)


class SphereFrame(Frame):
    """On the sphere Q and U stay with the meridians, and take COSMO's sign."""

    def __init__(self, grid: SphereGrid, convention: str) -> None:
        self.convention = convention
        self.mirrored = False
        self.signs = {"cosmo": (1, 1), "iau": (1, -1)}.get(convention)
        if convention == "array" and isinstance(grid, Cylindrical):  # its y axis points north or south
            self.signs = -1, int(np.sign(grid.step * np.diff(grid.latitudes)[0]))
        self.ndim = grid.ndim

    def turned(self, maps: np.ndarray) -> np.ndarray:
        count = maps.shape[-1 - self.ndim] if maps.ndim > self.ndim else 1
        if count == 1 or self.signs == (1, 1):
            return maps
        if self.signs is None:
            raise ValueError("a HEALPix map has no axes of its own; give the convention iau or cosmo.")
        return maps * np.array([1, *self.signs], maps.dtype)[-count:].reshape(-1, *(1,) * self.ndim)

    def noise(self, parts: Mapping[str, Any]) -> dict[str, Any]:
        return dict(parts)


def frame_on(grid: AnyGrid, declared: Declared, convention: str, box: Box) -> Frame:
    return SphereFrame(grid, convention) if isinstance(grid, SphereGrid) else Frame(declared, convention, box)


def isotropy_score(maps: np.ndarray, usable: np.ndarray, spacing: Sequence[float]) -> float:
    """A chi-square for a difference between E and B, and a correlation with T, that are the same all round.

    Each mode gives |E|^2 - |B|^2 + 2i Re E conj(B), and Re T conj(E) + i Re T conj(B), over its power. With the wrong
    sign of U these turn as exp(8i phi) and exp(4i phi) around a ring, and average to nothing. Each has two degrees of
    freedom a ring.
    """
    grid = Grid(usable.shape, spacing)
    depth = scipy.ndimage.distance_transform_edt(np.pad(usable, 1))[1:-1, 1:-1]
    window = np.sin(np.pi / 2 * np.minimum(depth / max(min(usable.shape) / 8, 1), 1)) ** 2
    modes = scipy.fft.rfft2([np.where(usable, plane - plane[usable].mean(), 0) * window for plane in maps])
    *t, e, b = rotated(modes, grid.shape, np.array(grid.spacing))
    size = np.maximum(np.hypot(abs(e), abs(b)), 1e-150)
    patterns = [(abs(e) ** 2 - abs(b) ** 2 + 2j * (e * b.conj()).real) / size**2]
    patterns += [
        ((own * e.conj()).real + 1j * (own * b.conj()).real) / np.maximum(abs(own) * size, 1e-300) for own in t
    ]
    edges = np.linspace(min(2 * grid.fundamental, grid.nyquist / 2), grid.nyquist, _RINGS + 1)
    independent = independent_fraction(window)
    index = np.digitize(grid.k, edges)
    rings = [z[index == ring + 1] for z in patterns for ring in range(_RINGS)]
    return float(sum(2 * independent * abs(ring.sum()) ** 2 / np.sum(abs(ring) ** 2) for ring in rings if ring.any()))


def _told_by_data(
    declared: Declared, maps: np.ndarray, usable: np.ndarray, grid: AnyGrid, usual: str, box: Box
) -> str | None:
    spacing = grid.spacing
    reach = _LARGEST_SIDE // 2
    centre = [int(np.average(np.arange(size), weights=usable.sum(1 - axis))) for axis, size in enumerate(usable.shape)]
    if isinstance(grid, Cylindrical):  # the part must be nearly flat, and lie on the data
        reach = min(reach, math.ceil(_LARGEST_ANGLE / 2 / spacing[0]))
        centre[1] = int(np.argmax(scipy.ndimage.uniform_filter1d(usable.sum(0) * 1.0, 2 * reach, mode="constant")))
        centre[0] = int(np.median(np.flatnonzero(usable[:, max(centre[1] - reach, 0) : centre[1] + reach].any(1))))
        spacing = abs(np.gradient(grid.theta)[centre[0]]), abs(grid.step) * max(np.sin(grid.theta[centre[0]]), 0.1)
    part = [slice(max(at - reach, 0), min(at + reach, size)) for at, size in zip(centre, usable.shape, strict=True)]
    rows, columns = (
        slice(own.start + outer.start, own.stop + outer.start) for own, outer in zip(part, box, strict=True)
    )
    seen = usable[part[0], part[1]]
    scores = {}
    for convention in (usual, _OTHER_SIGN[usual]):
        frame = Frame(declared, convention, (rows, columns))
        turned = frame.turned(maps[:, part[0], part[1]])
        scores[convention] = isotropy_score(turned, frame.flipped(seen), spacing) if seen.any() else 0
    (_, worse), (best, better) = sorted(scores.items(), key=lambda entry: entry[1])
    lead = (better - worse) / np.sqrt(8 * _RINGS * (len(maps) - 1))
    if lead > _SIGNIFICANCE and better > _DOMINANCE * worse:
        return best
    if best != usual and lead > _DOUBT and better > _DOMINANCE * worse:
        remedy = option(f'convention="{best}" or "{usual}"', f"--convention {best} or {usual}")
        raise ValueError(
            f"nothing states the convention of Q and U, and the data lean towards {best.upper()} and not the usual "
            f"{usual.upper()}; give {remedy}."
        )
    return None


def choose_convention(
    declared: Declared, given: str | None, maps: np.ndarray, usable: np.ndarray, grid: AnyGrid, box: Box | None = None
) -> str:
    """The convention of maps [component, y, x]. A note announces it, unless one source alone has stated it."""
    check_choice(given, "convention", (None, *_OTHER_SIGN))
    stated = declared.convention
    if given and stated and stated != given:
        note(
            f"Q and U are taken in the {given.upper()} convention, as asked, although the header says {stated.upper()}."
        )
    if given or stated:
        return given or stated
    if isinstance(grid, SphereGrid) and declared.geometry is None:
        return "cosmo"
    usual = declared.usual or ("iau" if declared.geometry else "array")
    told = _told_by_data(declared, maps, usable, grid, usual, box or whole(grid.shape)) if usable.any() else None
    if told == declared.usual or (declared.usual and not told):
        return usual
    reason = "only that sign of U makes the field isotropic" if told else "the data cannot tell the sign of U"
    convention = told or usual
    remedy = option("convention=", "--convention") + " changes it"
    if convention != "array":
        remedy += ". Give array for maps in the array's own axes, such as NaMaster's: their TE has the other sign"
    note(f"Q and U are taken in the {convention.upper()} convention, as no file says, and {reason}; {remedy}.")
    return convention
