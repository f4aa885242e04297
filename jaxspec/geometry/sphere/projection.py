"""What projecting out the monopole, the dipole and templates takes from the windowed power.

A map x loses sum_j T_j (D_j . x). If O takes a map to its modes, two sets of modes then have the mean product

    <O x, O x> - sum_j <O x (D_j . x), O T_j> - sum_i <O T_i, O x (D_i . x)>
               + sum_ij <O T_i, O T_j> <(D_i . x)(D_j . x)>.

The last three terms are found here. Each slot costs two transforms for each template, which for the monopole and the
dipole are those of a coarse grid.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxspec.fields.labels import Kind
from jaxspec.geometry.sphere.legs import Leg
from jaxspec.geometry.sphere.transforms import analyse, cross_power, lmax_of, spread
from jaxspec.geometry.sphere.windows import LOWEST, SphereWindow, under_window
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import stack_of
from jaxspec.runtime.memo import remembered
from jaxspec.runtime.numerics import ratio, tensordot
from jaxspec.runtime.types import Array


class _Group(NamedTuple):
    """Templates with one band limit. Both arrays are [template, label, coefficient]."""

    modes: Array  # O T
    duals: Array  # the coefficients of D


@remembered
def _groups(window: SphereWindow, size: int) -> list[_Group]:
    """Those of a part of this size."""
    grid = window.grid
    leg = window.plain
    groups = []
    if size == 1 and window.unmixing is not None:
        windowed = under_window(leg, LOWEST, window.reach)
        gains = leg.whitening[np.array([0, 1, 1, 1]), None] * math.sqrt(4 * math.pi)
        modes = windowed * gains * spread(ratio(1.0, leg.whitening), window.reach)
        groups.append(_Group(modes[:, None], tensordot(window.unmixing, windowed, 1)[:, None]))
    if (templates := window.templates[size - 1]) is not None:
        xp = namespace(templates.duals)
        modes = xp.stack([xp.stack(window.modes_of_part(own)) for own in templates.maps])
        groups.append(_Group(modes, analyse(grid, templates.duals, grid.lmax, 2 * (size == 2))))
    return groups


def _to_the_sky(leg: Leg, size: int, label: int, modes: Array) -> Array:
    """The transpose of a label's O, from its modes [template, coefficient] to [template, label of the sky, ...]."""
    lmax = lmax_of(modes)
    modes = modes * spread(ratio(math.sqrt(4 * math.pi), leg.whitening), lmax)
    unit = np.eye(size)[label, :, None]
    if size == 2 and leg.derivatives is None:
        return under_window(leg, modes[:, None] * unit, lmax, 2) * spread(leg.whitening, lmax)
    return (under_window(leg, modes, lmax) * spread(leg.whitening, lmax))[:, None] * unit


def _from_the_sky(leg: Leg, size: int, label: int, sky: Array) -> Array:
    """A label's O itself, from [template, label of the sky, coefficient]."""
    lmax = lmax_of(sky)
    sky = sky * spread(leg.whitening, lmax)
    if size == 2 and leg.derivatives is None:
        modes = under_window(leg, sky, lmax, 2)[:, label]
    else:
        modes = under_window(leg, sky[:, label], lmax)
    return modes * spread(ratio(math.sqrt(4 * math.pi), leg.whitening), lmax)


def _padded(values: Array, lmax: int) -> Array:
    return namespace(values).pad(values, [(0, 0)] * (values.ndim - 1) + [(0, lmax + 1 - values.shape[-1])])


def _mixed_term(leg: Leg, size: int, label: int, group: _Group, opposite: int, weights: Array) -> Array:
    """[slot, own label, opposite label, multipole], for the templates of the opposite side."""
    lmax = lmax_of(group.modes)
    rows = namespace(weights, group.modes).asarray(weights)

    def of_slot(slot: Array | int) -> Array:
        own = rows[slot, : lmax + 1]
        if isinstance(own, np.ndarray) and not own.any():
            return np.zeros((size, group.duals.shape[1], lmax + 1))
        sky = _to_the_sky(leg, size, label, group.modes[:, opposite] * spread(own, lmax))
        return cross_power(sky[:, :, None], group.duals[:, None]).sum(0)

    return _padded(stack_of(of_slot, len(rows), rows), leg.grid.lmax)


def periodogram_loss(window: SphereWindow, autos: Array) -> Array:
    """[label, multipole]: what the periodograms of one part lose, if it has these auto-spectra."""
    grid = window.grid
    size = len(autos)
    groups = _groups(window, size)
    images = [group.duals * spread(autos, lmax_of(group.duals)) for group in groups]
    rows = []
    for label, leg in enumerate(window.legs(size)):
        loss: Array = 0 * grid.k
        for group, image in zip(groups, images, strict=True):
            seen = _from_the_sky(leg, size, label, image)
            loss = loss + 2 * _padded(cross_power(seen, group.modes[:, label]).sum(0), grid.lmax)
            for other in groups:
                products = cross_power(group.modes[:, None, label], other.modes[:, label])
                amplitudes = cross_power(image[:, None], other.duals).sum((2, 3))
                loss = loss - _padded(tensordot(amplitudes, products, 2), grid.lmax)
        rows.append(loss * grid.pixel_volume / (2 * grid.k + 1))
    return namespace(*rows).stack(rows)


def projection_loss(first: SphereWindow, second: SphereWindow, kind: Kind, weights: Array) -> Array:
    """[spectrum, slot, spectrum, multipole]: what the sums with the `weights` [spectrum, slot, multipole] lose."""
    grid = first.grid
    ours = _groups(first, kind.left)
    is_own = second is first and kind.left == kind.right
    theirs = ours if is_own else _groups(second, kind.right)
    weights = weights / (2 * grid.k + 1)
    rows = []
    for own, (a, b) in zip(weights, kind.pairs, strict=True):
        loss: Array = np.zeros((len(own), kind.left, kind.right, grid.lmax + 1))
        for group in theirs:
            term = _mixed_term(first.legs(kind.left)[a], kind.left, a, group, b, own)
            loss = loss + (term + term.swapaxes(1, 2) if is_own and a == b else term)
        for group in [] if is_own and a == b else ours:
            loss = loss + _mixed_term(second.legs(kind.right)[b], kind.right, b, group, a, own).swapaxes(1, 2)
        for left, right in ((left, right) for left in ours for right in theirs):
            products = _padded(cross_power(left.modes[:, None, a], right.modes[:, b]), grid.lmax)
            amplitudes = cross_power(left.duals[:, None, :, None], right.duals[:, None])
            loss = loss - tensordot(tensordot(own, products.transpose(2, 0, 1), 1), _padded(amplitudes, grid.lmax), 2)
        rows.append(loss)
    sources = np.eye(len(kind.pairs))[[kind.position(*pair) for pair in np.ndindex(kind.left, kind.right)]]
    stack = namespace(*rows).stack(rows).reshape(len(rows), weights.shape[1], len(sources), -1)
    return namespace(stack).einsum("xbpl,ps->xbsl", stack, sources * grid.pixel_volume)
