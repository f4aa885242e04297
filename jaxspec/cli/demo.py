"""`jaxspec demo`: a masked CMB patch, measured with a bare FFT and with the paper's method."""

import itertools
from pathlib import Path

import click
import jax
import numpy as np

import jaxspec as js
from jaxspec import plot as plots
from jaxspec.cli.outputs import Outputs
from jaxspec.io.export.figures import new_figure, save_figure
from jaxspec.results.printing import format_columns


def run(*, plot: Path | None, overwrite: bool) -> None:
    names = (Path(f"jaxspec-demo-{number}.png" if number > 1 else "jaxspec-demo.png") for number in itertools.count(1))
    outputs = Outputs([], overwrite, plot=plot or next(name for name in names if overwrite or not name.exists()))
    sky_key, mask_key, error_key = jax.random.split(jax.random.key(0), 3)
    grid = js.Grid((192, 192), 1.25 * js.ARCMIN)
    edges = np.arange(300, 4801, 500)
    theory = js.cmb_spectrum()
    sky = js.simulate(sky_key, grid, theory)
    mask = js.source_mask(mask_key, grid)
    periodogram = js.Estimator(grid, edges, mask=mask, tapers=js.Boxcar()).coupled(sky)
    prewhitener = js.DiscDifference(js.ARCMIN, 0.02)
    estimator = js.Estimator(
        grid, edges, mask=mask, tapers=js.Slepian(3.0, 5), prewhitener=prewhitener, fiducial=theory
    )
    covariance = estimator.covariance(theory, error_key, precision=0.03)
    result = js.Result(estimator.k, edges, np.asarray(estimator(sky)), np.asarray(covariance), estimator, unit="uK")

    def draw(path: Path) -> None:
        figure = new_figure(10.5, 4.2)
        left, right = figure.subplots(1, 2, width_ratios=[1, 1.15])
        plots.patch(sky, grid, mask=mask, ax=left).set_title("A simulated CMB patch [\u00b5K], 2% masked")
        factor = result.k * (result.k + 1) / (2 * np.pi)
        right.plot(result.k, factor * periodogram, "x", color="C3", label="periodogram")
        plots.bandpowers(result, theory=theory, dl=True, label="prewhitened multitaper", ax=right)
        save_figure(figure, path)

    truth = js.bin_average(theory, grid, edges)
    ratios = {
        "periodogram": periodogram / truth,
        "jaxspec": np.asarray(result.power) / truth,
        "error": np.asarray(result.error) / truth,
    }
    click.echo("Measured over true power, on a simulated 4 x 4 degree CMB patch with 2% of it masked:")
    click.echo(
        format_columns({"ell": np.round(result.k), **{name: np.round(values, 2) for name, values in ratios.items()}})
    )
    outputs.write(plot=draw)
