"""What `psd`, `csd` and `line_test` give for series with gaps."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jaxspec.estimators.multitaper import kernels
from jaxspec.estimators.multitaper.gaps.coherency import draw_together
from jaxspec.estimators.multitaper.gaps.model import Model, fit_model, smoother_for
from jaxspec.estimators.multitaper.kernels import Kernel, Setup
from jaxspec.runtime.execution.batching import map_items
from jaxspec.runtime.notes import note, warn_unconverged
from jaxspec.runtime.progress import track

Outcome: TypeAlias = tuple[list[np.ndarray], np.ndarray, np.ndarray]  # as a kernel returns it

_LEAST_SEEN = 0.05  # a series with a smaller fraction of its samples is not measured
# The filled series answers a narrow feature of the spectrum only in part. That is made up for, down to this response.
_LEAST_RESPONSE = 0.5
# A note names the frequencies where the response is below this, if they are more than the next fraction of all.
_HIDDEN_RESPONSE = 1 / 3
_HIDDEN_FRACTION = 0.02


def _efficiency(tapers: np.ndarray, seen: np.ndarray) -> float:
    """The fraction of the tapers that stay independent. Scattered gaps leave all, and long ones do not."""
    overlaps = tapers * seen @ tapers.T
    return float(np.trace(overlaps) ** 2 / np.sum(overlaps**2) / len(tapers))


class GapFiller:
    """Measures series one by one, and then reports on them all. It must be used in float64."""

    def __init__(self, setup: Setup, nw: float, frequency: np.ndarray) -> None:
        self.setup = setup
        self.adaptive = dataclasses.replace(setup, combiner=dataclasses.replace(setup.combiner, adaptive=True))
        self.smoother = smoother_for(setup, nw)
        self.least_samples = max(_LEAST_SEEN * setup.tapers.shape[1], 2 * nw + 1)
        self.frequency = np.abs(frequency)
        self.hidden = np.zeros(len(frequency), bool)
        self.obscured = 0  # the number of series that have hidden frequencies
        self.settled = True

    def _model(self, series: np.ndarray) -> Model:
        model = fit_model(series, self.adaptive, self.smoother)
        self.settled &= model.settled
        return model

    def _measured(self, kernel: Kernel, *series: np.ndarray) -> Outcome:
        results, converged, steps = map_items(kernel, self.setup, *(row[None] for row in series))
        return [np.array(result)[0] for result in results], np.asarray(converged)[0], np.asarray(steps)[0]

    def _density(self, kernel: Kernel, model: Model, seen: np.ndarray) -> Outcome:
        (power, dof, *log_variance), converged, steps = self._measured(kernel, model.restored(model.filled))
        efficiency = _efficiency(np.asarray(self.setup.tapers), seen)
        response = np.minimum(model.kept / efficiency, 1)
        if np.mean(response < _HIDDEN_RESPONSE) > _HIDDEN_FRACTION:
            self.hidden |= response < _HIDDEN_RESPONSE
            self.obscured += 1
        response = np.maximum(response, _LEAST_RESPONSE)
        ratio = model.measured / (model.kept * model.power)
        raised = np.where(ratio > 1, 1 + (ratio - 1) / response, ratio ** (1 / response))
        # Whatever other weights or a trend add to the adaptive spectrum has lost nothing to the gaps.
        adaptive = model.measured * model.scale**2 * np.asarray(self.setup.density) * self.setup.sides
        power += (raised / (ratio * model.kept) - 1) * np.minimum(power, adaptive)
        share = efficiency * response**2
        return [power, dof * share, *(variance / share for variance in log_variance)], converged, steps

    def density(self, kernel: Kernel, series: np.ndarray) -> Outcome:
        return self._density(kernel, self._model(series), np.isfinite(series))

    def lines(self, kernel: Kernel, series: np.ndarray) -> Outcome:
        """A draw of the missing samples, unlike their mean, leaves the test its level."""
        model = self._model(series)
        return self._measured(kernel, model.restored(model.filled + model.deviation))

    def cross(self, kernel: Kernel, *pair: np.ndarray) -> Outcome:
        """The coherency of one joint draw, times the amplitudes that `density` gives."""
        seen = np.isfinite(pair)
        models = [self._model(series) for series in pair]
        drawn, settled = draw_together(models, seen, self.adaptive, self.smoother)
        self.settled &= settled
        (_, coherence, phase), converged, steps = self._measured(kernel, *drawn)
        first, second = (
            self._density(kernels.Density(jackknife=False), model, row)[0][0]
            for model, row in zip(models, seen, strict=True)
        )
        power = np.sqrt(first) * np.sqrt(second * coherence) * np.exp(1j * phase)
        return [power, coherence, phase], converged, steps

    def mend(self, measure: Callable[..., Outcome], arrays: list[np.ndarray], outcome: Outcome) -> None:
        """Replace the NaN in an outcome [..., frequency] by `measure` of those series in `arrays` [..., time]."""
        results, converged, steps = outcome
        with_gaps = [tuple(index) for index in np.argwhere(~np.isfinite(results[0][..., 1]))]
        too_empty = 0
        for index in track(with_gaps, "series with gaps"):
            series = [array[index].astype(float if self.setup.one_sided else complex) for array in arrays]
            if np.isinf(series).any() or np.isfinite(series).all():
                raise ValueError("the series holds infinity, or its power overflows; mark missing samples with NaN.")
            if np.isfinite(series).sum(1).min() < self.least_samples:
                too_empty += 1
                values = [np.full(1, np.nan)] * len(results)
                converged[index] = True
            else:
                values, converged[index], steps[index] = measure(*series)
            for result, row in zip(results, values, strict=True):
                result[index] = row
        self._report(too_empty, converged.size)

    def _report(self, too_empty: int, count: int) -> None:
        cause = f"fewer than {np.ceil(self.least_samples):.0f} of {self.setup.tapers.shape[1]} samples"
        if too_empty == count:
            raise ValueError(f"the series has {cause} that are not NaN; cut out a stretch with fewer gaps.")
        if too_empty:
            note(f"{too_empty} of the {count} series or segments have {cause} that are not NaN, and give NaN.")
        if self.hidden.any():
            hidden = self.frequency[self.hidden]
            which = f"in {min(self.obscured, count)} of the {count} series or segments, " if count > 1 else ""
            note(
                f"{which}the gaps hide most of the spectrum at {self.hidden.mean():.0%} of the frequencies, between "
                f"{hidden.min():.4g} and {hidden.max():.4g}. There it rests on a smooth model, and weak or narrow "
                "features may be missed."
            )
        if not self.settled:
            warn_unconverged(
                "the spectrum by which the gaps are filled did not settle, so its weakest parts may be too high; "
                "compare it with that of a stretch with fewer gaps."
            )
