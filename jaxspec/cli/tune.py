"""`jaxspec tune`."""

from pathlib import Path
from typing import Any

import click
import jax

from jaxspec import plot as plots
from jaxspec.cli.inputs import open_inputs
from jaxspec.cli.options import MapOptions
from jaxspec.cli.outputs import Outputs
from jaxspec.inference.estimate.call import paper_estimator
from jaxspec.inference.estimate.inputs import prepare
from jaxspec.inference.tune import tune
from jaxspec.io.export import archive
from jaxspec.io.export.figures import new_figure, save_figure
from jaxspec.results.tuning import Tuning


def _draw(tuning: Tuning, path: Path) -> None:
    figure = new_figure(10, 4)
    left, right = figure.subplots(1, 2)
    columns = tuning.columns()
    for name in ("before", "after"):
        left.semilogy(columns["k"], columns[name], "o", label=name)
    left.set(xlabel="$k$", ylabel="error / mode counting")
    left.legend(frameon=False)
    plots.history(tuning, ax=right)
    save_figure(figure, path)


def run(*, steps: int | None, save: Path | None, plot: Path | None, overwrite: bool, **values: Any) -> None:
    maps = MapOptions.taken_from(values)
    outputs = Outputs(maps.files, overwrite, plot=plot, save=save)
    with open_inputs(maps) as inputs:
        if len(planes := inputs.planes()) > 1:
            raise ValueError("tune works on one plane; give --plane N.")
        data, grid, mask, options = inputs.read_whole(planes[0])
        start = paper_estimator(
            *prepare(data, grid, mask, inputs.edges, inputs.components, inputs.is_split, options), inputs.theory
        )
    assert start.fiducial is not None
    tuning = tune(start, start.fiducial, jax.random.key(0), steps=steps)
    outputs.write(plot=lambda path: _draw(tuning, path), save=lambda path: archive.save(tuning.estimator, path))
    click.echo(f"Starting from tapers={start.tapers}, prewhitener={start.prewhitener}\n{tuning!r}")
