"""Skies on the sphere, made with healpy and pixell, so that they share no code with the package."""

import healpy as hp
import numpy as np
from pixell import curvedsky, enmap

import jaxspec as js


def table(values):
    return js.Spectrum(np.arange(len(values)), values, beyond="constant")


def spectra(lmax, knee=6.0):
    """Steep ones, as a dict of arrays from l = 0."""
    ell = np.arange(lmax + 1)
    tt = (ell > 1) / (1 + (ell / knee) ** 2) ** 1.5
    ee = 0.1 * (ell > 1) / (1 + (ell / knee / 2) ** 2)
    return {"TT": tt, "EE": ee, "BB": 0.02 * ee, "TE": 0.4 * np.sqrt(tt * ee)}


def tables(arrays):
    return {name: table(values) for name, values in arrays.items()}


def coefficients(rng, arrays):
    """Those of T, E and B."""
    ell, m = hp.Alm.getlm(len(arrays["TT"]) - 1)
    white = rng.normal(size=(3, len(ell))) + 1j * (m > 0) * rng.normal(size=(3, len(ell)))
    white /= np.sqrt(1 + (m > 0))
    tt, ee, bb, te = (arrays[name][ell] for name in ("TT", "EE", "BB", "TE"))
    shared = te / np.sqrt(np.maximum(tt, 1e-300))
    return np.array([tt**0.5 * white[0], shared * white[0] + np.sqrt(ee - shared**2) * white[1], bb**0.5 * white[2]])


def healpix_sky(rng, nside, arrays):
    return hp.alm2map(coefficients(rng, arrays), nside)


def car_sky(rng, shape, wcs, arrays):
    return curvedsky.alm2map(coefficients(rng, arrays), enmap.zeros((3, *shape), wcs), spin=[0, 2])


def galactic_mask(nside, holes=6, seed=0):
    rng = np.random.default_rng(seed)
    mask = np.abs(hp.pix2vec(nside, np.arange(12 * nside**2))[2]) > 0.3
    for centre in rng.normal(size=(holes, 3)):
        mask[hp.query_disc(nside, centre, 2 * hp.nside2resol(nside))] = False
    return mask


def harmonics(nside, lmax):
    """The multipole of each real, orthonormal harmonic, and its coefficients."""
    ell, m = hp.Alm.getlm(lmax)
    units = np.eye(len(ell)) / np.sqrt(1 + (m > 0))
    return np.r_[ell, ell[m > 0]], np.r_[units + 0j, 1j * units[m > 0]]
