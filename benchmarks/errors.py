"""How small the error bars are: tuned on the scene, for BB, and beside the Cramer-Rao bound."""

import argparse

import jax
import numpy as np
import scipy.linalg
from scene import CMB, EDGES, GRID, MASK, PAPER, one_fft, over_mode_counting, rms, seconds

import jaxspec as js

KEY = jax.random.key(0)


def tuning():
    starts = [("the scene, the paper's settings", MASK, {})]
    starts += [
        (f"mask seed {seed}", js.source_mask(jax.random.key(seed), GRID), {"tapers": js.Boxcar()}) for seed in (1, 2)
    ]
    for radius, alpha in ((1, 0.5), (3, 0.02)):
        starts.append(
            (
                f"R = {radius}', alpha = {alpha}",
                MASK,
                {"tapers": js.Boxcar(), "prewhitener": js.DiscDifference(radius * js.ARCMIN, alpha)},
            )
        )
    for name, mask, changes in starts:
        estimator, results, unit = js.Estimator(GRID, EDGES, mask=mask, **{**PAPER, **changes}), [], one_fft()
        time = seconds(lambda estimator=estimator, results=results: results.append(js.tune(estimator, CMB, KEY)))
        before, after = (rms(results[0].columns()[column]) for column in ("before", "after"))
        print(
            f"{name:34}{before:6.3f} -> {after:.3f} x mode counting, in {2 * time / (unit + one_fft()):,.0f} FFTs "
            f"({time:.0f} s)",
            flush=True,
        )


def polarization():
    spectra = {name: js.cmb_spectrum(name) for name in ("EE", "BB")}
    estimator = js.PolarizedEstimator(
        GRID, EDGES, components="QU", mask=MASK, tapers=js.Apodized(10 * js.ARCMIN), fiducial=spectra
    )
    ratios = (
        js.tune(estimator, spectra, KEY, bin_weights=np.repeat([0, 0, 1], 15), steps=8)
        .columns()["after"]
        .reshape(3, -1)
    )
    print(
        f"Tuned for BB: rms {rms(ratios[2]):.2f} x mode counting (EE {rms(ratios[0]):.2f}); by bin {ratios[2].round(2)}"
    )


def cramer_rao():
    grid, edges = js.Grid((64, 64), 2.5 * js.ARCMIN), np.arange(300, 4000, 600)
    mask = js.source_mask(KEY, grid, radius=[2 * js.ARCMIN, 8 * js.ARCMIN])
    k = np.hypot(*np.meshgrid(*[2 * np.pi * np.fft.fftfreq(128, grid.spacing[0])] * 2))
    lags = tuple(axis[:, None] - axis for axis in np.nonzero(mask))
    # The parameters are the amplitudes of the bins, and of all the power below and above them.
    parts = [
        np.fft.ifft2(CMB(k) * (np.digitize(k, edges) == b)).real / grid.pixel_volume for b in range(len(edges) + 1)
    ]
    # An unknown mean is a mode of very large variance.
    inverse = scipy.linalg.inv(sum(parts)[lags] + 100 * sum(parts)[0, 0], assume_a="pos")
    products = [inverse @ part[lags] for part in parts]
    fisher = np.array([[np.einsum("ij,ji->", a, b) / 2 for b in products] for a in products])
    bound = np.sqrt(np.diag(np.linalg.inv(fisher)))[1:-1] * js.bin_average(CMB, grid, edges)
    for name, prewhitener in (
        ("discs", js.DiscDifference(js.ARCMIN)),
        ("a free stencil", js.Stencil(np.pad([[1.0]], 1))),
    ):
        tuned = js.tune(
            js.Estimator(grid, edges, mask=mask, tapers=js.Boxcar(), prewhitener=prewhitener, fiducial=CMB),
            CMB,
            KEY,
            draws=16,
        )
        ratios = tuned.errors_after / bound
        print(f"64 x 64, {name}: rms {rms(ratios):.3f} x the Cramer-Rao bound; by bin {ratios.round(2)}")
    print(f"The bound is {rms(over_mode_counting(bound, tuned.estimator, CMB)):.3f} x mode counting.")


parts = {part.__name__: part for part in (tuning, polarization, cramer_rao)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
for name in parser.parse_args().parts or parts:
    parts[name]()
