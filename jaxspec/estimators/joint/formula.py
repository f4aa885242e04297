"""The covariance of the sums of several maps, without simulations.

As in `pseudo/closed_form.py`, the modes of the labels a and c have the covariance P_ac(k) G_ac(k - k'), where G_ac is
the transform of the product of their windows. The sums of the spectra ab and cd then have the covariance

    sum over k and k' of v_ab(k) v_cd(k') [P_ac P_bd G_ac conj G_bd + P_ad P_bc G_ad conj G_bc].

P_aa is the mean periodogram, leakage included, and P_ac is R_ac sqrt(P_aa P_cc), with the correlation R of the filtered
spectra. The weights v nearly cancel P, so the sum over pairs of modes is left to the kernels alone. It multiplies the
mean of the rest, which a sample of each slot's modes gives. Uneven noise is a further part of P_aa, with its own G.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxspec.estimators.core.covariance.formula import Formula
from jaxspec.estimators.joint.meter import JointMeter, decoupling_matrix, mode_weights
from jaxspec.estimators.joint.mode_pairs import kernel_sums
from jaxspec.estimators.joint.plan import JointPlan
from jaxspec.fields.lattice import Sampled, multiplicity, unfold
from jaxspec.runtime.numerics import ratio

_SAMPLED_MODES = 200  # of each slot
# Maps that are nearly alike have combinations with very little power. The formula holds while leakage changes the power
# of every combination by less than this fraction.
_MOST_LEAKAGE = 0.25


class _Part(NamedTuple):
    """The sky with any even noise, or the uneven noise."""

    correlation: np.ndarray  # [slot, mode, label, label]: its share of R
    kernel: np.ndarray  # [label, label]: the number of its G


class _Sample(NamedTuple):
    """Some modes of each slot."""

    places: np.ndarray  # [slot, mode], among the flattened native modes
    shares: np.ndarray  # [slot, mode]: they sum to 1 in each slot

    @classmethod
    def of(cls, meter: JointMeter) -> "_Sample":
        counts = (meter.binning.measured * multiplicity(meter.lattice.shape)).ravel()
        index = np.where(counts > 0, np.ravel(meter.binning.index), -1)
        places = np.zeros((meter.binning.slots, _SAMPLED_MODES), int)
        shares = np.zeros(places.shape)
        generator = np.random.default_rng(0)
        for slot in range(meter.binning.slots):
            own = np.flatnonzero(index == slot)
            chosen = own if len(own) <= _SAMPLED_MODES else generator.choice(own, _SAMPLED_MODES, replace=False)
            places[slot, : len(chosen)] = chosen
            shares[slot, : len(chosen)] = counts[chosen] / max(counts[chosen].sum(), 1)
        return cls(places, shares)


class _Kernels:
    """Numbers the distinct products of windows."""

    def __init__(self, windows: Sequence[np.ndarray]) -> None:
        self.windows = windows
        self.first_equal = [next(n for n, other in enumerate(windows) if np.array_equal(own, other)) for own in windows]
        self.products: list[np.ndarray] = []
        self.known: dict[tuple[int, ...], int] = {}

    def add(self, product: np.ndarray) -> int:
        self.products.append(product)
        return len(self.products) - 1

    def between(self, first: int, second: int) -> int:
        pair = tuple(sorted((self.first_equal[first], self.first_equal[second])))
        if pair not in self.known:
            self.known[pair] = self.add(self.windows[first] * self.windows[second])
        return self.known[pair]


def _parts(
    plan: JointPlan, filtered: Sequence[Sampled], sample: _Sample, kernels: _Kernels
) -> tuple[list[_Part], np.ndarray]:
    """The parts, and the total power [slot, mode, label] of the filtered maps."""
    fields = plan.fields
    lattice = plan.lattice

    def sampled(spectrum: Sampled) -> np.ndarray:
        return np.ravel(unfold(Sampled(spectrum.native, np.zeros(())).as_arrays(lattice).native, lattice.shape))[
            sample.places
        ]

    even = np.stack([sampled(spectrum) for spectrum in filtered], -1)[..., fields.positions]
    uneven = np.zeros_like(even)
    of_noise = np.zeros(fields.positions.shape, int)
    for label, owner in enumerate(fields.owners):
        instrument = plan.plans[owner].instrument
        if instrument.pixel_noise is not None:
            components = fields.components[owner]
            is_scalar = components[label - fields.span(owner).start] == "T"
            variance = np.asarray(instrument.pixel_noise.variance)[slice(1) if is_scalar else slice(-2, None)].mean(0)
            weights = kernels.windows[owner] ** 2 * variance
            uneven[..., label, label] = sampled(instrument.response) ** 2 * weights.sum() * lattice.pixel_volume
            of_noise[label, label] = kernels.add(np.asarray(ratio(weights, weights.sum())))
    totals = np.abs(np.diagonal(even + uneven, 0, -2, -1))
    scales = np.sqrt(totals[..., None]) * np.sqrt(totals[..., None, :])
    of_sky = np.array([[kernels.between(first, second) for second in fields.owners] for first in fields.owners])
    parts = [_Part(np.asarray(ratio(even, scales)), of_sky), _Part(np.asarray(ratio(uneven, scales)), of_noise)]
    return parts[: 1 + uneven.any()], totals


def _square_roots(matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(values.clip(0))[..., None, :] @ vectors.mT


def _covariance_of_sums(
    pairs: Sequence[tuple[int, int]], parts: Sequence[_Part], sizes: np.ndarray, shares: np.ndarray, sums: np.ndarray
) -> np.ndarray:
    """[spectrum, slot, spectrum, slot]. `sizes` [slot, mode, spectrum] are v_ab sqrt(P_aa P_bb).

    `sums` are the `kernel_sums`. Between two slots, R is the product of the square roots of theirs. That
    keeps the whole matrix positive.
    """
    a, b = np.transpose(pairs)
    mean_sizes = np.einsum("sm,smx->sx", shares, sizes)
    roots = [_square_roots(np.einsum("sm,smac->sac", shares, part.correlation)) for part in parts]
    slots = len(sizes)
    covariance = np.zeros((len(pairs), slots) * 2)
    for slot in np.flatnonzero(shares.any(1)):
        between = [root[slot] @ root for root in roots]
        weights = shares[slot, :, None, None] * sizes[slot, :, :, None] * sizes[slot, :, None]
        for c, d in ((a, b), (b, a)):
            for one, left in zip(parts, between, strict=True):
                for other, right in zip(parts, between, strict=True):
                    means = (
                        left[:, a[:, None], c]
                        * right[:, b[:, None], d]
                        * mean_sizes[slot, :, None]
                        * mean_sizes[:, None]
                    )
                    products = one.correlation[slot][:, a[:, None], c] * other.correlation[slot][:, b[:, None], d]
                    means[slot] = np.einsum("mxy,mxy->xy", weights, products)
                    kernels = sums[slot][:, one.kernel[a[:, None], c], other.kernel[b[:, None], d]]
                    covariance[:, slot] += (means * kernels).transpose(1, 2, 0)
    return covariance


def _leakage(
    plan: JointPlan, parts: Sequence[_Part], totals: np.ndarray, shares: np.ndarray, kernels: _Kernels
) -> np.ndarray:
    """[bin]: the largest fraction by which leakage changes the power of a combination of the maps."""
    overlaps = np.array([product.sum() for product in kernels.products])
    correlation = sum(part.correlation * overlaps[part.kernel] for part in parts)
    amplitudes = np.sqrt(totals)
    power = np.einsum("sm,sma,smac,smc->sac", shares, amplitudes, correlation, amplitudes, optimize=True)
    transfer = np.mean([np.abs(own.meter.decoupler.coupling[0, :, 0]) for own in plan.plans], 0)
    # What a slot takes from its neighbours comes from just beyond its edges, where the spectra are much like its own.
    steps = np.abs(np.subtract.outer(*[np.arange(len(transfer))] * 2))
    reported = plan.plans[0].binning.reported
    leaked = np.tensordot(transfer * (steps > 1), power, 1)[reported]
    power = power[reported]
    scales = np.sqrt(np.maximum(np.diagonal(power, 0, 1, 2), 1e-300))[..., None]
    values, vectors = np.linalg.eigh(power / scales / scales.mT)
    whitening = vectors / np.sqrt(values.clip(1e-12))[:, None] / scales
    return np.linalg.eigvalsh(whitening.mT @ leaked @ whitening)[:, -1]


def closed_form(
    plan: JointPlan, filtered: Sequence[Sampled], alone: Sequence[Formula]
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the bandpowers, and the bins in which it holds. `alone` are the formulas of the single maps."""
    meter = plan.meter
    fields = plan.fields
    shape = plan.lattice.shape
    sample = _Sample.of(meter)
    kernels = _Kernels([np.asarray(aperture.window) for aperture in meter.apertures])
    parts, totals = _parts(plan, filtered, sample, kernels)
    amplitudes = [np.sqrt(np.abs(power)) for formula in alone for power in formula.power]
    modes = meter.binning.total(meter.binning.measured * multiplicity(shape))
    sizes = []
    for (a, b), weights in zip(fields.pairs, mode_weights(meter), strict=True):
        size = weights * amplitudes[a] * amplitudes[b]
        on_sample = (size / multiplicity(shape)).ravel()[sample.places]
        exact_mean = ratio(meter.binning.total(np.abs(size)), modes)
        sizes.append(on_sample * ratio(exact_mean, np.sum(sample.shares * np.abs(on_sample), 1))[:, None])
    sums = kernel_sums(plan.settings.grid, meter.binning, kernels.products)
    of_sums = _covariance_of_sums(fields.pairs, parts, np.stack(sizes, -1), sample.shares, sums)
    rows = decoupling_matrix(meter).reshape(-1, of_sums[0, 0].size)
    covariance = rows @ of_sums.reshape(rows.shape[1], -1) @ rows.T
    bins = len(plan.settings.edges) - 1
    holds = np.concatenate([np.reshape(formula.holds, (-1, bins)) for formula in alone]).all(0)
    return (covariance + covariance.T) / 2, holds & (
        _leakage(plan, parts, totals, sample.shares, kernels) < _MOST_LEAKAGE
    )
