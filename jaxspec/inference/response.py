"""How a result responds to a spectrum: what a fit or another program needs besides the bandpowers.

It comes from the result's estimator. A survey has none, and keeps the weighted mean of those of its patches.
"""

from typing import NamedTuple

import numpy as np

from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.estimator import plan_of
from jaxspec.fields.grid import Grid
from jaxspec.fields.spectrum import call_spectrum, radial_profile
from jaxspec.inference.result import Result, by_name, stored_response
from jaxspec.runtime.execution.precision import float64
from jaxspec.runtime.notes import note

# Linear interpolation between this many nodes, evenly spaced in log k, is good to about 1e-4 for a power law.
_NODES = 2048
_FAINTEST_BEAM = 1e-20  # the fiducial is divided by it, and must stay within the range of float32


class Response(NamedTuple):
    """The expected bandpowers are `windows` summed against the spectra at `k`."""

    k: np.ndarray
    windows: np.ndarray  # [spectrum, bin, spectrum, k]
    fiducial: np.ndarray  # [spectrum, k]; NaN if there is none
    noise: np.ndarray  # [spectrum, bin]: the bandpowers of the noise that was subtracted
    gain: np.ndarray  # [k]: the beam's factor on the power


def log_nodes(grid: Grid) -> np.ndarray:
    """From below the lowest fine mode to beyond the highest, with room for patches whose pixels differ."""
    lowest = min(np.pi / (size * step) for size, step in zip(grid.shape, grid.spacing, strict=True))
    return np.geomspace(0.7 * lowest, 1.2 * np.pi * np.linalg.norm(1 / np.array(grid.spacing)), _NODES)


def response_of_plan(plan: Plan, k: np.ndarray, splits: int = 1) -> Response:
    """Call it in float64."""
    settings = plan.settings
    fiducial = np.full((len(plan.stokes.names), len(k)), np.nan)
    if settings.fiducial is not None:
        fiducial[:] = 0
        for position, name in enumerate(plan.stokes.names):
            if name in settings.fiducial:
                fiducial[position] = call_spectrum(radial_profile(settings.fiducial[name], settings.grid), [k], name)
    beams = (settings.beam, settings.second_beam or settings.beam)
    gain = np.prod([np.ones(len(k)) if beam is None else np.asarray(beam(k)) for beam in beams], 0)
    return Response(k, np.asarray(plan.windows(k).weights), fiducial, np.asarray(plan.noise_bias) / splits, gain)


def _resampled(response: Response, k: np.ndarray) -> Response:
    position = np.interp(response.k, k, np.arange(len(k)))
    lower = np.minimum(position.astype(int), len(k) - 2)
    windows = np.zeros((*response.windows.shape[:-1], len(k)))
    for index, share in ((lower, 1 - position + lower), (lower + 1, position - lower)):
        np.add.at(windows.T, index, (response.windows * share).T)
    fiducial = np.array([np.interp(k, response.k, row) for row in response.fiducial])
    return Response(k, windows, fiducial, response.noise, np.interp(k, response.k, response.gain))


def _plain_means(result: Result) -> Response:
    edges = np.asarray(result.edges)
    count = len(by_name(result.power))
    k = np.linspace(edges[0], edges[-1], 8 * _NODES + 1)[1:]
    weights = (np.digitize(k, edges) == np.arange(1, len(edges))[:, None]) * k ** (
        len(result.settings.get("shape", "xy")) - 1
    )
    windows = np.einsum("xy,bk->xbyk", np.eye(count), weights / weights.sum(1, keepdims=True))
    return Response(k, windows, np.full((count, len(k)), np.nan), np.zeros(windows.shape[:2]), np.ones(len(k)))


def response_of(result: Result, k: np.ndarray | None = None) -> Response:
    """The response to the sky, through any declared beam that is still in the map. By default `k` is dense."""
    own = _response_to_the_map(result, k)
    beam = np.maximum(result.beam_power(own.k), _FAINTEST_BEAM)
    return Response(own.k, own.windows * beam, own.fiducial / beam, own.noise, own.gain * beam)


def _response_to_the_map(result: Result, k: np.ndarray | None) -> Response:
    if result.estimator is not None:
        with float64():
            nodes = log_nodes(result.estimator.grid) if k is None else k
            return response_of_plan(plan_of(result.estimator), nodes, result.settings.get("splits", 1))
    if (stored := stored_response(result)) is None:
        note("this result holds no bandpower windows, so each bandpower is taken as the plain mean over its bin.")
    response = (
        _plain_means(result) if stored is None else Response(**{name: np.asarray(a) for name, a in stored.items()})
    )
    return response if k is None else _resampled(response, k)
