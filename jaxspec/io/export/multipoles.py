"""A result as CMB likelihoods want it: D_ell in uK^2, with windows at whole multipoles from 2."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxspec.fields.spectrum import cmb_spectrum
from jaxspec.intake.units import kelvin_per
from jaxspec.results.record import Bandpowers, measured_grid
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


def highest_wavenumber(record: Bandpowers, what: str) -> float:
    """The highest that a result responds to, if it is one that `what` can hold."""
    check_is_map(record.ndim, what)
    if record.power.shape[1] > len(record.k):
        raise ValueError(f"{what} holds isotropic spectra, without sectors; write this result as .ecsv or .fits.")
    grid = measured_grid(record.settings)
    return float(record.response_to_the_maps.k[-1] if grid is None else grid.k.max())


def _to_microkelvin(record: Bandpowers, number: int) -> float:
    """For one of the maps."""
    if not (unit := record.units[number]):
        label = record.labels.span(number).start
        cmb = cmb_spectrum(2 * record.labels.letters[label])(record.k)
        if np.max(np.abs(record.autos[label]) / cmb) < _FAINTEST_CMB:
            remedy = option("js.Map(pixels, grid, 'K', 'rad')", "--unit K")
            raise ValueError(f"the map does not give its unit, and is too faint to be in uK; name it, as in {remedy}.")
        note("the map does not give its unit, and is taken to be in uK.")
    return (kelvin_per(unit) or _MICROKELVIN) / _MICROKELVIN


def in_multipoles(record: Bandpowers, lmax: int | None, what: str) -> Multipoles:
    """Above `lmax`, the spectrum is taken to go on from its last value with the shape of the fiducial."""
    top = np.ceil(highest_wavenumber(record, what)) + 1
    check_is_cmb(top, record.spacing_unit, "geographic" in record.settings, record.units, what)
    if lmax is not None and lmax < record.edges[-1]:
        raise ValueError(f"lmax = {lmax} lies below the last bin edge, {record.edges[-1]:g}; raise it.")
    response = record.response(np.arange(2.0, top))
    last = len(response.k) - 1 if lmax is None else min(lmax - 2, len(response.k) - 1)
    known = np.isfinite(response.fiducial[:, last, None]) & (response.fiducial[:, last, None] != 0)
    tail = np.where(known, response.fiducial[:, last:], 1) / np.where(known, response.fiducial[:, last, None], 1)
    whole = np.asarray(response.dense())
    windows = whole[..., : last + 1].copy()
    windows[..., last] = np.sum(whole[..., last:] * tail, -1)
    ell = response.k[: last + 1]

    maps = len(record.units)
    scale = np.prod([_to_microkelvin(record, number) for number in range(maps)]) ** (2 / maps)
    factor = record.k * (record.k + 1) / (2 * np.pi)
    each = np.tile(scale * factor, len(record.power))
    return Multipoles(
        names=list(map(str, record.labels.keys)),
        centres=record.k,
        power=record.power * scale * factor,
        covariance=record.covariance * np.outer(each, each),
        ell=ell.astype(int),
        windows=windows * factor[:, None, None] / (ell * (ell + 1) / (2 * np.pi)),
        fiducial=scale * np.nan_to_num(response.fiducial[:, : last + 1], posinf=0) * ell * (ell + 1) / (2 * np.pi),
    )
