"""`jaxspec psd`."""

from pathlib import Path

import click
import numpy as np

from jaxspec.choices.method import MethodChoice
from jaxspec.cli.arguments import parse_fill
from jaxspec.cli.outputs import Outputs
from jaxspec.cli.session import say
from jaxspec.estimators.core.settings import Summary
from jaxspec.estimators.multitaper.series import psd
from jaxspec.filters.tapers import Slepian
from jaxspec.inference.estimate.gaps import density_with_gaps
from jaxspec.intake.units import density_unit
from jaxspec.io.export.figures import new_figure, save_figure
from jaxspec.io.export.tables import table_format, write_columns
from jaxspec.io.formats.text.cells import Decimal
from jaxspec.io.series import Series, read_series
from jaxspec.plot import literal
from jaxspec.results.printing import format_columns
from jaxspec.runtime.arrays import parameter

_SHOWN_ROWS = 16  # of the table, in the terminal
_TABLE_UNITS = {"s": "Hz", "min": "1 / min", "hour": "1 / h", "day": "1 / d", "month": "12 / yr", "year": "1 / yr"}
_TABLE_UNITS |= {unit: f"1 / {unit}" for unit in ("kyr", "Myr", "Gyr")}


def _draw(columns: dict[str, np.ndarray], unit: str, power_unit: str, is_binned: bool, path: Path) -> None:
    figure = new_figure(6.4, 4.2)
    ax = figure.subplots()
    frequency = columns["frequency"]
    ax.fill_between(frequency, columns["low"], columns["high"], alpha=0.25, linewidth=0, label="95% interval")
    ax.semilogy(frequency, columns["power"], linewidth=0.9, label="bandpowers" if is_binned else "adaptive multitaper")
    ax.set(
        xlabel=f"frequency [{unit}]",
        ylabel=f"power [{literal(power_unit)}]" if power_unit else "power per unit frequency",
    )
    ax.legend(frameon=False)
    save_figure(figure, path)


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
        if unit:
            raise ValueError("the times do not give their unit, so --frequency-unit needs --time-unit.")
        say("the times do not give their unit, so frequencies are in cycles per that unit; --time-unit names it.")
    unit = unit or series.unit
    return series.sampling_frequency(unit or "s"), unit


def _say_missing(series: Series, settings: Summary, consequence: str) -> None:
    settings["missing_samples"] = missing = int(np.isnan(series.values).sum())
    say(f"{missing} of {len(series.values)} samples are missing, the first {series.first_gap}. {consequence}")


def _in_bins(
    series: Series, fs: float, nw: float, linear: bool, method: MethodChoice, settings: Summary
) -> dict[str, np.ndarray]:
    """The columns of the table. What was chosen is added to `settings`."""
    columns, result = density_with_gaps(series.values, fs, float(parameter(nw, "nw")), linear, method)
    settings["method"] = result.settings["method"]
    _say_missing(series, settings, f"The series is measured in {len(result.k)} bins; --nw sets their width.")
    return columns


def run(
    *,
    series: Path,
    fs: float | None,
    column: str | None,
    time: str | None,
    time_unit: str | None,
    time_zone: str | None,
    sheet: str | None,
    date_order: str | None,
    frequency_unit: str | None,
    fill: str,
    decimal: Decimal | None,
    method: MethodChoice,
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
        series,
        column,
        time=time,
        time_unit=time_unit,
        time_zone=time_zone,
        sheet=sheet,
        date_order=date_order,
        decimal=decimal,
        fill=parse_fill(fill),
    )
    values = found.values
    if np.nanmax(values) == np.nanmin(values):
        raise ValueError(f"the series in {series} is constant, so it has no spectrum; check --column.")
    fs, unit = _frequency_unit(found, fs, frequency_unit)
    fs /= found.stride
    label = {"s": "Hz", "": "cycles per unit of time"}.get(unit, f"cycles per {unit}")
    settings: Summary = {"fs": fs, "nw": nw, "detrend": detrend != "none" and detrend}
    is_binned = bool(found.first_gap) and method != "auto"
    if is_binned:
        if count is not None or nfft is not None or detrend == "none":
            raise ValueError(
                f"--method {method} gives bandpowers; leave out --count, --nfft and --detrend none, or --method."
            )
        columns = _in_bins(found, fs, nw, detrend == "linear", method, settings)
    else:
        settings |= {"count": Slepian(nw, count).count, "nfft": nfft}
        result = psd(values, fill=None, **settings)
        low, high = result.interval()
        arrays = {"frequency": result.frequency, "power": result.power, "low": low, "high": high, "dof": result.dof}
        columns = {name: np.asarray(array) for name, array in arrays.items()}
        if found.first_gap:
            columns["error"] = columns["power"] * np.sqrt(2 / columns["dof"])
            settings["method"] = "multitaper"
            _say_missing(found, settings, "The intervals and the degrees of freedom count them.")
    settings |= {"frequency_unit": label, "file": series.name}
    units = dict.fromkeys(("power", "low", "high", "error"), density_unit(found.value_unit, _TABLE_UNITS.get(unit, "")))
    units = {name: own for name, own in units.items() if name in columns} | {"frequency": _TABLE_UNITS.get(unit, "")}
    outputs.write(
        table=lambda path: write_columns(path, columns, units, settings, {}, overwrite=False),
        plot=lambda path: _draw(columns, label, units["power"], is_binned, path),
    )
    step = -(-len(columns["power"]) // _SHOWN_ROWS)
    peak = columns["frequency"][np.argmax(columns["power"])]
    summary = (
        f"{np.isfinite(values).sum()} samples at fs = {fs:.6g}; the peak is at {peak:.5g}. Frequencies are in {label}."
    )
    click.echo(f"{summary} One row in {step}:" if step > 1 else summary)
    click.echo(format_columns({name: entries[::step] for name, entries in columns.items()}))
