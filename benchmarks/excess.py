"""Are the errors true for fields that are not Gaussian? Widths of the pulls of log power, and of a fitted slope."""

import functools
import warnings

import jax
import numpy as np
import scipy.ndimage
from scene import run_parts, seconds

import jaxspec as js

SKIES, GRID, EDGES = 120, js.Grid((128, 128), 1.0), np.linspace(0.3, 3.0, 7)
MASK = js.source_mask(jax.random.key(0), GRID, fraction=0.03)


def gaussian(random, slope=-3.0, side=128):
    """A patch of a field with a variance near 1."""
    k = 2 * np.pi * np.hypot(np.fft.fftfreq(2 * side)[:, None], np.fft.rfftfreq(2 * side))
    amplitude = (k**2 + 0.1**2) ** (slope / 4)
    field = np.fft.irfft2(np.fft.rfft2(random.normal(size=(2 * side,) * 2)) * amplitude)
    return field[:side, :side] / np.sqrt(np.mean(amplitude**2))


def modulated(random, side=128, width=5):
    """Its amplitude varies by 50%. The autocorrelation of that variation falls by e over twice `width` pixels."""
    envelope = scipy.ndimage.gaussian_filter(random.normal(size=(side, side)), width, mode="wrap")
    return gaussian(random, side=side) * (1 + 0.5 * envelope * 2 * width * np.sqrt(np.pi))


def broadly_modulated(random):
    return modulated(random, width=10)


def with_sources(random):
    """Faint sources in 1% of the pixels."""
    return gaussian(random) + (random.random(GRID.shape) < 0.01) * random.exponential(2.0, GRID.shape)


def lognormal(random):
    return np.exp(0.8 * gaussian(random))


def mean_shape(results):
    nodes = results[0].estimator.fiducial.k
    return js.Spectrum(nodes, np.exp(np.mean([np.log(result.estimator.fiducial(nodes)) for result in results], 0)))


def tilted(shape, k, amplitude, slope):
    """A model with the mean shape of the fields, so that it fits."""
    return amplitude * k**slope * shape(k)


def fields():
    print(f"{'':19}Gaussian errors with the excess  plain power    slope  amplitude  found in")
    warnings.simplefilter("ignore")
    for draw in (gaussian, modulated, broadly_modulated, with_sources, lognormal):
        results = [js.estimate(draw(np.random.default_rng(n)), 1.0, MASK, EDGES) for n in range(SKIES)]
        power = np.array([result.power for result in results])
        misses = np.log(power) - np.log(power).mean(0)
        variances = [[np.diag(r.gaussian_covariance) for r in results], [np.diag(r.covariance) for r in results]]
        widths = np.std(misses * power / np.sqrt(variances), (1, 2))

        plain = np.std((power - power.mean(0)) / np.sqrt(variances[1]))
        with_own_shape = functools.partial(tilted, mean_shape(results))
        fits = [js.fit(result, with_own_shape, {"amplitude": 1.0, "slope": 0.0}) for result in results]
        values, errors = np.array([[fit.columns()[name] for name in ("value", "error")] for fit in fits]).swapaxes(0, 1)
        found = np.mean([result.gaussian_covariance is not result.covariance for result in results])
        amplitude, slope = np.std((values - values.mean(0)) / errors, 0)
        of_bins = f"{widths[0]:16.2f}{widths[1]:16.3f}{plain:13.2f}"
        print(f"{draw.__name__:18}{of_bins}{slope:9.2f}{amplitude:11.2f}{found:10.0%}", flush=True)


def small_lognormal():
    warnings.simplefilter("ignore")
    results = [js.estimate(np.exp(0.8 * gaussian(np.random.default_rng(n), side=64)), 1.0) for n in range(SKIES)]
    power, errors = np.array([(result.power, result.error) for result in results]).swapaxes(0, 1)
    print(f"lognormal, 64^2, in plain power: pulls of width {np.std((power - power.mean(0)) / errors):.2f}")


STATIONARY = {
    "stretched threefold": lambda ky, kx: (0.01 + kx**2 / 3 + 3 * ky**2) ** -1.5,
    "stretched sixfold, askew": lambda ky, kx: (0.01 + (kx + ky / 2) ** 2 / 6 + 6 * (ky - kx / 2) ** 2) ** -1.5,
    "band-limited": lambda ky, kx: (0.01 + kx**2 + ky**2) ** -1.5 * (np.hypot(ky, kx) < 1.9),
    "band-limited in a square": lambda ky, kx: 1.0 * (np.maximum(abs(ky), abs(kx)) < 1.6),
    "smoothed": lambda ky, kx: np.exp(-2 * (kx**2 + ky**2)),
}


def stationary():
    """Gaussian fields that are far from an isotropic power law. The pulls are those of the first three bins."""
    warnings.simplefilter("ignore")
    for name, spectrum in STATIONARY.items():
        amplitude = np.sqrt(spectrum(*np.meshgrid(*[2 * np.pi * np.fft.fftfreq(384)] * 2, indexing="ij")))
        whites = (np.random.default_rng(n).normal(size=amplitude.shape) for n in range(SKIES))
        skies = (np.fft.ifft2(np.fft.fft2(white) * amplitude).real[:128, :128] for white in whites)
        results = [js.estimate(sky, 1.0, MASK, EDGES, method="pseudo") for sky in skies]
        power, errors = np.array([(result.power[:3], result.error[:3]) for result in results]).swapaxes(0, 1)
        found = np.mean([result.gaussian_covariance is not result.covariance for result in results])
        print(f"{name:28}width {np.std((power - power.mean(0)) / errors):.2f}; an excess in {found:.0%}", flush=True)


def added_time():
    warnings.simplefilter("ignore")
    for side in (128, 512):
        mask = js.source_mask(jax.random.key(0), js.Grid((side, side), 1.0), fraction=0.03)
        for draw in (gaussian, modulated):
            call = functools.partial(js.estimate, draw(np.random.default_rng(0), side=side), 1.0, mask)
            ratios = [seconds(call) / seconds(functools.partial(call, errors="gaussian")) for _ in range(15)]
            print(f"{side}^2, {draw.__name__}: {np.median(ratios) - 1:.0%} more time", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, fields, small_lognormal, stationary, added_time)
