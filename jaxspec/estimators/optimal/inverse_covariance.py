"""From a fiducial and a mask to the weight W."""

import math
import sys
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import scipy.fft
import scipy.linalg

from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.optimal.form import Inverse, Optimal
from jaxspec.estimators.optimal.model import Model
from jaxspec.estimators.optimal.neighbours import Neighbours, find_neighbours
from jaxspec.estimators.optimal.whitening import Whitening, lag_sums, make_whitening, solve_patterns
from jaxspec.fields.stokes import Stokes
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.flat.lattice import Lattice
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.limits import check_memory
from jaxspec.runtime.notes import method_option
from jaxspec.runtime.types import Array

# W treats variances within this factor as equal, so that pixels under smoothly varying noise share patterns.
_NOISE_STEP = 1.2
# The number of neighbours from which a pixel is predicted, by the number of axes. Polarisation takes 50% more.
_NEIGHBOURS = {1: 24, 2: 60, 3: 60}
# If under this fraction of the pixels are near a gap or an edge, 60% as many neighbours are used.
_FEW_ROWS = 0.15
# The number of neighbours is lowered until all the rows of G hold fewer numbers than this, which is 0.5 GB.
_MOST_ENTRIES = 6e7
_FEWEST_NEIGHBOURS = 8  # but never below this, or G would whiten too poorly

# For T or QU: the number of neighbours and the levels of noise that were last asked for, and what was found.
Found: TypeAlias = dict[str, tuple[tuple[int, bytes | None], Neighbours]]


class Weighted(NamedTuple):
    channel: Optimal
    products: list[np.ndarray]  # for each part, [pair, *modes]: the mean products of a probe's padded modes, if asked


def _noise_levels(variance: np.ndarray, faintest: float) -> tuple[np.ndarray, np.ndarray]:
    """The variances in steps, and a number for each pixel that tells its steps."""
    steps = np.round(np.log1p(variance / faintest) / math.log(_NOISE_STEP)).astype(np.int64)
    return faintest * (_NOISE_STEP**steps - 1), np.tensordot((steps.max() + 1) ** np.arange(len(steps)), steps, 1)


def _neighbour_count(model: Model, usable: np.ndarray, levels: np.ndarray | None) -> int:
    """Far from gaps, the weights of the modes make up for a short stencil, so a map with few gaps needs fewer."""
    components = len(model.power)
    plain = usable
    if levels is not None:
        distinct, repeats = np.unique(levels[usable], return_counts=True)
        plain = usable & (levels == distinct[repeats.argmax()])
    crossings = sum(np.count_nonzero(np.diff(plain, axis=axis, prepend=False)) for axis in range(usable.ndim))

    def stored_rows(count: int) -> float:
        return min(usable.sum(), np.sum(usable & ~plain) + crossings * count ** (1 / usable.ndim))

    count = _NEIGHBOURS[usable.ndim] * (3 if components > 1 else 2) // 2
    if stored_rows(count) < _FEW_ROWS * usable.sum():
        count = count * 3 // 5
    while count > _FEWEST_NEIGHBOURS and stored_rows(count) * count * components**2 > _MOST_ENTRIES:
        count = int(0.8 * count)
    check_memory(
        "The optimal method",
        40.0 * stored_rows(count) * count * components**2,
        f"use {method_option('pseudo')}, or patches",
    )
    return count


@portable()
def _weighted(whitening: Whitening, maps: Array) -> Array:
    return whitening.transposed(*whitening.whiten(maps))


def _with_templates(whitening: Whitening, templates: np.ndarray, valid: np.ndarray, components: int) -> Inverse:
    """With T' W T = L L', the duals are T L^-T, and v is G'G times them."""
    duals = np.einsum("ij,t...->itj...", np.eye(components), templates * valid).reshape(-1, components, *valid.shape)
    lost = np.array([_weighted(whitening, maps) for maps in duals]).reshape(duals.shape)
    if len(duals):
        gram = duals.reshape(len(duals), -1) @ lost.reshape(len(duals), -1).T
        values, vectors = scipy.linalg.eigh((gram + gram.T) / 2 / np.sqrt(np.abs(np.outer(*[np.diag(gram)] * 2))))
        # A template so smooth that its weight is lost in rounding is already removed by G.
        factors = np.where(values > 1e-13, values, np.inf) ** -0.5
        mixing = vectors.T * factors[:, None] / np.sqrt(np.abs(np.diag(gram)))
        duals = np.tensordot(mixing, duals, 1)
        lost = np.tensordot(mixing, lost, 1)
    return Inverse(whitening, lost, duals)


def make_weight(
    settings: Settings,
    model: Model,
    padded_shape: tuple[int, ...] | None = None,
    *,
    most_neighbours: int = sys.maxsize,
    found: Found | None = None,
) -> Weighted:
    """Pass the same dict as `found` to each call for one mask, so that its neighbours are sought only once."""
    found = {} if found is None else found
    grid = cast(Grid, settings.grid)
    lattice = cast(Lattice, settings.geometry)
    stokes = settings.stokes
    valid = settings.mask > 0
    templates = np.ones((int(settings.remove_mean), *grid.shape))
    if (others := settings.template_basis()) is not None:
        templates = np.concatenate([templates, others])
    axes = tuple(range(-grid.ndim, 0))
    inverses = []
    products = []
    for own in stokes.parts:
        kind = stokes.components[own.span]
        part = model.part(own.span)
        xi = part.correlations(lattice, Stokes(kind))
        variance, levels = (None, None) if part.variance is None else _noise_levels(part.variance, min(part.floors))
        count = min(_neighbour_count(part, valid, levels), most_neighbours)
        wanted = count, None if levels is None else levels.tobytes()
        if kind not in found or found[kind][0] != wanted:
            found[kind] = wanted, find_neighbours(valid, grid, count, lattice.periodic, levels)
        neighbours = found[kind][1]
        table = solve_patterns(neighbours, xi, variance)
        inverses.append(_with_templates(make_whitening(neighbours, table, grid.shape), templates, valid, len(kind)))
        if padded_shape is None:
            continue
        means = scipy.fft.rfftn(lag_sums(neighbours, table, padded_shape), axes=axes).real
        for lost in inverses[-1].lost:
            modes = scipy.fft.rfftn(lost, padded_shape, axes)
            means -= (modes[:, None] * modes.conj()).real
        products.append(np.array([means[pair] for pair in Stokes(kind).pairs]))
    anchor = np.array(np.argmax(valid), np.int32) if settings.remove_mean else None
    return Weighted(Optimal(tuple(inverses), valid, anchor), products)
