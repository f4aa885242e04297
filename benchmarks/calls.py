"""Every public call and command with its default settings, in JAX's default precision and with any compiling.

The unit is a default `js.estimate` of one 420 x 560 map with holes, which is timed again beside each row.
"""

import functools
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
from astropy.io import fits
from scene import run_parts, seconds

import jaxspec as js

jax.config.update("jax_enable_x64", False)
warnings.simplefilter("ignore")
KEY, RANDOM = jax.random.key(0), np.random.default_rng(0)
PIXEL = 1.5 * js.ARCMIN


class Sky:
    """T, Q and U with noise and 2% in holes. A sphere has a Galactic cut too, and its pixels stand for the plane's."""

    def __init__(self, grid):
        self.grid = grid
        self.is_flat = isinstance(grid, js.Grid)
        scale = grid.spacing[0] / PIXEL
        ell = np.arange(12000.0)
        self.spectra = {
            name: js.Spectrum(ell / scale, np.asarray(js.cmb_spectrum(name)(ell)) * scale**2, beyond="constant")
            for name in ("TT", "TE", "EE", "BB")
        }
        self.theory = self.spectra["TT"]
        self.maps = np.asarray(js.simulate(KEY, grid, self.spectra)) + 0.5 * RANDOM.normal(size=(3, *grid.shape))
        self.map = self.maps[0]
        self.splits = self.map + 5 * RANDOM.normal(size=(4, *grid.shape))
        if self.is_flat:
            self.mask = np.asarray(js.source_mask(KEY, grid)) > 0
        else:
            import healpy

            self.mask = np.abs(np.linspace(-1, 1, grid.size)) > 0.35
            while self.mask.mean() > 0.637:
                self.mask[healpy.query_disc(grid.nside, RANDOM.normal(size=3), 4 * grid.spacing[0])] = False

    def estimate(self, maps=None, **options):
        return js.estimate(self.map if maps is None else maps, self.grid, self.mask, **options)

    def write(self, path, values):
        if self.is_flat:
            cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1.5 / 60, "CDELT2": 1.5 / 60}
            cards |= {"CRPIX1": self.grid.shape[1] / 2, "CRPIX2": self.grid.shape[0] / 2, "BUNIT": "uK"}
            fits.writeto(path, np.float32(values), fits.Header(cards), overwrite=True)
        else:
            import healpy

            healpy.write_map(path, np.float32(values), overwrite=True, column_units="uK")


@functools.cache
def usual():
    sky = Sky(js.Grid((420, 560), PIXEL))
    sky.estimate()
    return sky


def cost(work):
    """That of a first call, in the unit."""
    before = seconds(usual().estimate)
    return seconds(work) / np.mean([before, seconds(usual().estimate)])


def defaults():
    """The calls that have a limit of their own."""
    sky, wide = usual(), Sky(js.Grid((600, 900), PIXEL))
    cube = np.asarray(js.simulate(KEY, js.Grid((22, 24, 26), 1.0), lambda k: (k + 0.1) ** (-11 / 3)))
    smooth = scipy.ndimage.gaussian_filter(RANDOM.normal(size=(200, 200)), 3)[50:140, 50:150]
    series = 0.05 * RANDOM.normal(size=200_000).cumsum() + RANDOM.normal(size=200_000)
    series[RANDOM.random(len(series)) < 0.01] = np.nan
    for name, work, most in (
        ("a cross-spectrum", lambda: sky.estimate(second=sky.splits[0]), 4),
        ("T, Q and U by the pseudo method", lambda: sky.estimate(sky.maps, components="TQU", method="pseudo"), 12),
        ("the same on 600 x 900", lambda: wide.estimate(wide.maps, components="TQU", method="pseudo"), None),
        ("an unmasked 22 x 24 x 26 cube", lambda: js.estimate(cube, (1.0, 1.0, 1.0)), 10),
        ("a heavily smoothed 90 x 100 map", lambda: js.estimate(smooth, 1.0), 10),
        ("a spectrogram of 200,000 samples, 1% missing", lambda: js.spectrogram(series), 10),
    ):
        print(f"{name:48}{cost(work):8.1f}{f'   <= {most}' * bool(most)}", flush=True)


def command(*words):
    return subprocess.run([sys.executable, "-m", "jaxspec", *words], check=True, capture_output=True).returncode


