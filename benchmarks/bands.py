"""Two bands of four splits each, with no model of their noise: the honesty of the errors, the speed and the memory.

It needs healpy, and runs NaMaster beside jaxspec where that is installed.
"""

import concurrent.futures
import functools
import importlib.util
import itertools
import multiprocessing
import os
import warnings

import healpy as hp
import numpy as np
import scipy.stats
from scene import peak_gib, run_parts, seconds

import jaxspec as js

SPLITS = 4
NOISES = ("white", "uneven 1/f", "striped")
SKIES = int(os.environ.get("SKIES", "200"))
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

    def white(self, random):
        """The modes of white maps of T, E and B, with unit power."""
        along = self.wavenumbers[0]
        real, imag = random.normal(size=(2, len(self.components), *along.shape))
        modes = (real + 1j * imag) * np.where(along, 0.5**0.5, 1)  # the maps keep only half of those with kx or m = 0
        modes = np.broadcast_to(modes, (3, *along.shape))
        return modes * (2 * self.grid.size**0.5 / self.grid.spacing[0] if self.is_flat else 1)

    @functools.cached_property
    def _spectra(self):
        functions = [*map(js.cmb_spectrum, ("TT", "TE", "EE", "BB")), foreground]
        return [np.asarray(self.spectrum(function)(self.wavenumbers[1] + 0.0)) for function in functions]

    @functools.cached_property
    def wavenumbers(self):
        """That along the rows, and the whole one, of each of those modes."""
        if not self.is_flat:
            return hp.Alm.getlm(self.grid.lmax)[::-1]
        ky, kx = (
            2 * np.pi * f(2 * size, self.grid.spacing[0])
            for f, size in zip((np.fft.fftfreq, np.fft.rfftfreq), self.grid.shape, strict=True)
        )
        return kx + 0 * ky[:, None], np.hypot(ky[:, None], kx)

    def maps_of(self, modes):
        if not self.is_flat:
            modes = modes.real + 1j * modes.imag * (self.wavenumbers[0] > 0)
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
        along, k = (own * self.scale for own in self.wavenumbers)
        if kind == "uneven 1/f":
            power = (np.maximum(k, 200) / np.reshape([1500, 600, 600], (3, *[1] * k.ndim))) ** -2.5
            pixels += self.maps_of(self.white(random) * np.sqrt(power * self.grid.pixel_volume))
            pixels *= np.exp(0.45 * np.cos(2 * np.pi * self.x + 1) + 0.6 * np.cos(3 * np.pi * self.y) - 0.25)
        elif kind == "striped":
            power = 30 * np.exp(-0.5 * (along / 90) ** 2) * (np.maximum(k, 200) / 1500) ** -1.0
            pixels += self.maps_of(self.white(random) * np.sqrt(power * self.grid.pixel_volume))
        if len(pixels) > 1:
            pixels[1:] *= 2**0.5
            pixels[2] = pixels[2] if kind == "white" else 0.5 * pixels[1] + 0.75**0.5 * pixels[2]
        return pixels

    def observe(self, seed, kind):
        random = np.random.default_rng([seed, NOISES.index(kind)])
        k = self.wavenumbers[1]
        tt, te, ee, bb, of_dust = self._spectra
        t, e, b = self.white(random)
        shared = te / np.sqrt(tt + 1e-300)
        cmb = np.array([np.sqrt(tt) * t, shared * t + np.sqrt((ee - shared**2).clip(0)) * e, np.sqrt(bb) * b])
        dust = self.white(random) * np.sqrt(of_dust) * np.reshape([1, 0, 0], (3, *[1] * k.ndim))
        beam_k = k if self.is_flat else np.sqrt(k * (k + 1.0))
        maps = {}
        for name, beam, level, colour in zip(self.names, self.beams, self.levels, self.colours, strict=True):
            sky = self.maps_of((cmb + colour * dust) * np.asarray(beam(beam_k)))
            splits = np.array([sky + level * self._noise(random, kind) for _ in range(SPLITS)], np.float32)
            maps[name] = splits[:, 0] if self.components == "T" else splits
        return maps

    def measure(self, maps, **options):
        return js.estimate_joint(maps, self.grid, self.fields, self.edges, **options)


