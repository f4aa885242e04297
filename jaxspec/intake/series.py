"""Series as `psd` and its kin are given them, put on one even grid of times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxspec.intake.coordinates import axis_of, is_labelled, on_grid, plain_values
from jaxspec.runtime.arrays import as_lazy_float, parameter
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.notes import note
from jaxspec.runtime.types import Array, ArrayLike, Scalar


class Timed(NamedTuple):
    values: list[Array]  # of one shape, in the order of time, with NaN in the gaps
    fs: Scalar
    axis: int  # that of time, counted from 0
    unit: str = ""
    time_unit: str = ""
    dims: tuple[str, ...] = ()  # the names of the spectrum's axes


def filled_steps(values: np.ndarray) -> slice | None:
    """If only every n-th sample along the last axis is ever filled, the slice that takes those."""
    if np.isfinite(values[..., :2]).reshape(-1, 2).any(0).all():
        return None
    places = np.flatnonzero(np.isfinite(values).reshape(-1, values.shape[-1]).any(0))
    stride = int(np.gcd.reduce(np.diff(places))) if len(places) > 2 else 1
    return slice(places[0] % stride, None, stride) if stride > 1 else None


def take_series(given: Sequence[ArrayLike], fs: Scalar | None, axis: int) -> Timed:
    raise NotImplementedError
