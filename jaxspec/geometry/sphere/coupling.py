"""The mean of the windowed power, as an integral over the angle between two pixels.

With A(angle) the correlation of the two windows, and d^l the `Wigner` function of the two spins,

    E[l] = integral of d^l A xi,    xi = sum over l' of (2 l' + 1) / (4 pi) T_l' C_l' d^l',

where T is the transfer function of the whitening. All three factors are polynomials in the cosine, so Gauss-Legendre
nodes give it exactly. It is the sum over 3j symbols of Hivon et al. (2002, ApJ 567, 2), at a cost of lmax^2 for a bin.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxspec.fields.labels import Kind
from jaxspec.geometry.base import Form, Leakage
from jaxspec.geometry.bins import Binning, sum_by_index
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.geometry.sphere.laplacian import Laplacian
from jaxspec.geometry.sphere.legs import Leg, spin_factor
from jaxspec.geometry.sphere.projection import periodogram_loss, projection_loss
from jaxspec.geometry.sphere.stencils import transfer
from jaxspec.geometry.sphere.transfer import ROUGH_SIMULATIONS, SIMULATIONS, find_transfer
from jaxspec.geometry.sphere.transforms import Wigner, cross_power, degrees, lag_nodes, window_modes
from jaxspec.geometry.sphere.windows import SphereWindow
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.numerics import absolute, ratio
from jaxspec.runtime.types import Array


def _lags(power: Array, nodes: int) -> Array:
    """A times the weights of the nodes, from the `cross_power` of two windows."""
    return 2 * np.pi * lag_nodes(nodes)[1] * Wigner(power.shape[-1] - 1, nodes)(power)[..., 0, :]


def _window_power(first: Leg, second: Leg) -> Array:
    grid = first.grid
    return cross_power(*(window_modes(grid, leg.quadrature, grid.lmax) for leg in (first, second)))


def _measure(grid: SphereGrid, lmax: int) -> np.ndarray:
    """From power in units of pixel variance to the terms of xi."""
    return (2 * np.arange(lmax + 1) + 1) * grid.pixel_volume / (4 * np.pi)


class SphereLeakage(Leakage):
    def __init__(self, first: SphereWindow, second: SphereWindow | None) -> None:
        self.first = first
        self.second = second or first
        self.grid = first.grid

    def _terms(self, kind: Kind, spectrum: int, values: Array, is_response: bool) -> list[tuple[int, Array]]:
        """What one spectrum's sources give it, by their positions; the `values` are [spectrum, ..., multipole].

        They are the sources' power or, for a response, weights on the spectrum's own multipoles.
        """
        grid = self.grid
        a, b = kind.pairs[spectrum]
        legs = self.first.legs(kind.left)[a], self.second.legs(kind.right)[b]
        spins = sum(
            size == 2 and leg.derivatives is None for size, leg in zip((kind.left, kind.right), legs, strict=True)
        )
        before = transfer(grid, legs[0].stencil, legs[1].stencil, (legs[0].window, legs[1].window), grid.lmax)
        before = before * _measure(grid, grid.lmax)
        for leg in legs:
            before = before * (1 if leg.derivatives is None else leg.whitening)
        if self.first.unmixing is not None or self.second.unmixing is not None:
            before = before * (grid.k > 1)
        after = ratio(1.0, legs[0].whitening * legs[1].whitening)
        wigner = Wigner(grid.lmax, 3 * grid.lmax // 2 + 1, spins)
        lags = _lags(_window_power(*legs), wigner.nodes)
        sources = [(spectrum, 1, 1)]
        if spins == 2:  # the masks turn E into B, and B into E
            sources.append((kind.position(1 - a, 1 - b), -1, 1 if a == b else -1))
        terms = []
        for source, order, sign in sources:
            given = values[spectrum] * after if is_response else values[source] * before
            found = wigner(wigner(given)[..., ::order, :] * lags, transposed=True)
            terms.append((source, sign * found * (before if is_response else after)))
        return terms

    def _transfer(self, kind: Kind, simulations: int) -> tuple[Array, Array, np.ndarray] | None:
        """If there is a cut: the `Transfer` of each spectrum, and the position of that with E and B exchanged."""
        if self.first.kept is None and self.second.kept is None:
            return None
        found = find_transfer(self.first, None if self.second is self.first else self.second, simulations)
        a, b = np.transpose(kind.pairs)
        places = a - 2 * (kind.left == 2), b - 2 * (kind.right == 2)
        others = [kind.position(kind.left - 1 - i, kind.right - 1 - j) for i, j in kind.pairs]
        return found.direct[places], found.mixing[places], np.array(others)

    def after_the_cut(self, kind: Kind, periodograms: Array, simulations: int = ROUGH_SIMULATIONS) -> Array:
        if (found := self._transfer(kind, simulations)) is None:
            return periodograms
        direct, mixing, others = found
        return direct * periodograms + mixing.clip(0) * periodograms[others]

    def whitening(self, kind: Kind) -> Array:
        left, right = self.first.legs(kind.left), self.second.legs(kind.right)
        rows = [left[a].whitening * right[b].whitening for a, b in kind.pairs]
        return namespace(*rows).stack(rows)

    def periodogram(self, kind: Kind, spectra: Sequence[Sampled], *, roughly: bool = False) -> Array:
        if all(entry.is_constant for entry in spectra) and self.second is self.first:
            variances = [spectra[position].fine for position in kind.leading]
            return self.after_the_cut(kind, white_periodogram(self.first, kind, variances))
        values = namespace(*(entry.fine for entry in spectra)).stack(
            [entry.fine + 0 * self.grid.k for entry in spectra]
        )
        rows = [sum(term for _, term in self._terms(kind, n, values, False)) for n in range(len(spectra))]
        autos = values[np.array(kind.leading)] * (True if self.first.unmixing is None else self.grid.k > 1)
        for position, loss in zip(kind.leading, periodogram_loss(self.first, autos), strict=True):
            rows[position] = rows[position] - loss
        return self.after_the_cut(kind, namespace(*rows).stack(rows))

    def responses(self, form: Form) -> Array:
        """[spectrum, slot, spectrum, multipole]: that of each sum to the power at each multipole."""
        kind, weights = form.kind, _slot_weights(form)
        if (found := self._transfer(kind, SIMULATIONS)) is None:
            return self._responses(kind, weights)
        direct, mixing, others = found
        responses = self._responses(kind, weights * direct[:, None])
        return (
            responses + self._responses(kind, (weights * mixing[:, None])[others])[others]
            if mixing.any()
            else responses
        )

    def _responses(self, kind: Kind, weights: Array) -> Array:
        count = len(kind.pairs)
        rows = []
        for spectrum in range(count):
            terms = self._terms(kind, spectrum, weights, True)
            by_source = [sum((term for n, term in terms if n == source), 0 * terms[0][1]) for source in range(count)]
            rows.append(namespace(*by_source).stack(by_source, 1))
        loss = projection_loss(self.first, self.second, kind, weights)
        if self.first.unmixing is not None or self.second.unmixing is not None:
            loss = loss * (self.grid.k > 1)
        return namespace(*rows).stack(rows) - loss

    def coupling(self, form: Form, powers: Array, levels: Array | None, tolerance: float) -> Array:
        binning = form.binning
        matrix = sum_by_index(self.responses(form) * powers, binning.fine_index, binning.slots)
        # E and B have no modes below l = 2, so a slot that has no others is left out of the solution.
        is_void = (binning.total(binning.weights * (self.grid.k > 1)) == 0) & (form.kind.left + form.kind.right > 2)
        return matrix + np.eye(len(powers))[:, None, :, None] * (np.eye(binning.slots) * is_void)[:, None]


def _slot_weights(form: Form) -> Array:
    """[spectrum, slot, multipole]."""
    binning = form.binning
    is_inside = binning.index == np.arange(binning.slots)[:, None]
    return (form.mode_weights * np.ones((len(form.kind.pairs), 1)))[:, None] * is_inside


def leakage_of(form: Form) -> SphereLeakage:
    return SphereLeakage(cast(SphereWindow, form.first), cast(SphereWindow | None, form.second))


def _stencil_noise(leg: Leg, variance: Array) -> Array:
    """The noise far from any edge is exact. What the edges add is found for even noise, and scaled to theirs.

    Pixel noise has no band limit, so the transfer function is followed to twice that of the grid.
    """
    grid = leg.grid
    squares = leg.quadrature**2
    xp = namespace(squares, variance, leg.whitening)
    level = xp.sum(squares * variance)
    if leg.stencil is None:
        return level + 0 * grid.k
    even = transfer(grid, leg.stencil, leg.stencil, (leg.window,) * 2, 2 * grid.lmax)
    power = _window_power(leg, leg)
    nodes = 2 * grid.lmax + 1
    lags = Wigner(2 * grid.lmax, nodes)(even * _measure(grid, 2 * grid.lmax)) * _lags(power, nodes)
    beyond = 1 - power.sum() * grid.pixel_volume  # the window's power in the corners of the lattice
    edges = Wigner(grid.lmax, nodes)(lags, transposed=True) + beyond * even[grid.lmax] - even[: grid.lmax + 1]
    inside = even[: grid.lmax + 1]
    at_edges = level
    if np.ndim(variance):
        weights = absolute(Laplacian(grid, 0)(leg.window[None])[0]) * leg.window + 1e-9 * leg.window**2
        at_edges = xp.sum(weights * variance * (1 if grid.areas is None else grid.areas)) / weights.sum()
        inside = transfer(grid, leg.stencil, leg.stencil, (squares, variance), grid.lmax)
    return ratio(level * inside + at_edges * edges, leg.whitening**2)


def _pure_noise(leg: Leg, variances: Sequence[Array]) -> Array:
    assert leg.derivatives is not None
    first, second = leg.derivatives
    lmax = leg.grid.lmax
    mean = (variances[0] + variances[1]) / 2
    level, slope = ((squares * mean).sum() for squares in (leg.quadrature**2, first[0] ** 2 + first[1] ** 2))
    bend = (second[1] ** 2 * variances[0] + second[0] ** 2 * variances[1]).sum()
    return ratio(level * spin_factor(lmax, 2) ** 2 + 4 * slope * spin_factor(lmax, 1) ** 2 + bend, leg.whitening**2)


def white_periodogram(window: SphereWindow, kind: Kind, variances: Sequence[Array]) -> Array:
    """[spectrum, multipole]: its mean for independent pixels with these variances, one for each component of a part."""
    plain = _stencil_noise(window.plain, (variances[0] + variances[-1]) / 2)
    if kind.left == 1:
        return plain[None]
    plain = plain * (window.grid.k > 1)
    of_b = plain if window.pure is None else _pure_noise(window.pure, variances)
    return namespace(plain, of_b).stack([plain, 0 * plain, of_b])


def expectation(form: Form, spectra: Sequence[Sampled], variance: Array | None) -> Array:
    """As `Geometry.expectation`. Constant spectra are those of pixel noise, which has no band limit."""
    leakage = leakage_of(form)
    window = leakage.first
    grid = leakage.grid
    kind = form.kind
    variances = [0.0] * kind.left if variance is None else list(variance)
    sums: Array | float = 0.0
    if form.second is None and kind.is_symmetric and all(entry.is_constant for entry in spectra):
        variances = [own + spectra[position].fine for own, position in zip(variances, kind.leading, strict=True)]
    else:
        values = [entry.fine + 0 * grid.k for entry in spectra]
        responses = leakage.responses(form)
        sums = (responses * namespace(*values).stack(values)).sum((2, 3))
        if variance is None:
            return sums
    white = leakage.after_the_cut(kind, white_periodogram(window, kind, cast(list[Array], variances)), SIMULATIONS)
    # The few modes that are projected out lose what they would if the noise were even.
    level = (window.plain.quadrature**2 * (variances[0] + variances[-1]) / 2).sum()
    loss = projection_loss(window, window, kind, _slot_weights(form))[:, :, np.array(kind.leading)].sum((2, 3))
    return sums + form.binning.total(white * form.mode_weights) - level * loss


def mode_pairs(grid: SphereGrid, binning: Binning, weights: Array, products: Sequence[Array]) -> tuple[Array, Array]:
    """As `Geometry.mode_pairs`. The product of two kernels is a multiple of their mean power in each octave of l."""
    lmax = (grid.lmax + 1) // 2  # they have next to no power above that
    xp = namespace(weights, *products)
    kernels = xp.stack([window_modes(grid, product, lmax) for product in products])
    powers = cross_power(kernels, kernels).mean(0)[None]
    factors = xp.ones((1, 1, 1))
    if len(products) > 1:
        octaves = np.ceil(np.log2(np.arange(lmax + 1) + 1))
        members = (kernels[:, np.flatnonzero(octaves[degrees(lmax)] == octave)] for octave in np.unique(octaves))
        grams = xp.stack([(own @ own.conj().T).real for own in members])
        factors = ratio(grams, xp.trace(grams, axis1=1, axis2=2)[:, None, None] / len(products))
        powers = powers * (octaves == np.unique(octaves)[:, None])
    nodes = grid.lmax + lmax // 2 + 1
    rows = Wigner(grid.lmax, nodes)(weights * (binning.index == np.arange(binning.slots)[:, None]))[:, 0]
    return (rows * _lags(powers, nodes)[:, None]) @ rows.T, factors
