"""`jaxspec tune`."""

from pathlib import Path
from typing import Any

import click
import jax

from jaxspec import plot
from jaxspec.cli.inputs import input_files, open_inputs
from jaxspec.cli.outputs import Outputs
from jaxspec.inference.estimate import paper_estimator, prepare
from jaxspec.inference.result import Tuning
from jaxspec.inference.tune import tune
from jaxspec.io.archive import save
from jaxspec.io.figures import new_figure


def _draw(tuning: Tuning, path: Path) -> None:
    figure = new_figure(10, 4)
    left, right = figure.subplots(1, 2)
    columns = tuning.columns()
    for name in ("before", "after"):
        left.semilogy(columns["k"], columns[name], "o", label=name)
    left.set(xlabel="$k$", ylabel="error / mode counting")
    left.legend(frameon=False)
    plot.history(tuning, ax=right)
    figure.savefig(path)


def run(**options: Any) -> None:
    outputs = Outputs(input_files(options), options["overwrite"], plot=options["plot"], save=options["save"])
    with open_inputs(options) as inputs:
        if len(planes := inputs.planes()) > 1:
            raise ValueError("tune works on one plane; give --plane N.")
        patch = inputs.read_whole(planes[0])
        arguments = patch.data, patch.grid, patch.mask, inputs.edges, inputs.components, len(inputs.layers) > 1
        start = paper_estimator(*prepare(*arguments, patch.options), inputs.theory)
    assert start.fiducial is not None
    tuning = tune(start, start.fiducial, jax.random.key(0), steps=options["steps"])
    outputs.write(plot=lambda path: _draw(tuning, path), save=lambda path: save(tuning.estimator, path))
    click.echo(f"Starting from tapers={start.tapers}, prewhitener={start.prewhitener}\n{tuning!r}")
