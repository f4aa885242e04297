"""The curved sky: errors, bias, speed and memory, beside NaMaster where it is installed. It needs healpy and pixell."""

import importlib.util
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import ducc0
import healpy as hp
import numpy as np
from pixell import curvedsky, enmap
from scene import EDGES, GRID, peak_gib, rms, run_parts, seconds

import jaxspec as js

AUTOS = ("TT", "EE", "BB")
HAS_NAMASTER = importlib.util.find_spec("pymaster") is not None
np.set_printoptions(precision=3, suppress=True, linewidth=160)


def scene(nside, tilt=0.0):
    """The flat scene, scaled so that a pixel stands for one of its own, under a Galactic cut with 2% in holes.

    Rings that the mask leaves empty are not transformed. A `tilt` of the cut, in radians, leaves none.
    """
    random, pixel = np.random.default_rng(0), hp.nside2resol(nside)
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    mask = np.abs(z * np.cos(tilt) + x * np.sin(tilt)) > 0.35
    left = 0.02 * mask.sum()
    while left > 0:
        hole = hp.query_disc(nside, random.normal(size=3), random.uniform(1.6, 6.4) * pixel)
        left -= mask[hole].sum()
        mask[hole] = False
    scale, ell = pixel / GRID.spacing[0], np.arange(3 * nside)
    arrays = {name: np.asarray(js.cmb_spectrum(name)(ell * scale)) * (ell > 1) for name in (*AUTOS, "TE")}
    return js.Healpix(nside), mask, np.round(EDGES / scale), arrays


def tables(arrays):
    return {name: js.Spectrum(np.arange(len(own)), own, beyond="constant") for name, own in arrays.items()}


def coefficients(seed, arrays):
    np.random.seed(seed)  # healpy draws from the global generator
    return hp.synalm(list(arrays.values()), new=True)


def bin_means(values, edges):
    weights = (np.digitize(np.arange(len(values)), edges) == np.arange(1, len(edges))[:, None]) * np.arange(
        1, 2 * len(values), 2
    )
    return weights @ values / weights.sum(1)


def namaster_estimator(mask, edges, spin, width=None, purify=False):
    """A function of the maps, and the workspace. `width` is that of the apodisation, in pixels."""
    import pymaster

    nside = hp.get_nside(mask)
    window = mask * 1.0
    if width:
        window = pymaster.mask_apodization(window, width * np.degrees(hp.nside2resol(nside)), "C2")
    ends = np.unique([2, *edges, 3 * nside]).astype(int)
    bins, shown = pymaster.NmtBin.from_edges(ends[:-1], ends[1:]), np.isin(ends[:-1], edges[:-1])
    empty = pymaster.NmtField(window, None, spin=spin, purify_b=purify)
    workspace = pymaster.NmtWorkspace.from_fields(empty, empty, bins)

    def measure(maps):
        field = pymaster.NmtField(window, maps, purify_b=purify)
        return workspace.decouple_cell(pymaster.compute_coupled_cell(field, field))[:, shown]

    return measure, empty, workspace


def errors():
    sphere, mask, edges, arrays = scene(64)
    maps = np.array([hp.alm2map(coefficients(seed, arrays), 64) for seed in range(2000)], np.float32)
    result = js.estimate(maps[0], sphere, mask, edges, components="TQU")
    known = js.estimate(maps[0], sphere, mask, edges, components="TQU", fiducial=tables(arrays))

    def over_counting(name, samples):
        counting = bin_means(arrays[name], edges) * np.sqrt(2 / np.diff(edges**2) / mask.mean())
        return rms((np.std(samples, 0) / counting)[name == "BB" :])

    power = result.estimator(maps)
    print("Errors over mode counting:", {name: round(over_counting(name, power[name]), 2) for name in AUTOS})
    ratios = [known.error[name] / samples.std(0) for name, samples in known.estimator(maps).items()]
    print(f"Stated errors over the scatter, in all six spectra: {np.min(ratios):.2f} to {np.max(ratios):.2f}")
    for name, part, row in (("TT", slice(1), 0), ("EE", slice(1, 3), 0), ("BB", slice(1, 3), 3)) * HAS_NAMASTER:
        found = {}
        for width in (2, 4, 8, 16):
            measure, *_ = namaster_estimator(mask, edges, 2 * (name != "TT"), width, name == "BB")
            found[width] = round(over_counting(name, [measure(own[part])[row] for own in maps[:100]]), 2)
        print(f"NaMaster's {name}, by the width of its apodisation:", found, flush=True)


