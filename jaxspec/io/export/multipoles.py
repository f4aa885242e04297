"""A result as CMB likelihoods want it: D_ell in uK^2, with windows at whole multipoles from 2."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxspec.fields.spectrum import cmb_spectrum
from jaxspec.inference.response import response_of
from jaxspec.inference.result import Result, by_name
from jaxspec.intake.units import kelvin_per
from jaxspec.runtime.notes import note, option

_MICROKELVIN = 1e-6
_FAINTEST_CMB = 1e-3  # a map in uK has at least this fraction of the CMB's power in some bin, and one in mK has not
_LARGEST_MULTIPOLE = 1e5  # windows are written at every multipole, so files would be huge beyond this


class Multipoles(NamedTuple):
    names: list[str]
    centres: np.ndarray
    power: np.ndarray  # [spectrum, bin]
    covariance: np.ndarray
    ell: np.ndarray
    windows: np.ndarray  # [spectrum, bin, spectrum, ell], from D_ell to `power`
    fiducial: np.ndarray  # [spectrum, ell], in the form that `windows` takes


def check_is_map(ndim: int, what: str) -> None:
    if ndim != 2:
        raise ValueError(f"{what} holds the spectra of 2-D maps; write this result as .ecsv or .fits.")


def check_is_cmb(top: float, spacing_unit: str, is_on_earth: bool, units: Sequence[str], what: str) -> None:
    """Refuse maps in these `units`, whose wavenumbers reach the `top`, if they cannot be those of the CMB."""
    if spacing_unit not in ("", "rad") or is_on_earth or not 10 < top < _LARGEST_MULTIPOLE:
        raise ValueError(f"{what} needs multipoles up to {_LARGEST_MULTIPOLE:g}; give the pixel size as an angle.")
    for unit in units:
        if unit and kelvin_per(unit) is None:
            raise ValueError(f"CMB likelihoods need a temperature, but the map is in {unit}; convert it to uK first.")


def highest_wavenumber(result: Result, what: str) -> float:
    """The highest that a result responds to, if it is one that `what` can hold."""
    check_is_map(len(result.settings.get("shape", ())), what)
    if np.ndim(next(iter(by_name(result.power).values()))) > 1:
        raise ValueError(f"{what} holds isotropic spectra, without sectors; write this result as .ecsv or .fits.")
    return float(np.ceil(response_of(result).k[-1] if result.estimator is None else result.estimator.grid.k.max()) + 1)


def _to_microkelvin(result: Result) -> float:
    if not (unit := result.unit):
        name, power = next(iter(by_name(result.power).items()))
        cmb = cmb_spectrum(name or "TT")(np.asarray(result.k))
        if np.max(np.abs(power) / cmb) < _FAINTEST_CMB:
            remedy = option("js.Map(pixels, grid, 'K', 'rad')", "--unit K")
            raise ValueError(f"the map does not give its unit, and is too faint to be in uK; name it, as in {remedy}.")
        note("the map does not give its unit, and is taken to be in uK.")
    return (kelvin_per(unit) or _MICROKELVIN) / _MICROKELVIN


def in_multipoles(result: Result, lmax: int | None, what: str) -> Multipoles:
    """Above `lmax`, the spectrum is taken to go on from its last value with the shape of the fiducial."""
    top = highest_wavenumber(result, what)
    maps = result.autos or [result]
    check_is_cmb(top, result.spacing_unit, "geographic" in result.settings, [own.unit for own in maps], what)
    if lmax is not None and lmax < result.edges[-1]:
        raise ValueError(f"lmax = {lmax} lies below the last bin edge, {result.edges[-1]:g}; raise it.")
    response = response_of(result, np.arange(2.0, top))
    last = len(response.k) - 1 if lmax is None else min(lmax - 2, len(response.k) - 1)
    known = np.isfinite(response.fiducial[:, last, None]) & (response.fiducial[:, last, None] != 0)
    tail = np.where(known, response.fiducial[:, last:], 1) / np.where(known, response.fiducial[:, last, None], 1)
    windows = response.windows[..., : last + 1].copy()
    ell = response.k[: last + 1]
    windows[..., last] = np.sum(response.windows[..., last:] * tail, -1)

    scale = np.prod([_to_microkelvin(own) for own in maps]) ** (2 / len(maps))
    spectra = by_name(result.power)
    centres = np.asarray(result.k)
    factor = centres * (centres + 1) / (2 * np.pi)
    each = np.tile(scale * factor, len(spectra))
    return Multipoles(
        names=[name or "TT" for name in spectra],
        centres=centres,
        power=np.array(list(spectra.values())) * scale * factor,
        covariance=np.asarray(result.covariance) * np.outer(each, each),
        ell=ell.astype(int),
        windows=windows * factor[:, None, None] / (ell * (ell + 1) / (2 * np.pi)),
        fiducial=scale * np.nan_to_num(response.fiducial[:, : last + 1], posinf=0) * ell * (ell + 1) / (2 * np.pi),
    )
