"""`jaxspec fit`, and the fit that `estimate` makes."""

from pathlib import Path
from typing import Any

import click

from jaxspec.cli.arguments import parse_range
from jaxspec.cli.outputs import Outputs
from jaxspec.cli.pictures import draw_fit
from jaxspec.inference.fitting.call import Fit, fit
from jaxspec.io.export.archive import load
from jaxspec.results.result import Result


def fit_as_asked(result: Result, model: Any, fit_range: str | None, fit_spectrum: str | None) -> Fit:
    if isinstance(result.power, dict) and fit_spectrum not in result.power:
        raise ValueError(f"choose the spectrum to fit with --fit-spectrum: one of {', '.join(result.power)}.")
    return fit(result, model, k_range=parse_range(fit_range), name=fit_spectrum)


def run(
    *,
    saved: Path,
    model: str,
    fit_range: str | None,
    fit_spectrum: str | None,
    dl: bool,
    plot: Path | None,
    overwrite: bool,
) -> None:
    outputs = Outputs([saved], overwrite, plot=plot)
    result = load(saved)
    if not isinstance(result, Result):
        raise ValueError(f"{saved} holds no result; write one with jaxspec estimate --save.")
    outcome = fit_as_asked(result, model, fit_range, fit_spectrum)
    outputs.write(plot=lambda path: draw_fit(outcome, dl, path))
    click.echo(repr(outcome))