def bias():
    """Each map is compared with its own whole sky, which takes out most of the scatter."""
    sphere, mask, edges, arrays = scene(256)
    variance = arrays["TT"][int(edges[-2])] / sphere.pixel_volume
    random = np.random.default_rng(0)
    estimators, misses = {}, {"subtracted": [], "left in": []}
    for seed in range(1500):
        alm = coefficients(seed, {"TT": arrays["TT"]})[0]
        noise = variance**0.5 * random.normal(size=sphere.size)
        pixels = hp.alm2map(alm, 256) + noise
        whole = hp.alm2cl(alm + hp.map2alm(noise, iter=0))
        for name, level in zip(misses, (variance, 0), strict=True):
            kept = (variance - level) * sphere.pixel_volume
            if name not in estimators:
                fiducial = tables({"TT": arrays["TT"] + kept})["TT"]
                estimators[name] = js.estimate(pixels, sphere, mask, edges, fiducial=fiducial, noise=level).estimator
            change = estimators[name](pixels) - bin_means(whole, edges) + level * sphere.pixel_volume
            misses[name].append(100 * change / bin_means(arrays["TT"] + kept, edges))
    for name, values in misses.items():
        means = np.mean(values, 1)
        print(f"Noise {name}: the mean bias is {means.mean():.3f}% +- {means.std() / len(means) ** 0.5:.3f}%; by bin")
        print(np.mean(values, 0), np.std(values, 0) / len(values) ** 0.5, sep=" +-\n")


def one_transform(sphere):
    pixels, rings = np.ones((1, sphere.size)), ducc0.healpix.Healpix_Base(sphere.nside, "RING").sht_info()
    return seconds(lambda: ducc0.sht.adjoint_synthesis(map=pixels, lmax=sphere.lmax, spin=0, nthreads=0, **rings))


def with_namaster(maps, mask, edges):
    import pymaster

    measure, field, workspace = namaster_estimator(mask, edges, 0, 4)
    measure(maps)
    spectrum = [np.ones(3 * hp.get_nside(mask))]
    covariance = pymaster.NmtCovarianceWorkspace.from_fields(field, field)
    covariance.gaussian_covariance(*[spectrum] * 4, workspace)
    return measure


def speed():
    for nside, components, tilt in ((512, "T", 0), (1024, "T", 0), (1024, "T", 1), (512, "TQU", 0)):
        sphere, mask, edges, arrays = scene(nside, tilt)
        maps = hp.alm2map(coefficients(0, arrays), nside)[: len(components)].squeeze()
        kept, rows = {}, []
        calls = {
            "js.estimate": lambda: kept.update(ours=js.estimate(maps, sphere, mask, components=components)),  # noqa: B023
            "a second map": lambda: kept["ours"].estimator(maps),  # noqa: B023
            "a third": lambda: kept["ours"].estimator(maps),  # noqa: B023
        }
        if HAS_NAMASTER and components == "T" and nside == 512:
            calls["NaMaster"] = lambda: kept.update(theirs=with_namaster([maps], mask, edges)) or 0  # noqa: B023
            calls["its further map"] = lambda: kept["theirs"]([maps])  # noqa: B023
        for _ in range(3 if len(calls) > 3 else 5):
            rows.append([seconds(call) / min(one_transform(sphere) for _ in range(2)) for call in calls.values()])
        figures = ", ".join(f"{name} {value:.3g}" for name, value in zip(calls, np.median(rows, 0), strict=True))
        name = f"{components} at nside {nside}{', under a tilted cut' * tilt}"
        print(f"{name}, in transforms of {one_transform(sphere):.2g} s: {figures}", flush=True)


def memory():
    _, mask, _, arrays = scene(2048)
    with tempfile.TemporaryDirectory() as folder:
        sky, cut = (str(Path(folder) / name) for name in ("sky.fits", "mask.fits"))
        hp.write_map(sky, hp.alm2map(coefficients(0, arrays), 2048), dtype=np.float32)
        hp.write_map(cut, mask, dtype=np.float32)
        command = [sys.executable, "-m", "jaxspec", "estimate", sky, "--mask", cut, "--components", "TQU"]
        taken = seconds(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL).returncode)
    print(f"T, Q and U at nside 2048: {taken:.0f} s and {peak_gib(resource.RUSAGE_CHILDREN):.1f} GiB")


def patch():
    """30 degrees of CAR at declination -47, with no settings but the bins."""
    warnings.simplefilter("ignore")
    shape, wcs = enmap.geometry(np.radians([[-62, 22], [-32, -22]]), res=np.radians(0.2))
    ell, edges, pulls = np.arange(900), np.arange(40, 601, 40), []
    arrays = {name: np.asarray(js.cmb_spectrum(name)(ell)) * (ell > 1) for name in (*AUTOS, "TE")}
    for seed in range(25):
        maps = curvedsky.alm2map(coefficients(seed, arrays), enmap.zeros((3, *shape), wcs), spin=[0, 2])
        result = js.estimate(maps, edges=edges, components="TQU")
        pulls.append([(result.power[name] - bin_means(arrays[name], edges)) / result.error[name] for name in AUTOS])
    print("Pulls, rms:", {name: round(rms(own), 2) for name, own in zip(AUTOS, np.swapaxes(pulls, 0, 1), strict=True)})
    print("By bin:", np.sqrt(np.mean(np.square(pulls), 0)), sep="\n")


if __name__ == "__main__":
    run_parts(__doc__, errors, bias, speed, memory, patch)
