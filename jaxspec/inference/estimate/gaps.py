"""The spectral density of a series with gaps, as bandpowers on its regular grid."""

import numpy as np
import scipy.special

from jaxspec.choices.method import MethodChoice
from jaxspec.inference.estimate.call import estimate
from jaxspec.results.result import Result

# Planning costs a pass over the series for each bin, so a long series gets fewer bins than this.
_MOST_BINS = 128
_FEWEST_BINS = 24  # but no fewer than this, so that the shape of its spectrum still shows
_WORK = 2e6  # between those limits, the bins times the samples are held to this


def density_edges(length: int, usable: int, nw: float) -> np.ndarray:
    """In cycles per sample. Bins are `nw` fundamentals wide, or wider if they would be too many."""
    width = nw / usable
    top = 0.5 * (1 + 0.5 / length)
    low = 0.75 / length
    most = int(np.clip(_WORK / length, _FEWEST_BINS, _MOST_BINS))
    if (count := int((top - low) / width)) <= most:
        return np.linspace(low, top, max(count, 1) + 1)
    # The first bins grow geometrically, up to the even width of the others.
    widths = np.minimum(np.geomspace(width, width * (2 * count / most) ** 2, most), 2 * (top - low) / most)
    spare = widths - width
    widths = width + spare * (top - low - most * width) / spare.sum()
    return low + np.r_[0, np.cumsum(widths)]


def density_with_gaps(
    values: np.ndarray, fs: float, nw: float, linear: bool, method: MethodChoice
) -> tuple[dict[str, np.ndarray], Result]:
    """The one-sided density's `frequency`, `power`, 95% interval, `dof` and `error`, and their `Result`.

    With `linear`, a trend is projected out as well as the mean.
    """
    edges = 2 * np.pi * density_edges(len(values), int(np.isfinite(values).sum()), nw)
    trend = np.linspace(-1, 1, len(values))[None] if linear else None
    result = estimate(values, 1.0, edges=edges, method=method, fill=None, templates=trend, precision=0.03)
    assert result.estimator is not None
    assert result.estimator.fiducial is not None
    power = np.asarray(result.power)
    error = np.asarray(result.error)
    dof = 2 * (np.asarray(result.estimator.predict(result.estimator.fiducial)) / error) ** 2
    scale = 2 / fs
    tails = scipy.special.chdtri(dof, [[0.975], [0.025]]) / dof
    # A bandpower that leakage has pushed near zero or below says no more than its error does.
    is_clear = power > error
    low, high = np.where(is_clear, power / tails[::-1], [0 * power, np.maximum(power, 0) + 1.96 * error])
    columns = {"power": scale * power, "low": scale * low, "high": scale * high, "dof": dof, "error": scale * error}
    return {"frequency": np.asarray(result.k) * fs / (2 * np.pi), **columns}, result
