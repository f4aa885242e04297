"""Time series in text and NumPy files."""

import re
from typing import NamedTuple

import numpy as np

from jaxspec.io.files import PathLike, check_input, note
from jaxspec.io.images import kind_of, open_image
from jaxspec.io.text import TextTable, read_table

_TIME = re.compile(r"(t|time|timestamp|date|datetime|year|month|day|m?jd|sec|seconds?|index|sample)(\b|_)")


class Series(NamedTuple):
    values: np.ndarray
    fs: float | None  # from a column of times, if there is one


def _table(path: PathLike) -> TextTable:
    if kind_of(check_input(path)) == "text":
        table = read_table(path)
        return table._replace(values=table.values.T, names=None) if len(table.values) == 1 else table
    with open_image(path) as image:
        if len(image.shape) > 2:
            raise ValueError(f"{path} has shape {image.shape}; a series has one axis, or is a column of a table.")
        values = image.read().reshape(image.shape[0], -1)
    return TextTable(values.T if len(values) < values.shape[1] else values, None, "", {})


def _seconds(labels: list[str]) -> np.ndarray | None:
    try:
        times = np.array([label.removesuffix("Z") for label in labels], "datetime64[us]")
    except (ValueError, UserWarning):
        return None
    return (times - times[0]) / np.timedelta64(1, "s")


def _sampling_frequency(times: np.ndarray, path: PathLike) -> float:
    steps = np.diff(times)
    step = (times[-1] - times[0]) / len(steps)
    # Times are often rounded, and months differ by a tenth.
    if (
        not (uneven := ~(np.abs(steps - np.median(steps)) < 0.4 * step)).any()
        and np.abs(times - times[0] - step * np.arange(len(times))).max() < step / 2
    ):
        return float(1 / step)
    raise ValueError(
        f"the times in {path} are not evenly spaced (see row {np.argmax(uneven) + 2} of the numbers). Resample the "
        "series, or pass its values alone, with NaN in the gaps, to jaxspec estimate."
    )


def read_series(path: PathLike, column: str | None = None) -> Series:
    """One column, chosen by name or by a number counted from 0. A column of times gives the sampling frequency."""
    table = _table(path)
    count = table.values.shape[1]
    names = table.names or [str(number) for number in range(count)]
    time = next((n for n, name in enumerate(names) if count > 1 and _TIME.match(name.lower())), None)
    if time is None and count > 1 and (0 in table.labels or np.all(np.diff(table.values[:, 0]) > 0)):
        time = 0
    choices = [n for n in range(count) if n != time and n not in table.labels]
    if column is not None:
        choices = [n for n in range(count) if n not in table.labels and column in (names[n], str(n))]
    if len(choices) != 1:
        raise ValueError(f"{path} has the columns {', '.join(names)}; choose a column of numbers with --column.")
    values = table.values[:, choices[0]]
    if not np.isfinite(values).all():
        raise ValueError(
            f"{path} has gaps, the first in row {np.argmin(np.isfinite(values)) + 1}; use jaxspec estimate, which "
            "masks them."
        )
    times = (
        None
        if time in (None, choices[0])
        else _seconds(table.labels[time])
        if time in table.labels
        else table.values[:, time]
    )
    if times is None or len(times) < 2:
        return Series(values, None)
    note(f"column {names[time or 0]} of {path} is taken as the time, and column {names[choices[0]]} as the series.")
    return Series(values, _sampling_frequency(times, path))
