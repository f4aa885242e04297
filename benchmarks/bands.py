"""Two bands of four splits each, with no model of their noise: the honesty of the errors, the speed and the memory.

It needs healpy, and runs NaMaster beside jaxspec where that is installed.
"""

import concurrent.futures
import functools
import itertools
import multiprocessing
import os
import warnings

import healpy as hp
import numpy as np
import scipy.stats

import jaxspec as js

SPLITS = 4
NOISES = ("white", "uneven 1/f", "striped")
SKIES = int(os.environ.get("SKIES", "100"))
PIXEL = 2 * js.ARCMIN  # a sphere is scaled so that its pixels stand for these


def foreground(k):
    return 4e-5 * (k.clip(100) / 3000) ** -2.4


class Survey:
    """The CMB and a foreground in T, seen in several bands through noise of 15 to 25 uK arcmin."""

    def __init__(self, grid, components, bands=2):
        self.grid, self.components = grid, components
        self.is_flat = isinstance(grid, js.Grid)
        self.scale = grid.spacing[0] / PIXEL
        self.names = [f"band{number}" for number in range(bands)]
        self.beams = [js.GaussianBeam(width * grid.spacing[0]) for width in np.linspace(1.1, 0.7, bands)]
        self.levels = np.linspace(15, 25, bands) / 2 * SPLITS**0.5
        self.colours = np.linspace(1, 2, bands)
        self.edges = np.round(np.arange(300, 3901, 450) / self.scale)
        random = np.random.default_rng(0)
        if self.is_flat:
            self.y, self.x = np.indices(grid.shape) / np.reshape(grid.shape, (2, 1, 1))
            self.mask = np.ones(grid.shape, bool)
            while self.mask.mean() > 0.98:
                y, x, radius = *random.uniform(size=2), random.uniform(2, 4) / grid.shape[0]
                self.mask &= np.hypot(self.y - y, self.x - x) > radius
        else:
            self.y, self.x = np.divide(hp.pix2ang(grid.nside, np.arange(grid.size)), [[np.pi], [2 * np.pi]])
            self.mask = np.abs(np.cos(np.pi * self.y)) > 0.35
            while self.mask.mean() > 0.637:
                self.mask[hp.query_disc(grid.nside, random.normal(size=3), random.uniform(2, 4) * grid.spacing[0])] = 0
        self.fields = {
            name: js.Field(mask=self.mask, components=components, splits=True, beam=beam)
            for name, beam in zip(self.names, self.beams, strict=True)
        }

    def spectrum(self, function):
        return lambda k: function(k * self.scale) * self.scale**2 * (k > 1)

    def model(self, k, cmb, dust):
        spectra = {}
        for (a, first), (b, second) in itertools.product(enumerate(self.names), repeat=2):
            for letters in itertools.product(self.components.replace("QU", "EB"), repeat=2):
                pair = tuple(
                    n + f".{x}" * (self.components != "T") for n, x in zip((first, second), letters, strict=True)
                )
                name = "".join(sorted(letters, key="TEB".index))
                power = cmb * self.spectrum(js.cmb_spectrum(name))(k) if name not in ("TB", "EB") else 0 * k
                power += dust * self.colours[a] * self.colours[b] * self.spectrum(foreground)(k) * (name == "TT")
                if pair[::-1] not in spectra:
                    spectra[pair] = power
        return spectra

    def _white(self, random):
        """The modes of white maps of T, E and B, with unit power."""
        along = self._wavenumbers[0]
        real, imag = random.normal(size=(2, len(self.components), *along.shape))
        modes = (real + 1j * imag) * np.where(along, 0.5**0.5, 1)  # the maps keep only half of those with kx or m = 0
        modes = np.broadcast_to(modes, (3, *along.shape))
        return modes * (2 * self.grid.size**0.5 / self.grid.spacing[0] if self.is_flat else 1)

    @functools.cached_property
    def _spectra(self):
        functions = [*map(js.cmb_spectrum, ("TT", "TE", "EE", "BB")), foreground]
        return [np.asarray(self.spectrum(function)(self._wavenumbers[1] + 0.0)) for function in functions]

    @functools.cached_property
    def _wavenumbers(self):
        """That along the rows, and the whole one, of each of those modes."""
        if not self.is_flat:
            return hp.Alm.getlm(self.grid.lmax)[::-1]
        ky, kx = (
            2 * np.pi * f(2 * size, self.grid.spacing[0])
            for f, size in zip((np.fft.fftfreq, np.fft.rfftfreq), self.grid.shape, strict=True)
        )
        return kx + 0 * ky[:, None], np.hypot(ky[:, None], kx)

    def _maps(self, modes):
        if not self.is_flat:
            modes = modes.real + 1j * modes.imag * (self._wavenumbers[0] > 0)
            return np.atleast_2d(hp.alm2map(modes[: len(self.components)].squeeze(), self.grid.nside))
        t, e, b = modes
        if self.components == "T":
            return np.fft.irfft2(t)[None, : self.grid.shape[0], : self.grid.shape[1]]
        angle = 2 * np.arctan2(np.fft.fftfreq(len(t))[:, None], np.fft.rfftfreq(2 * t.shape[1] - 2))
        stokes = [t, e * np.cos(angle) + b * np.sin(angle), b * np.cos(angle) - e * np.sin(angle)]
        return np.fft.irfft2(stokes)[:, : self.grid.shape[0], : self.grid.shape[1]]

    def _noise(self, random, kind):
        """That of one split, with unit variance in its white part."""
        pixels = random.normal(size=(len(self.components), *self.grid.shape))
        along, k = (own * self.scale for own in self._wavenumbers)
        if kind == "uneven 1/f":
            power = (np.maximum(k, 200) / np.reshape([1500, 600, 600], (3, *[1] * k.ndim))) ** -2.5
            pixels += self._maps(self._white(random) * np.sqrt(power * self.grid.pixel_volume))
            pixels *= np.exp(0.45 * np.cos(2 * np.pi * self.x + 1) + 0.6 * np.cos(3 * np.pi * self.y) - 0.25)
        elif kind == "striped":
            power = 30 * np.exp(-0.5 * (along / 90) ** 2) * (np.maximum(k, 200) / 1500) ** -1.0
            pixels += self._maps(self._white(random) * np.sqrt(power * self.grid.pixel_volume))
        if len(pixels) > 1:
            pixels[1:] *= 2**0.5
            pixels[2] = pixels[2] if kind == "white" else 0.5 * pixels[1] + 0.75**0.5 * pixels[2]
        return pixels

    def observe(self, seed, kind):
        random = np.random.default_rng([seed, NOISES.index(kind)])
        k = self._wavenumbers[1]
        tt, te, ee, bb, of_dust = self._spectra
        t, e, b = self._white(random)
        shared = te / np.sqrt(tt + 1e-300)
        cmb = np.array([np.sqrt(tt) * t, shared * t + np.sqrt((ee - shared**2).clip(0)) * e, np.sqrt(bb) * b])
        dust = self._white(random) * np.sqrt(of_dust) * np.reshape([1, 0, 0], (3, *[1] * k.ndim))
        beam_k = k if self.is_flat else np.sqrt(k * (k + 1.0))
        maps = {}
        for name, beam, level, colour in zip(self.names, self.beams, self.levels, self.colours, strict=True):
            sky = self._maps((cmb + colour * dust) * np.asarray(beam(beam_k)))
            splits = np.array([sky + level * self._noise(random, kind) for _ in range(SPLITS)], np.float32)
            maps[name] = splits[:, 0] if self.components == "T" else splits
        return maps

    def measure(self, maps, **options):
        return js.estimate_joint(maps, self.grid, self.fields, self.edges, **options)


