"""The models that `fit` knows by name, with their first guesses."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxspec.runtime.types import Array, Scalar

Parameters = dict[str, float]


def power_law(k: Array, amplitude: Scalar, slope: Scalar) -> Array:
    return amplitude * k**slope


def broken_power_law(k: Array, amplitude: Scalar, slope: Scalar, high_slope: Scalar, k_break: Scalar) -> Array:
    """Continuous, with `slope` below `k_break` and `high_slope` above."""
    return amplitude * k**slope * jnp.maximum(k / k_break, 1) ** (high_slope - slope)


def power_law_and_noise(k: Array, amplitude: Scalar, slope: Scalar, noise: Scalar) -> Array:
    """The noise is white in the map, so `fit` divides it by the beam."""
    return amplitude * k**slope + noise


def _line(k: np.ndarray, power: np.ndarray, error: np.ndarray) -> Parameters:
    """A straight line through the logs. It is biased, but near enough to start from."""
    size = np.hypot(power, error)
    sign = np.sign(np.sum(power / size)) or 1.0
    slope, intercept = (
        np.polyfit(np.log(k), np.log(size), 1, w=np.minimum(size / error, 10)) if len(k) > 1 else (0, np.log(size[0]))
    )
    return {"amplitude": float(sign * np.exp(intercept)), "slope": float(slope)}


def _broken_starts(k: np.ndarray, power: np.ndarray, error: np.ndarray) -> list[Parameters]:
    """The misfit has a local minimum for each place of the break."""
    places = np.unique(np.linspace(1, len(k) - 2, 5).round().astype(int))
    return [
        _line(k[: n + 1], power[: n + 1], error[: n + 1])
        | {"high_slope": _line(k[n:], power[n:], error[n:])["slope"], "k_break": float(k[n])}
        for n in places
    ]


def _noisy_starts(k: np.ndarray, power: np.ndarray, error: np.ndarray) -> list[Parameters]:
    half = max(len(k) // 2, 2)
    return [
        _line(k[:half], power[:half], error[:half]) | {"noise": float(share * np.abs(power).min())}
        for share in (0.1, 0.9)
    ]


class NamedModel(NamedTuple):
    function: Callable[..., Array]
    parameters: int
    starts: Callable[[np.ndarray, np.ndarray, np.ndarray], list[Parameters]]


MODELS = {
    "powerlaw": NamedModel(power_law, 2, lambda *points: [_line(*points)]),
    "broken": NamedModel(broken_power_law, 4, _broken_starts),
    "powerlaw+noise": NamedModel(power_law_and_noise, 3, _noisy_starts),
}
