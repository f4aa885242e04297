"""From the sky's conventions for Q and U to those of the estimator, which are in the array's axes."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.ndimage

from jaxspec.fields.grid import Grid, wavenumbers
from jaxspec.io.formats.image import Image
from jaxspec.io.formats.wcs import Box, whole
from jaxspec.runtime.notes import note, option

_STATED = {"iau": "iau", "cosmo": "cosmo", "healpix": "cosmo"}
_OTHER_SIGN = {"iau": "cosmo", "cosmo": "iau", "array": "iau"}
_LARGEST_SIDE = 1024  # pixels; a part of this size is enough to tell the sign of U
_RINGS = 12  # in each of which the difference between E and B is averaged
# The data decide the sign of U if one sign gives a chi-square that is larger by this many standard deviations.
_SIGNIFICANCE = 5.0
_DOMINANCE = 3.0  # it must also be this many times the other sign's


class Frame:
    """How the array lies on the sky. A mirrored sky is flipped, so that B keeps its sign."""

    def __init__(self, image: Image | None, convention: str, box: Box | None = None) -> None:
        self.convention = convention
        self.mirrored = False
        north = np.full((1, 1), np.pi / 2)
        if convention != "array" and image is not None and image.geometry is not None:
            box = box or whole(image.shape)
            self.mirrored = image.geometry.is_mirrored(box)
            if not image.flat_polarization:
                north = image.geometry.north(box)
        if self.mirrored:
            north = np.pi - north[:, ::-1]
        self.cos = np.cos(2 * north)
        self.sin = np.sin(2 * north)

    def flipped(self, pixels: np.ndarray) -> np.ndarray:
        return pixels[..., ::-1] if self.mirrored else pixels

    def stokes(self, maps: np.ndarray) -> np.ndarray:
        """Maps [..., component, y, x] that end in Q and U, in the convention of `PolarizedEstimator`."""
        if self.convention == "array":
            return maps
        maps = self.flipped(maps)
        # IAU angles run from north through east, and the estimator's from +x towards -y.
        q = maps[..., -2, :, :]
        u = maps[..., -1, :, :] * (1 if self.convention == "iau" else -1)
        turned = np.stack([q * self.cos - u * self.sin, -q * self.sin - u * self.cos], -3)
        return np.concatenate([maps[..., :-2, :, :], turned], -3)

    def variances(self, variances: np.ndarray) -> np.ndarray:
        """Those of the turned maps, from those [component, y, x] of the stored ones."""
        if self.convention == "array":
            return variances
        *others, q, u = self.flipped(variances)
        return np.stack([*others, q + (u - q) * self.sin**2, u + (q - u) * self.sin**2])


def isotropy_score(q: np.ndarray, u: np.ndarray, usable: np.ndarray, spacing: Sequence[float]) -> float:
    """A chi-square, with two degrees of freedom a ring, for a difference between E and B that is the same all round.

    Each mode gives z = (|E|^2 - |B|^2 + 2i Re E conj(B)) / (|E|^2 + |B|^2). With the wrong sign of U, z turns as
    exp(8i phi) around a ring, and averages to nothing.
    """
    grid = Grid(q.shape, spacing)
    depth = scipy.ndimage.distance_transform_edt(np.pad(usable, 1))[1:-1, 1:-1]
    window = np.sin(np.pi / 2 * np.minimum(depth / max(min(q.shape) / 8, 1), 1)) ** 2
    q, u = (scipy.fft.rfft2(np.where(usable, plane - plane[usable].mean(), 0) * window) for plane in (q, u))
    ky, kx = wavenumbers(grid.shape, grid.spacing)
    turn = 2 * np.arctan2(ky, kx)
    e = q * np.cos(turn) - u * np.sin(turn)
    b = q * np.sin(turn) + u * np.cos(turn)
    z = (abs(e) ** 2 - abs(b) ** 2 + 2j * (e * b.conj()).real) / np.maximum(abs(e) ** 2 + abs(b) ** 2, 1e-300)
    edges = np.linspace(min(2 * grid.fundamental, grid.nyquist / 2), grid.nyquist, _RINGS + 1)
    independent = np.sum(window**2) ** 2 / np.sum(window**4) / window.size
    rings = [z[np.digitize(grid.k, edges) == ring + 1] for ring in range(_RINGS)]
    return float(sum(2 * independent * abs(ring.sum()) ** 2 / np.sum(abs(ring) ** 2) for ring in rings if ring.any()))


def _told_by_data(
    image: Image, maps: np.ndarray, usable: np.ndarray, grid: Grid, default: str, box: Box | None
) -> str | None:
    centre = [int(np.mean(places)) for places in np.nonzero(usable)]
    part = tuple(slice(max(middle - _LARGEST_SIDE // 2, 0), middle + _LARGEST_SIDE // 2) for middle in centre)
    scores = {}
    for convention in (default, _OTHER_SIGN[default]):
        frame = Frame(image, convention, box)
        q, u = (frame.flipped(frame.flipped(plane)[part]) for plane in frame.stokes(maps)[-2:])
        scores[convention] = (
            isotropy_score(q, u, frame.flipped(usable[part]), grid.spacing) if usable[part].any() else 0
        )
    (_, worse), (best, better) = sorted(scores.items(), key=lambda entry: entry[1])
    is_clear = better - worse > _SIGNIFICANCE * np.sqrt(8 * _RINGS) and better > _DOMINANCE * worse
    return best if is_clear else None


def stated_convention(images: Sequence[Image]) -> str | None:
    """That of the last image that states one. U comes last, and it alone depends on the convention."""
    return next((_STATED[image.convention] for image in reversed(images) if image.convention in _STATED), None)


def choose_convention(
    image: Image,
    given: str | None,
    stated: str | None,
    maps: np.ndarray,
    usable: np.ndarray,
    grid: Grid,
    box: Box | None = None,
) -> str:
    """The convention of maps [component, y, x], which is always announced."""
    if given:
        convention = given
        reason = "as asked"
        if stated and stated != given:
            reason += f", although the header says {stated.upper()}"
    elif stated:
        convention = stated
        reason = "as the header says"
    else:
        default = "iau" if image.geometry else "array"
        told = _told_by_data(image, maps, usable, grid, default, box) if usable.any() else None
        convention = told or default
        reason = "as no file says, and the data cannot tell the sign of U"
        if told:
            reason = "as no file says, and only that sign of U makes the field isotropic"
        reason += option("; negate U first if that is wrong", "; --convention changes it")
    axes = " They refer to the array's axes (FLATPOL)." if image.flat_polarization else ""
    note(f"Q and U are taken in the {convention.upper()} convention, {reason}.{axes}")
    return convention
