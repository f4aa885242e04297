"""Noticing a line in a wide bin of a series. A bandpower weighs a bin for a smooth spectrum, and may then miss it."""

import numpy as np
import scipy.ndimage

from jaxspec.estimators.core.plan import Plan
from jaxspec.inference.pilot.curves import tapered_periodogram, without_templates
from jaxspec.inference.result import Result
from jaxspec.runtime.notes import note, option

_NEIGHBOURS = 65  # the level around a mode is the median of so many; a line fills about five
_FALSE_ALARMS = 1e-5  # the chance that a series with a smooth spectrum has a mode that is taken for a line
_MISS = 3.0  # errors by which a bandpower must differ from the plain mean; the two weigh the samples differently
_FACTOR = 1.5  # or this factor, since a line that raises a bandpower raises its error too
_LINE_SHARE = 0.2  # lines matter in a bin if they exceed its error, or this fraction of its mean


def note_lines(plan: Plan, series: np.ndarray, result: Result) -> None:
    """The plain mean over each bin comes from a tapered periodogram. That leaks, so it is trusted only at a line."""
    grid = plan.settings.grid
    binning = plan.binning
    observation = plan.settings.observation()
    cleaned = without_templates(observation, series[None])[0]
    periodogram = tapered_periodogram(cleaned, grid, plan.settings.mask)
    level = scipy.ndimage.median_filter(periodogram, _NEIGHBOURS, mode="nearest") / np.log(2)
    # The level is uncertain, and is taken half as high again.
    lines = np.where(periodogram > 1.5 * np.log(len(level) / _FALSE_ALARMS) * level, periodogram - level, 0)
    lines[: _NEIGHBOURS // 8] = 0  # the rise of a steep spectrum towards zero is no line
    gain = np.maximum(np.asarray(observation.instrument.gain().native), 1e-100)
    plain, of_lines = np.asarray(binning.mean(np.array([periodogram, lines]) / gain, grid.shape))[:, binning.reported]
    total = np.asarray(result.power) + np.asarray(plan.noise_bias)[0]
    error = np.sqrt(np.diagonal(result.gaussian_covariance))
    is_off = (np.abs(plain - total) > _MISS * error) | (total > _FACTOR * plain) | (plain > _FACTOR * total)
    missed = np.flatnonzero(is_off & (of_lines > np.minimum(error, _LINE_SHARE * plain)))
    if len(missed):
        worst = missed[np.argmax(of_lines[missed])]
        k = grid.k[np.argmax(lines * (binning.index == binning.reported.start + worst))]
        remedy = option("js.psd", "jaxspec psd without --method")
        note(
            f"a line at k = {k:.5g} lies inside a wide bin, so that bandpower is {total[worst] / plain[worst]:.2g} "
            f"times the mean over its bin; {len(missed)} of the {len(error)} bins miss their means so. Use narrower "
            f"bins, or {remedy}, which resolves lines and takes gaps."
        )