def calls_on(sky):
    """Each name with its work. Later ones use what earlier ones leave."""
    grid, mask, theory, kept = sky.grid, sky.mask, sky.theory, {}

    def keeping(name, work):
        return lambda: kept.__setitem__(name, work())

    def slope(likelihood):
        return jax.jit(jax.grad(lambda amplitude: likelihood(lambda k: amplitude * theory(k))))(1.0)

    def planned(kind=js.Estimator, fiducial=theory, **options):
        return kind(grid, kept["result"].edges, mask=mask, fiducial=fiducial, noise=0.25, **options)

    def in_float64(work):
        with jax.enable_x64(True):
            return work()

    fields = {"a": js.Field(mask=mask, splits=True), "b": js.Field(mask=mask)}
    yield "estimate", keeping("result", sky.estimate)
    yield "estimate, second=", lambda: sky.estimate(second=sky.splits[0])
    yield "estimate, four splits", lambda: sky.estimate(sky.splits, splits=True)
    yield "estimate, TQU", lambda: sky.estimate(sky.maps, components="TQU")
    yield "estimate_joint", keeping("joint", lambda: js.estimate_joint({"a": sky.splits, "b": sky.map}, grid, fields))
    yield "null_test", lambda: js.null_test(kept["joint"], ("a", "a"))
    yield "fit", lambda: js.fit(kept["result"], lambda k, amplitude: amplitude * theory(k), {"amplitude": 1.0})
    yield "BandpowerLikelihood, gradient", lambda: slope(js.BandpowerLikelihood(kept["result"]))
    yield "save and load", lambda: (js.save(kept["result"], "result.jaxspec"), js.load("result.jaxspec"))
    yield "write_table", lambda: js.write_table(kept["result"], "result.ecsv")
    yield "write_table, SACC", lambda: js.write_table(kept["result"], "result.sacc")
    yield "write_candl", lambda: js.write_candl(kept["result"], "candl")
    yield "plot", lambda: (js.plot.bandpowers(kept["result"]), plt.savefig("plot.png"), plt.close("all"))
    yield "simulate, 8 maps", keeping("skies", lambda: js.simulate(jax.random.split(KEY, 8), grid, theory))
    discs = js.DiscDifference(0.8 * grid.spacing[0], 0.02)
    yield "Estimator", keeping("estimator", lambda: planned(prewhitener=discs))
    yield "its call on 8 maps", lambda: kept["estimator"](kept["skies"])
    yield "its predict", lambda: kept["estimator"].predict(theory)
    yield "its windows", lambda: kept["estimator"].windows()
    yield "its covariance", lambda: kept["estimator"].covariance(theory, KEY)
    yield "PolarizedEstimator", lambda: planned(js.PolarizedEstimator, sky.spectra, prewhitener=discs)
    yield "JointEstimator", lambda: js.JointEstimator(grid, kept["result"].edges, fields)
    yield "tune", lambda: js.tune(kept["result"].estimator, theory, KEY)
    if sky.is_flat:
        yield "estimate, optimal", lambda: sky.estimate(method="optimal")
        yield "survey, four patches", lambda: js.survey(sky.map, grid, mask, patch=grid.shape[0] // 2)
        whittle = functools.partial(js.WhittleLikelihood, kept["result"].estimator, sky.map)
        yield "WhittleLikelihood, gradient", lambda: in_float64(lambda: slope(whittle()))
        pixels = functools.partial(js.PixelLikelihood, grid, sky.map, mask=mask, noise=0.25)
        yield "PixelLikelihood, gradient", lambda: in_float64(lambda: slope(pixels()))
        yield "multitaper", lambda: js.multitaper(sky.map, grid, mask=mask)
        series = 0.05 * RANDOM.normal(size=grid.size).cumsum() + RANDOM.normal(size=(2, grid.size))
        gaps = np.where(RANDOM.random(grid.size) < 0.01, np.nan, 0)
        yield "psd, of as many samples", lambda: js.psd(series[0])
        yield "psd, 1% missing", lambda: js.psd(series[0] + gaps)
        yield "the same with a comb of lines", lambda: js.psd(sky.splits[0].ravel() + gaps)
        yield "csd", lambda: js.csd(*series)
        yield "line_test", lambda: js.line_test(series[0])
        yield "spectrogram", lambda: js.spectrogram(series[0])
        np.savetxt("series.csv", series[0], header="x", comments="")
        yield "jaxspec psd", lambda: command("psd", "series.csv", "--fs", "1")
    for name, values in (("a", sky.map), ("b", sky.splits[0]), ("mask", mask)):
        sky.write(f"{name}.fits", values)
    yield "read_map", lambda: js.read_map("a.fits")
    yield "jaxspec estimate", lambda: command("estimate", "a.fits", "--mask", "mask.fits", "-o", "a.ecsv")
    yield "jaxspec joint", lambda: command("joint", "a.fits", "b.fits", "--mask", "mask.fits")
    yield "jaxspec fit", lambda: command("fit", "result.jaxspec")
    yield "jaxspec tune", lambda: command("tune", "a.fits", "--mask", "mask.fits")


def table(grid):
    """Set CALLS to the names of some rows, with semicolons between them, to time only those."""
    chosen = os.environ.get("CALLS")
    print(f"On {grid}:")
    with tempfile.TemporaryDirectory() as folder:
        home = Path.cwd()
        os.chdir(folder)
        for name, work in calls_on(Sky(grid)):
            if not chosen or name in chosen.split(";"):
                print(f"  {name:46}{cost(work):8.1f}", flush=True)
        os.chdir(home)


def small_plane():
    table(js.Grid((96, 120), PIXEL))


def large_plane():
    table(usual().grid)


def small_sphere():
    table(js.Healpix(32))


def large_sphere():
    table(js.Healpix(256))


if __name__ == "__main__":
    run_parts(__doc__, defaults, small_plane, large_plane, small_sphere, large_sphere)
