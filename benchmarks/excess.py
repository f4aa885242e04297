"""Are the errors true for fields that are not Gaussian? Widths of the pulls of log power, and of a fitted slope."""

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


def modulated(random, side=128):
    """Its amplitude varies by 50%, over about 10 pixels."""
    envelope = scipy.ndimage.gaussian_filter(random.normal(size=(side, side)), 10, mode="wrap") * 20 * np.sqrt(np.pi)
    return gaussian(random, side=side) * (1 + 0.5 * envelope)


def with_sources(random):
    """Faint sources in 1% of the pixels."""
    return gaussian(random) + (random.random(GRID.shape) < 0.01) * random.exponential(2.0, GRID.shape)


def lognormal(random):
    return np.exp(0.8 * gaussian(random))


def fields():
    print(f"{'':14}{'Gaussian errors':>16}{'with the excess':>16}{'slope':>9}{'found in':>10}")
    warnings.simplefilter("ignore")
    for draw in (gaussian, modulated, with_sources, lognormal):
        results = [js.estimate(draw(np.random.default_rng(n)), 1.0, MASK, EDGES) for n in range(SKIES)]
        power = np.array([result.power for result in results])
        misses = np.log(power) - np.log(power).mean(0)
        variances = [[np.diag(r.gaussian_covariance) for r in results], [np.diag(r.covariance) for r in results]]
        widths = np.std(misses * power / np.sqrt(variances), (1, 2))

        # The model has the mean shape of these fields, so that it fits.
        def model(k, amplitude, slope, fiducials=[result.estimator.fiducial for result in results]):  # noqa: B006
            nodes = fiducials[0].k
            shape = np.exp(np.mean([np.log(fiducial(nodes)) for fiducial in fiducials], 0))
            return amplitude * k**slope * jax.numpy.interp(k, nodes, shape)

        fits = [js.fit(result, model, {"amplitude": 1.0, "slope": 0.0}) for result in results]
        slopes, errors = np.transpose([(fit.parameters["slope"], fit.errors["slope"]) for fit in fits])
        found = np.mean([result.gaussian_covariance is not result.covariance for result in results])
        of_slope = np.std((slopes - slopes.mean()) / errors)
        print(f"{draw.__name__:14}{widths[0]:16.2f}{widths[1]:16.2f}{of_slope:9.2f}{found:10.0%}", flush=True)


def added_time():
    warnings.simplefilter("ignore")
    for side in (128, 512):
        mask = js.source_mask(jax.random.key(0), js.Grid((side, side), 1.0), fraction=0.03)
        for draw in (gaussian, modulated):
            sky = draw(np.random.default_rng(0), side=side)
            times = [
                [
                    seconds(lambda e=errors: js.estimate(sky, 1.0, mask, errors=e).power)
                    for errors in ("auto", "gaussian")
                ]  # noqa: B023
                for _ in range(9)
            ]
            print(
                f"{side}^2, {draw.__name__}: {np.median(np.divide(*np.transpose(times))) - 1:.0%} more time", flush=True
            )


if __name__ == "__main__":
    run_parts(__doc__, fields, added_time)
