"""What a result finds only when it is needed: its windows, for every fit and export, and the errors of its splits."""

import math
import weakref
from collections.abc import Sequence

import numpy as np

from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.windows import Response, response_of
from jaxspec.estimators.covariance.assembly import sky_times_noise
from jaxspec.estimators.covariance.closed_form import FORMULA_PRECISION
from jaxspec.estimators.covariance.draws import Draws
from jaxspec.estimators.planned import Planned, plan_of
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.geometry.tables import call_spectrum, radial_profile
from jaxspec.runtime.execution.portable import on_host
from jaxspec.runtime.execution.precision import float64
from jaxspec.runtime.notes import note
from jaxspec.runtime.randomness import key_or_default

# Linear interpolation between this many nodes, evenly spaced in log k, is good to about 1e-4 for a power law.
_NODES = 2048
_FEWEST_MULTIPOLES = 30
_MOST_MULTIPOLES = 100_000
_RESPONSES: "weakref.WeakKeyDictionary[Planned, Response]" = weakref.WeakKeyDictionary()
_WITH_NOISE: "weakref.WeakKeyDictionary[Planned, dict[int, np.ndarray]]" = weakref.WeakKeyDictionary()


def log_nodes(grid: Grid) -> np.ndarray:
    """From below the lowest fine mode to beyond the highest, with room for patches whose pixels differ."""
    return np.geomspace(0.35 * grid.lowest, 1.2 * np.pi * np.linalg.norm(1 / np.array(grid.spacing)), _NODES)


def whole_multipoles(highest: float) -> np.ndarray | None:
    """All from 0 to beyond the `highest`, or evenly spaced ones if they are too many; None if they are too few."""
    top = math.ceil(highest) + 1
    step = 1 if top < _MOST_MULTIPOLES else 5 * top // _MOST_MULTIPOLES
    return np.arange(0, top + step - 1, step) if top >= _FEWEST_MULTIPOLES else None


def response_with_fiducial(plan: Plan, k: np.ndarray, splits: Sequence[int] | None) -> Response:
    """Call it in float64."""
    labels = plan.labels
    response = on_host(response_of(plan, k, splits))
    if any(own.fiducial is None for own in plan.recipe.settings):
        return response
    entries = [plan.recipe.fiducial[labels.positions[pair]] or np.zeros_like for pair in labels.key_pairs]
    rows = [call_spectrum(radial_profile(entry, plan.settings.grid), [k], "the fiducial") + 0 * k for entry in entries]
    return response._replace(fiducial=np.array(rows))


def measured_response(estimator: Planned, splits: Sequence[int] | None) -> Response:
    """Exports want whole multipoles, so those are among its wavenumbers."""
    if estimator not in _RESPONSES:
        grid = estimator.grid
        k = grid.k[1:] if isinstance(grid, SphereGrid) else log_nodes(grid)
        if isinstance(grid, Grid) and grid.ndim == 2 and (multipoles := whole_multipoles(grid.k.max())) is not None:
            k = np.union1d(k, multipoles[1:])
        with float64():
            _RESPONSES[estimator] = response_with_fiducial(plan_of(estimator), k, splits)
    return _RESPONSES[estimator]


def measured_sky_times_noise(estimator: Planned, number: int, splits: int) -> np.ndarray:
    """`sky_times_noise`, which is kept for the next test of the same splits."""
    known = _WITH_NOISE.setdefault(estimator, {})
    if number not in known:
        with float64():
            known[number] = sky_times_noise(
                plan_of(estimator), number, splits, Draws(key_or_default(None), FORMULA_PRECISION)
            )
    return known[number]


def dense_response(
    k: np.ndarray, windows: np.ndarray, noise: np.ndarray, gain: np.ndarray, fiducial: np.ndarray
) -> Response:
    """From windows [spectrum, bin, spectrum, k], and one gain for all the spectra."""
    sources = np.tile(np.arange(len(windows)), (len(windows), 1))
    return Response(
        k, windows, sources, noise, np.broadcast_to(gain, fiducial.shape), np.zeros(fiducial.shape), fiducial
    )


def plain_means(edges: np.ndarray, spectra: int, ndim: int) -> Response:
    """For a result that holds no windows."""
    note("this result holds no bandpower windows, so each bandpower is taken as the plain mean over its bin.")
    k = np.linspace(edges[0], edges[-1], 8 * _NODES + 1)[1:]
    weights = (np.digitize(k, edges) == np.arange(1, len(edges))[:, None]) * k ** (ndim - 1)
    windows = np.einsum("xy,bk->xbyk", np.eye(spectra), weights / weights.sum(1, keepdims=True))
    return dense_response(k, windows, np.zeros(windows.shape[:2]), np.ones(len(k)), np.full((spectra, len(k)), np.nan))
