"""How flat a stencil makes a spectrum, and the stencil that makes it flattest. Neither needs simulations."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxspec.fields.spectrum import magnitude
from jaxspec.geometry.bins import ring_of
from jaxspec.geometry.flat.stencils import offsets, round_footprint
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.geometry.sphere.stencils import HIGHEST_DEGREE, laplacian_powers
from jaxspec.runtime.notes import warn_unconverged
from jaxspec.runtime.numerics import multiply_all
from jaxspec.runtime.types import Array

# By the number of axes; a few thousand nodes in all resolve a smooth spectrum.
_NODES_PER_AXIS = {1: 2048, 2: 64, 3: 24}
# Modes outside the bins count this much, so that a stencil cannot make them loud enough to leak in.
_OUTSIDE_WEIGHT = 0.03
_MOST_STEPS = 200  # of Newton's method, which needs some tens


class Target(NamedTuple):
    """A spectrum on a sample of the quadrant of fine modes, dense near k = 0."""

    phases: np.ndarray  # [node, axis]: radians per pixel
    power: np.ndarray  # summed over the modes that each node stands for
    interest: np.ndarray  # sums to 1: how much each node's flatness matters
    degree: np.ndarray | None = None  # if stencils must be polynomials in the Laplacian, the highest that they may have


def make_target(given: AnyGrid, edges: np.ndarray, spectra: Sequence[Callable[[np.ndarray], Array]]) -> Target:
    """One stencil has to serve all the `spectra`, so each counts in proportion to its level in the bins."""
    grid = given.tangent
    is_sphere = isinstance(given, SphereGrid)
    count = _NODES_PER_AXIS[grid.ndim]
    numbers = [
        np.unique(np.round(np.r_[0, np.geomspace(1, n, count // 2), np.linspace(0, n, count // 2)])) for n in grid.shape
    ]
    cells = [np.diff(np.r_[0, (row[1:] + row[:-1]) / 2, row[-1]]) for row in numbers]
    phases = np.meshgrid(*(np.pi * row / n for row, n in zip(numbers, grid.shape, strict=True)), indexing="ij")
    k = magnitude([phase / step for phase, step in zip(phases, grid.spacing, strict=True)]).ravel()[1:]
    k = np.maximum(k, 2 * is_sphere)  # it has no monopole and no dipole
    modes = functools.reduce(np.multiply.outer, cells).ravel()[1:]
    ring = ring_of(k, edges) + 1
    inside = (ring > 0) & (ring < len(edges))
    # Leakage hurts each bin alike, so bins with few modes deserve more power per mode.
    interest = inside * modes / np.sqrt(np.bincount(ring, modes)[ring])
    interest = interest / max(interest.sum(), 1e-300) + _OUTSIDE_WEIGHT * modes / modes.sum()
    interest /= interest.sum()
    power = 1e-30 * modes
    for spectrum in spectra:
        values = np.asarray(spectrum(k), float)
        if values.max() > 0:
            power = power + modes * values / np.exp(interest @ np.log(np.maximum(values, 1e-16 * values.max())))
    nodes = np.stack([phase.ravel()[1:] for phase in phases], 1)
    return Target(nodes, power / modes.sum(), interest, np.array(HIGHEST_DEGREE) if is_sphere else None)


def _basis(target: Target, support: int, shape: tuple[int, ...]) -> np.ndarray:
    """[kernel, tap]: those that a stencil is made of. The first is the identity."""
    inside = round_footprint(support, shape)
    if target.degree is not None:
        powers = laplacian_powers(min(min(shape) // 2, int(target.degree)))
        margins = [((size - powers.shape[1]) // 2,) * 2 for size in shape]
        return np.array([own.ravel() for own in np.pad(powers, [(0, 0), *margins]) if not own[~inside].any()])
    distance = [np.abs(offset) for offset in offsets(shape)]
    corners = itertools.product(*(range(size // 2 + 1) for size in shape))
    patterns = [math.prod(d == c for d, c in zip(distance, corner, strict=True)) * inside for corner in corners]
    return np.array([pattern.ravel() for pattern in patterns if pattern.any()], float)


def _cosines(target: Target, shape: tuple[int, ...], xp: ModuleType = np) -> Array:
    """[tap, node]: each tap's part in the transfer function of an even kernel."""
    factors = (xp.cos(offset[..., None] * target.phases[:, axis]) for axis, offset in enumerate(offsets(shape)))
    return multiply_all(factors).reshape(math.prod(shape), -1)


def unevenness(target: Target, kernel: Array, xp: ModuleType = jnp) -> Array:
    """The log of the arithmetic over the geometric mean of the prewhitened power, up to a constant."""
    gain = (kernel.ravel() @ _cosines(target, kernel.shape, xp)) ** 2
    return xp.log(target.power @ gain) - target.interest @ xp.log(gain + 1e-24 * xp.sum(kernel**2))


def _triangle(rows: np.ndarray) -> np.ndarray:
    """R, such that R' R = rows rows'."""
    return np.triu(scipy.linalg.lapack.dgeqrf(rows.T, overwrite_a=True)[0][: len(rows)])


def flattest_stencil(target: Target, support: int, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The kernel of least `unevenness`, and directions from it that each change its effect by about 100%.

    With a positive transfer function T, sum(P T^2) / 2 - mean(log T) is convex, so Newton's method finds it.
    """
    basis = _basis(target, support, shape)
    design = basis @ _cosines(target, shape)
    root_interest = np.sqrt(target.interest)
    # Square roots of the Hessian keep the precision that a spectrum spanning many decades needs.
    of_power = _triangle(design * np.sqrt(target.power))

    def cost(taps: np.ndarray) -> float:
        gain = taps @ design
        return np.inf if gain.min() <= 0 else np.sum((of_power @ taps) ** 2) / 2 - target.interest @ np.log(gain)

    taps = np.eye(len(basis))[0] / np.sqrt(target.power.sum())
    least = cost(taps)
    for _ in range(_MOST_STEPS):
        of_logs = _triangle(np.vstack([design * (root_interest / (taps @ design)), root_interest]))
        matrix = np.vstack([of_power, of_logs[:, :-1]])
        step = np.linalg.lstsq(matrix, np.r_[-of_power @ taps, of_logs[:, -1]], rcond=1e-14)[0]
        before = least
        while (least := cost(taps + step)) > before:
            step /= 2
        taps = taps + step
        if before - least < 1e-7:
            break
    else:
        warn_unconverged(
            "the fit of the prewhitening stencil did not converge, so the errors may be larger than need be."
        )
    _, strengths, directions = np.linalg.svd(matrix, full_matrices=False)
    kernel = taps @ basis
    scale = np.abs(kernel).max()
    return kernel.reshape(shape) / scale, (directions / strengths[:, None] @ basis).reshape(-1, *shape) / scale
