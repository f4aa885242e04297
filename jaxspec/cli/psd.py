"""`jaxspec psd`."""

from pathlib import Path

import click
import numpy as np

from jaxspec.cli.arguments import parse_fill
from jaxspec.cli.outputs import Outputs
from jaxspec.cli.session import say
from jaxspec.estimators.multitaper.series import psd
from jaxspec.filters.tapers import Slepian
from jaxspec.inference.result import format_columns
from jaxspec.io.figures import new_figure
from jaxspec.io.series import Series, read_series
from jaxspec.io.tables import table_format, write_columns
from jaxspec.io.text.cells import Decimal

_SHOWN_ROWS = 16
_TABLE_UNITS = {"s": "Hz", "min": "1 / min", "hour": "1 / h", "day": "1 / d", "month": "12 / yr", "year": "1 / yr"}


def _draw(columns: dict[str, np.ndarray], unit: str, path: Path) -> None:
    figure = new_figure(6.4, 4.2)
    ax, frequency = figure.subplots(), columns["frequency"]
    ax.fill_between(frequency, columns["low"], columns["high"], alpha=0.25, linewidth=0, label="95% interval")
    ax.semilogy(frequency, columns["power"], linewidth=0.9, label="adaptive multitaper")
    ax.set(xlabel=f"frequency [{unit}]", ylabel="power per unit frequency")
    ax.legend(frameon=False)
    figure.savefig(path)


def _frequency_unit(series: Series, fs: float | None, asked: str | None) -> tuple[float, str]:
    """The sampling frequency, and the unit of time whose inverse is its unit; empty if that is not known."""
    unit = "s" if asked == "Hz" else asked
    if fs is not None:
        return fs, unit or "s"
    if series.step is None:
        if unit is not None:
            raise ValueError("the file has no column of times, so --frequency-unit needs --fs, in that same unit.")
        say("the file has no column of times, so frequencies are in cycles per sample; --fs changes that.")
        return 1.0, "sample"
    if not series.unit:
        assumed = "they are taken as seconds" if unit else "frequencies are in cycles per that unit, Hz for seconds"
        say(f"the times do not give their unit, so {assumed}; --time-unit names it.")
    unit = unit or series.unit
    return series.sampling_frequency(unit or "s"), unit


def run(
    *,
    series: Path,
    fs: float | None,
    column: str | None,
    time: str | None,
    time_unit: str | None,
    date_order: str | None,
    frequency_unit: str | None,
    fill: str,
    decimal: Decimal | None,
    nw: float,
    count: int | None,
    detrend: str,
    nfft: int | None,
    output: Path | None,
    plot: Path | None,
    overwrite: bool,
) -> None:
    outputs = Outputs([series], overwrite, table=output, plot=plot)
    if output:
        table_format(output, ("ecsv", "csv", "fits"))
    found = read_series(
        series, column, time=time, time_unit=time_unit, date_order=date_order, decimal=decimal, fill=parse_fill(fill)
    )
    values = found.values
    if np.nanmax(values) == np.nanmin(values):
        raise ValueError(f"the series in {series} is constant, so it has no spectrum; check --column.")
    fs, unit = _frequency_unit(found, fs, frequency_unit)
    label = {"s": "Hz", "": "cycles per unit of time"}.get(unit, f"cycles per {unit}")
    if found.first_gap:
        raise ValueError(
            f"{series} has gaps, the first {found.first_gap}. Keep a stretch without gaps, or pass the values to "
            f"js.estimate(values, {1 / fs:.6g}), with NaN in the gaps."
        )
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
        table=lambda path: write_columns(
            path,
            columns,
            {"frequency": _TABLE_UNITS.get(unit, "")},
            {**settings, "frequency_unit": label, "file": series.name},
            overwrite=False,
        ),
        plot=lambda path: _draw(columns, label, path),
    )
    step = -(-len(low) // _SHOWN_ROWS)
    peak = result.frequency[np.argmax(columns["power"])]
    click.echo(
        f"{len(values)} samples at fs = {fs:.6g}; the peak is at {peak:.5g}. Frequencies are in {label}."
        + (f" One row in {step}:" if step > 1 else "")
    )
    click.echo(format_columns({name: entries[::step] for name, entries in columns.items()}))