def one_sky(task):
    """Its chi-square for each degree of freedom, the pulls of the fit, and the chances of its null tests."""
    grid, components, kind, seed = task
    warnings.simplefilter("ignore")
    survey = Survey(grid, components)
    maps = survey.observe(seed, kind)
    result = survey.measure(maps, method="pseudo")
    fit = js.fit(result, survey.model, {"cmb": 1.0, "dust": 1.0})
    truth = {pair: lambda k, pair=pair: survey.model(k, 1.0, 1.0)[pair] for pair in survey.model(np.ones(1), 1, 1)}
    expected = result.estimator.predict(truth)
    misses = np.concatenate([result.power[pair] - expected[pair] for pair in result.power])
    pulls = [(fit.parameters[name] - 1) / fit.errors[name] for name in fit.parameters]

    def between_bands(measured, first):
        """The foreground's known part is taken out of the difference."""
        second = tuple(label.replace("band0", "band1") for label in first)
        test = js.null_test(measured, first, second)
        left = test.power - (expected[first] - expected[second])
        return scipy.stats.chi2.sf(left @ np.linalg.solve(test.covariance, left), test.dof)

    own = [pair for pair in result.noise if pair[0].startswith("band0")]
    with_gain = np.nan
    if seed % 10 == 0:
        with_gain = between_bands(survey.measure(maps | {"band1": 1.05 * maps["band1"]}, method="pseudo"), own[0])
    chances = [[js.null_test(result, pair).pte, between_bands(result, pair)] for pair in own]
    return misses @ np.linalg.solve(result.covariance, misses) / len(misses), pulls, chances, with_gain


def honesty(grid, components):
    with concurrent.futures.ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for kind in NOISES:
            tasks = [(grid, components, kind, seed) for seed in range(SKIES)]
            chi2, pulls, chances, with_gain = map(np.array, zip(*pool.map(one_sky, tasks), strict=True))
            uniform = [scipy.stats.kstest(own, "uniform").pvalue for own in chances.reshape(-1, 2).T]
            print(f"{components} on {grid.shape}, {kind}: chi2 / dof {chi2.mean():.2f}")
            print(f"  CMB and foreground: scatter over errors {pulls.std(0).round(2)}, bias {pulls.mean(0).round(2)}")
            print(f"  splits and bands: mean chance {chances.mean((0, 1)).round(2)}, KS test {np.round(uniform, 2)}")
            print(f"  the largest chance with a gain of 5%: {np.nanmax(with_gain):.1g}", flush=True)


def plane():
    honesty(js.Grid((128, 128), PIXEL), "T")


def sphere():
    honesty(js.Healpix(64), "T")


def polarisation():
    honesty(js.Healpix(32), "TQU")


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
        print(f"Nside 256, {kind}: {ours:.1f} s; NaMaster {theirs:.1f} s, or {theirs / ours:.1f} times", flush=True)


def galaxies(grid):
    """Ten maps of counts and five of shear, which share a field, with white noise."""
    survey = Survey(grid, "TQU")
    random = np.random.default_rng(0)
    k = survey.wavenumbers[1] * survey.scale
    amplitude = np.sqrt(grid.pixel_volume * 30 / (1 + k / 150) ** 1.4) * (k > 0)
    common = survey.white(random)[0]
    maps, fields = {}, {}
    for name, components in [(f"lens{n}", "T") for n in range(10)] + [(f"src{n}", "QU") for n in range(5)]:
        own = (0.7 * common + 0.7 * survey.white(random)[0]) * amplitude
        pixels = survey.maps_of(np.array([own, own, 0 * own])) + random.normal(size=(3, *grid.shape))
        maps[name] = pixels[0] if components == "T" else pixels[1:]
        fields[name] = js.Field(mask=survey.mask, components=components, noise=1.0)
    return functools.partial(js.estimate_joint, maps, grid, fields)


def large_set(grid, is_of_bands):
    if is_of_bands:
        survey = Survey(grid, "TQU", bands=6)
        measure = functools.partial(js.estimate_joint, survey.observe(0, NOISES[1]), grid, survey.fields)
    else:
        measure = galaxies(grid)
    return seconds(measure), peak_gib()


def memory():
    for grid, is_of_bands in itertools.product((js.Healpix(256), js.Grid((512, 512), PIXEL)), (True, False)):
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            taken, peak = pool.submit(large_set, grid, is_of_bands).result()
        maps = "Six bands of four splits" if is_of_bands else "Ten lens and five shear bins"
        print(f"{maps} on {grid.shape}: {taken:.0f} s and {peak:.1f} GiB", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, plane, sphere, polarisation, speed, memory)
