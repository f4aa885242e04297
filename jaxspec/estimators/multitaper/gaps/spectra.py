"""What `psd`, `csd` and `line_test` give for series with gaps."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jaxspec.estimators.multitaper import kernels
from jaxspec.estimators.multitaper.gaps.coherency import draw_together
from jaxspec.estimators.multitaper.gaps.model import Model, fit_model, simulations_for, smoother_for
from jaxspec.estimators.multitaper.kernels import Kernel, Setup
from jaxspec.runtime.execution.portable import on_host
from jaxspec.runtime.notes import note, warn_unconverged
from jaxspec.runtime.progress import track

Outcome: TypeAlias = tuple[list[np.ndarray], np.ndarray, np.ndarray]  # as a kernel returns it

_LEAST_SEEN = 0.05  # a series with a smaller fraction of its samples is not measured
# The filled series answers a narrow feature of the spectrum only in part. That is made up for, down to this response.
_LEAST_RESPONSE = 0.5
# A note names the frequencies where the response is below this, if they are more than the next fraction of all.
_HIDDEN_RESPONSE = 1 / 3
_HIDDEN_FRACTION = 0.02
_BATCH_SAMPLES = 2**19  # of the series that are filled together
_CHUNK_SAMPLES = 2**15  # of those that a compiled program takes at once


def _efficiency(tapers: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """[item, 1]: the fraction of the tapers that stay independent. Scattered gaps leave all, and long ones do not."""
    overlaps = tapers * seen[:, None] @ tapers.T
    return (np.trace(overlaps, 0, 1, 2) ** 2 / np.sum(overlaps**2, (1, 2)) / len(tapers))[:, None]


class GapFiller:
    """Measures series [item, time], and then reports on them all. It must be used in float64."""

    def __init__(self, setup: Setup, nw: float, frequency: np.ndarray) -> None:
        self.setup = setup = on_host(setup)
        self.chunk = 1
        self.adaptive = dataclasses.replace(setup, combiner=dataclasses.replace(setup.combiner, adaptive=True))
        self.smoother = smoother_for(setup, nw)
        self.least_samples = max(_LEAST_SEEN * setup.tapers.shape[1], 2 * nw + 1)
        self.frequency = np.abs(frequency)
        self.hidden = np.zeros(len(frequency), bool)
        self.obscured = 0  # the number of series that have hidden frequencies
        self.settled = True

    def _model(self, series: np.ndarray) -> Model:
        model = fit_model(series, self.adaptive, self.smoother, self.chunk)
        self.settled &= bool(model.settled.all())
        return model

    def _measured(self, kernel: Kernel, *series: np.ndarray) -> Outcome:
        results, converged, steps = kernels.in_chunks(kernel, self.setup, self.chunk, *series)
        return list(map(np.asarray, results)), np.asarray(converged), np.asarray(steps)

    def _density(self, kernel: Kernel, model: Model, seen: np.ndarray) -> Outcome:
        (power, dof, *log_variance), converged, steps = self._measured(kernel, model.restored(model.filled))
        efficiency = _efficiency(np.asarray(self.setup.tapers), seen)
        response = np.minimum(model.kept / efficiency, 1)
        is_obscured = np.mean(response < _HIDDEN_RESPONSE, 1) > _HIDDEN_FRACTION
        self.hidden |= np.any(response[is_obscured] < _HIDDEN_RESPONSE, 0)
        self.obscured += int(is_obscured.sum())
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
        drawn = np.array(pair)
        for item in range(len(drawn[0])):
            own = [Model(*(values[item] for values in model)) for model in models]
            drawn[:, item], settled = draw_together(own, seen[:, item], self.adaptive, self.smoother)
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
        places = np.argwhere(~np.isfinite(results[0][..., 1]))
        length = arrays[0].shape[-1]
        self.chunk = min(max(_CHUNK_SAMPLES // length, 1), 2 ** int(np.log2(len(places))))
        too_empty = 0
        for batch in track(
            np.array_split(places, math.ceil(len(places) / max(_BATCH_SAMPLES // length, 1))), "series with gaps"
        ):
            series = np.array(
                [array[*batch.T].reshape(-1, length) for array in arrays], float if self.setup.one_sided else complex
            )
            seen = np.isfinite(series)
            if np.isinf(series).any() or seen.all((0, 2)).any():
                raise ValueError("the series holds infinity, or its power overflows; mark missing samples with NaN.")
            simulations = simulations_for(seen.all(0)) * (seen.sum(2).min(0) >= self.least_samples)
            too_empty += int(np.sum(simulations == 0))
            for count in np.unique(simulations):
                rows = simulations == count
                values, *others = measure(*series[:, rows]) if count else ([np.nan] * len(results), True, 0)
                for whole, part in zip([*results, converged, steps], [*values, *others], strict=True):
                    whole[None][np.zeros(rows.sum(), int), *batch[rows].T] = (
                        part  # a single series has no axis of items
                    )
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
