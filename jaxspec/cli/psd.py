"""`jaxspec psd`."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from jaxspec import plot
from jaxspec.cli.outputs import Outputs
from jaxspec.cli.session import say
from jaxspec.estimators.series import psd
from jaxspec.filters.tapers import Slepian
from jaxspec.inference.result import format_columns
from jaxspec.io.series import read_series
from jaxspec.io.tables import table_format, write_columns

_SHOWN_ROWS = 16


def _draw(columns: dict[str, np.ndarray], path: Path) -> None:
    figure = plot._new_figure(6.4, 4.2)
    ax, frequency = figure.subplots(), columns["frequency"]
    ax.fill_between(frequency, columns["low"], columns["high"], alpha=0.25, linewidth=0, label="95% interval")
    ax.semilogy(frequency, columns["power"], linewidth=0.9, label="adaptive multitaper")
    ax.set(xlabel="frequency", ylabel="power per unit frequency")
    ax.legend(frameon=False)
    figure.savefig(path)


def run(
    *,
    series: Path,
    fs: float | None,
    column: str | None,
    nw: float,
    count: int | None,
    detrend: str,
    nfft: int | None,
    **files: Any,
) -> None:
    outputs = Outputs([series], files["overwrite"], table=files["output"], plot=files["plot"])
    if files["output"]:
        table_format(files["output"], ("ecsv", "csv", "fits"))
    values, found = read_series(series, column)
    if np.ptp(values) == 0:
        raise ValueError(f"the series in {series} is constant, so it has no spectrum; check --column.")
    if fs is None and found is None:
        say("the file has no column of times, so frequencies are in cycles per sample; --fs changes that.")
    fs = (found or 1.0) if fs is None else fs
    settings = {
        "fs": fs,
        "nw": nw,
        "count": Slepian(nw, count).count,
        "detrend": detrend != "none" and detrend,
        "nfft": nfft,
    }
    result = psd(values, **settings)  # type: ignore[arg-type]
    low, high = result.interval()
    columns = {
        "frequency": result.frequency,
        "power": np.asarray(result.power),
        "low": low,
        "high": high,
        "dof": np.asarray(result.dof),
    }
    outputs.write(
        table=lambda path: write_columns(path, columns, {}, {**settings, "file": series.name}, overwrite=False),
        plot=lambda path: _draw(columns, path),
    )
    step = -(-len(low) // _SHOWN_ROWS)
    peak = result.frequency[np.argmax(columns["power"])]
    click.echo(
        f"{len(values)} samples at fs = {fs:.6g}; the peak is at {peak:.5g}." + f" One row in {step}:" * (step > 1)
    )
    click.echo(format_columns({name: entries[::step] for name, entries in columns.items()}))