def one_sky(task):
    """The chi-square for each degree of freedom, the fitted parameters with their errors, and the null tests' chances."""
    grid, components, kind, seed = task
    survey = Survey(grid, components)
    maps = survey.observe(seed, kind)
    with warnings.catch_warnings(record=True, action="always") as notes:
        result = survey.measure(maps, method="pseudo")
    with warnings.catch_warnings(action="ignore"):
        fit = js.fit(result, survey.model, {"cmb": 1.0, "dust": 1.0})
    truth = survey.model(result.estimator.grid.k if not survey.is_flat else np.zeros(1), 1.0, 1.0)
    expected = result.estimator.predict({pair: lambda k, pair=pair: survey.model(k, 1.0, 1.0)[pair] for pair in truth})
    misses = np.concatenate([result.power[pair] - expected[pair] for pair in result.power])
    pulls = [(fit.parameters[name] - 1) / fit.errors[name] for name in fit.parameters]
    own = [pair for pair in result.noise if pair[0].startswith("band0")]
    of_splits = [js.null_test(result, pair).pte for pair in own]
    clean = [pair for pair in own if "E" in pair[1] or "B" in pair[1]]  # the foreground differs between the bands
    of_bands = [js.null_test(result, pair, tuple(n.replace("band0", "band1") for n in pair)).pte for pair in clean]
    return misses @ np.linalg.solve(result.covariance, misses) / len(misses), pulls, of_splits, of_bands, len(notes)


