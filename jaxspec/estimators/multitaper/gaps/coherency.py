"""Filling the gaps of two series together, so that the filled samples are as coherent as the others."""

from collections.abc import Sequence

import numpy as np

from jaxspec.estimators.multitaper.gaps.conditional import Circle, Conditional
from jaxspec.estimators.multitaper.gaps.model import MOST_ROUNDS, Model
from jaxspec.estimators.multitaper.gaps.smoothing import Smoother
from jaxspec.estimators.multitaper.kernels import Setup, plain_coherency

_LEAST_INCOHERENCE = 1e-3  # of the model; with less, the solver would need too many steps
_TOLERANCE = 0.03  # the rounds end when the coherency changes by less than this fraction of its noise, as an rms


def _smoothed(measured: np.ndarray, noise: np.ndarray, smoother: Smoother, tapers: int) -> np.ndarray:
    """Without the two ways in which a mean of coherencies falls short, since the rounds would amplify them."""
    coherency = smoother(measured, noise)
    coherency += smoother(measured - coherency, noise)  # what a turning phase has cancelled
    size = np.abs(coherency)
    return coherency * (1 + (1 - size**2) / (4 * tapers)) / np.maximum(size, 1)


def draw_together(
    models: Sequence[Model], seen: np.ndarray, setup: Setup, smoother: Smoother
) -> tuple[list[np.ndarray], bool]:
    """The two series with one draw of their missing samples, and whether their coherency settled."""
    circle = Circle(seen[None], setup.one_sided)
    first, second = (np.exp(-circle.interpolated(np.log(model.power), setup.nfft) / 2) for model in models)
    white = circle.white_modes(1)
    drawn = filled = np.array([[[model.filled for model in models]]])
    coherency = np.zeros(1)
    for number in range(MOST_ROUNDS):
        measured = plain_coherency(setup, *drawn[0, 0, :, : circle.samples])
        previous = coherency
        noise = np.sqrt(np.maximum(1 - np.abs(previous) ** 2, _LEAST_INCOHERENCE) / len(setup.tapers))
        coherency = _smoothed(measured, noise, smoother, len(setup.tapers))
        if settled := number > 0 and bool(np.mean(np.abs((coherency - previous) / noise) ** 2) < _TOLERANCE**2):
            break
        on_circle = circle.interpolated(coherency, setup.nfft)
        rest = np.sqrt(np.maximum(1 - np.abs(on_circle) ** 2, _LEAST_INCOHERENCE))
        conditional = Conditional(circle, np.array([[[first, 0 * first], [-on_circle * first / rest, second / rest]]]))
        filled = conditional.mean(filled)
        drawn = filled + conditional.deviations(white)
    return [
        model.restored(row) for model, row in zip(models, drawn[0, 0], strict=True)
    ], settled and conditional.converged