def honesty_on(grid, components):
    with concurrent.futures.ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for kind in NOISES:
            tasks = [(grid, components, kind, seed) for seed in range(SKIES)]
            chi2, pulls, of_splits, of_bands, notes = map(np.array, zip(*pool.map(one_sky, tasks), strict=True))
            chances = [
                f"{own.mean():.2f} (KS {scipy.stats.kstest(own.ravel(), 'uniform').pvalue:.2f})"
                for own in (of_splits, of_bands)
                if own.size
            ]
            print(
                f"{grid}, {kind}: chi2 / dof {chi2.mean():.2f}; scatter over errors {pulls.std(0).round(2)}, mean {pulls.mean(0).round(2)}; mean chances {chances}; notes {notes.mean():.2f}",
                flush=True,
            )


def with_namaster(survey, maps):
    """The same analysis, with one apodised window for all, and the covariance of the mean maps."""
    import pymaster

    grid = survey.grid
    window = pymaster.mask_apodization(survey.mask * 1.0, 4 * np.degrees(grid.spacing[0]), "C2")
    ends = np.unique([2, *survey.edges, grid.lmax + 1]).astype(int)
    bins = pymaster.NmtBin.from_edges(ends[:-1], ends[1:])
    parts = [(name, part) for name in survey.names for part in ((0,), (1, 2))]
    beams = dict(zip(survey.names, survey.beams, strict=True))
    fields = {
        (name, part): [
            pymaster.NmtField(window, own[list(part)], beam=beams[name](grid.k)) for own in maps[name].astype(float)
        ]
        for name, part in parts
    }
    workspaces, totals = {}, {}
    for a, b in itertools.combinations_with_replacement(parts, 2):
        workspaces[a, b] = pymaster.NmtWorkspace.from_fields(fields[a][0], fields[b][0], bins)
        coupled = np.array([[pymaster.compute_coupled_cell(x, y) for x in fields[a]] for y in fields[b]])
        is_crossed = ~np.eye(SPLITS, dtype=bool) | (a[0] != b[0])
        workspaces[a, b].decouple_cell(coupled[is_crossed].mean(0))
        totals[a, b] = coupled.mean((0, 1)) / np.mean(window**2)
        totals[b, a] = totals[a, b].reshape(len(a[1]), len(b[1]), -1).swapaxes(0, 1).reshape(totals[a, b].shape)
    by_spins = {}
    for (a, b), (c, d) in itertools.combinations_with_replacement(workspaces, 2):
        if (spins := tuple(own[1] for own in (a, b, c, d))) not in by_spins:
            by_spins[spins] = pymaster.NmtCovarianceWorkspace.from_fields(*(fields[own][0] for own in (a, b, c, d)))
        spectra = totals[a, c], totals[a, d], totals[b, c], totals[b, d]
        by_spins[spins].gaussian_covariance(*spectra, workspaces[a, b], workspaces[c, d])
    return 0


def speed():
    survey = Survey(js.Healpix(256), "TQU")
    for kind in NOISES:
        maps = survey.observe(0, kind)
        ours = seconds(functools.partial(survey.measure, maps))
        theirs = (
            seconds(functools.partial(with_namaster, survey, maps)) if importlib.util.find_spec("pymaster") else np.nan
        )
        print(
            f"Two bands of four splits at nside 256, {kind}: {ours:.1f} s; NaMaster {theirs:.1f} s, or {theirs / ours:.1f} times",
            flush=True,
        )
