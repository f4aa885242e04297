"""The covariance under single windows, without simulations. It may be traced.

If the prewhitened spectra are nearly flat across the windows' transforms, the modes of the labels a and c have the
covariance P_ac(k) G_ac(k, k'), where G_ac comes from the product of their windows. With the mode weights v, the sums of
the spectra ab and cd then have the covariance

    sum over k and k' of v_ab(k) v_cd(k') [P_ac P_bd G_ac conj G_bd + P_ad P_bc G_ad conj G_bc].

P_aa is the mean periodogram, leakage included, and P_ac is R_ac sqrt(P_aa P_cc), with the correlation R of the filtered
spectra. That is the narrow-kernel approximation of Nicola et al. (2021, arXiv:2010.09717). Uneven noise is a further
part of P_aa, with its own G, and so is the `Spill` of pure B modes.

The *size* v_ab sqrt(P_aa P_bb) has nearly one shape for all the spectra, since the weights nearly cancel the power. So
the sum over pairs of modes is taken once, for their mean shape. That is exact for one scalar field. What each spectrum
has beyond it comes from a sample of each slot's modes.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxspec.estimators.core.meter import Meter
from jaxspec.estimators.covariance.doubt import doubt_of_sums
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.observation.skies import FilteredMaps, filtered_maps, filtered_spectra
from jaxspec.estimators.pseudo.method import aperture_of, mean_periodograms, mode_weights_of, spills_of
from jaxspec.geometry.bins import Binning
from jaxspec.geometry.modes import Sampled
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import portable, stack_of
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.linalg import lower_factors
from jaxspec.runtime.memo import remembered
from jaxspec.runtime.numerics import absolute, add_all, lookup, ratio, root, sign, tensordot
from jaxspec.runtime.types import Array, Scalar

FORMULA_PRECISION = 0.02  # about how well it gives an error bar; a finer precision is had from draws alone
_SAMPLED_MODES = 96  # of each slot


class Scene(NamedTuple):
    """What a covariance is for."""

    meter: Meter
    instruments: Sequence[Instrument]
    sky: Sequence[Sampled]

    def maps(self) -> FilteredMaps:
        return filtered_maps(self.meter.labels, self.instruments, self.sky)


class Formula(NamedTuple):
    covariance: Array  # [bandpower, bandpower]
    doubt: Array  # [bandpower]: below 1 where the formula holds
    variances: Array  # [spectrum, slot], of the sums
    periodograms: list[Array]  # the mean for each label
    has_twins: Array  # whether two labels are nearly alike
    doubt_of_differences: Array  # the most in any bin, for those of twins
    contrast: Array  # of any label's loudest mode with what it has of its own, and not of earlier labels, in a bin

    @property
    def holds(self) -> Array:
        return (self.doubt < 1) & (self.covariance.diagonal() > 0)


def carried(meter: Meter, variances: Array, values: Array) -> Array:
    """For each bandpower, the mean of `values` [spectrum, slot, ...], weighted by each sum's part in its variance."""
    weights = absolute(variances).reshape(*variances.shape, *(1,) * (values.ndim - 2))
    means = ratio(meter.decouple(weights * values, exponent=2), meter.decouple(weights, exponent=2))
    return means.reshape(-1, *values.shape[2:])


def slot_shares(meter: Meter, formula: Formula) -> np.ndarray:
    """[bandpower, slot]: the part that each slot's sums have in its variance."""
    slots = np.eye(meter.binning.slots)
    return np.asarray(carried(meter, formula.variances, np.broadcast_to(slots, (len(formula.variances), *slots.shape))))


def decoupled(meter: Meter, of_sums: Array) -> Array:
    """From a covariance [spectrum, slot, spectrum, slot] to that of the bandpowers."""
    once = meter.decouple(of_sums)
    covariance = meter.decouple(once.transpose(2, 3, 0, 1)).reshape(once.shape[0] * once.shape[1], -1)
    return (covariance + covariance.T) / 2


class _Sample(NamedTuple):
    """Modes that are spread evenly through each slot."""

    places: Array  # [slot, mode], in the flattened layout
    shares: Array  # [slot, mode]: they sum to 1 in each slot

    @classmethod
    def of(cls, binning: Binning) -> "_Sample":
        xp = namespace(binning.index)
        index = xp.where(binning.measured, binning.index, binning.slots).ravel().astype(np.int16)
        order = xp.argsort(index, stable=True)
        starts = xp.searchsorted(index[order], xp.arange(binning.slots + 1, dtype=np.int16))
        steps = xp.diff(starts)[:, None] * (np.arange(_SAMPLED_MODES) + 0.5) / _SAMPLED_MODES
        places = order[xp.minimum(starts[:-1, None] + steps.astype(int), len(order) - 1)]
        weights = binning.weights.ravel()[places] * binning.live[:, None]
        return cls(places, ratio(weights, weights.sum(1, keepdims=True)))

    def __call__(self, plane: Array) -> Array:
        return lookup(plane.ravel(), self.places)

    def mean(self, values: Array) -> Array:
        """From [slot, mode, ...] to [slot, ...]."""
        return namespace(values, self.shares).einsum("sm,sm...->s...", self.shares, values)


class _Part(NamedTuple):
    """The sky with any even noise, the uneven noise, or the spills."""

    correlation: Array  # [slot, mode, label, label]: its share of R
    kernel: np.ndarray  # [label, label]: the number of its G


@remembered
def _product(first: Array, second: Array) -> Array:
    return first * second


def _kernels(windows: Sequence[Array]) -> tuple[list[Array], np.ndarray]:
    """The distinct products of two windows, and the number of that of each two."""

    def is_equal(first: Array, second: Array) -> bool:
        return first is second or (not is_traced(first, second) and np.array_equal(first, second))

    first_equal = [next(n for n, other in enumerate(windows) if is_equal(own, other)) for own in windows]
    pairs = list(itertools.combinations_with_replacement(sorted(set(first_equal)), 2))
    numbers = [[pairs.index((min(a, b), max(a, b))) for a in first_equal] for b in first_equal]
    return [_product(windows[a], windows[b]) for a, b in pairs], np.array(numbers)


def _uneven_noise(scene: Scene, sample: _Sample, products: list[Array]) -> tuple[Array, np.ndarray] | None:
    """Its power [slot, mode, label, label], and the numbers of its kernels, which are added to the `products`."""
    meter = scene.meter
    geometry = meter.geometry
    windows = meter.windows
    levels = [0 * sample.shares] * len(windows)
    kernels = np.zeros(meter.labels.positions.shape, int)
    for part in meter.labels.parts:
        instrument = scene.instruments[part.field]
        if instrument.depth is not None:
            variance = instrument.depth[part.span]
            autos = [instrument.spectra(None)[position] for position in instrument.stokes.autos[part.span]]
        elif (noise := instrument.noise_of(part)) is not None:
            variance = noise.variance * geometry.areas
            autos = [instrument.response * instrument.response * Sampled.constant(geometry.pixel_volume)] * part.size
        else:
            continue
        for label, auto in zip(part.labels, autos, strict=True):
            if label == part.start or windows[label] is not windows[part.start]:
                weights = windows[label] ** 2 * variance.mean(0)
                products.append(ratio(weights, weights.sum()))
            levels[label] = sample(auto.on_native(geometry)) * weights.sum()
            kernels[label, label] = len(products) - 1
    return (namespace(*levels).stack(levels, -1)[..., None] * np.eye(len(levels)), kernels) if kernels.any() else None


def _spilled(
    meter: Meter, spectra: Array, noise: Array, excess: Array, products: list[Array]
) -> tuple[Array, np.ndarray] | None:
    """As `_uneven_noise`. The `excess` [slot, mode, label] is as correlated as the `spectra` that it comes from."""
    if not (spills := spills_of(meter)):
        return None
    xp = namespace(spectra, excess, *jax.tree.leaves(spills))
    labels = meter.labels
    own, numbers = _kernels([spill.amplitude for spill in spills.values()])
    kernels = np.zeros(labels.positions.shape, int)
    kernels[np.ix_(*[list(spills)] * 2)] = numbers + len(products)
    products += own
    source = add_all(spill.source for spill in spills.values()) / len(spills)
    matrix = (spectra @ source)[labels.positions] + noise
    sizes = root(ratio(excess.clip(0) * np.isin(range(len(matrix)), list(spills)), absolute(xp.diag(matrix))))
    return sizes[..., None] * matrix * sizes[..., None, :], kernels


def _parts(scene: Scene, sample: _Sample, periodograms: Sequence[Array]) -> tuple[list[_Part], list[Array], Array]:
    """The parts, the products of windows that their kernels count, and the total power [slot, mode, label]."""
    meter = scene.meter
    labels = meter.labels
    geometry = meter.geometry
    products, kernels = _kernels(meter.windows)
    even = [own.stationary() for own in scene.instruments]
    spectra = [entry.on_native(geometry) for entry in filtered_spectra(labels, even, scene.sky)]
    xp = namespace(*spectra, *products, *periodograms)
    powers = [(xp.stack([sample(own) for own in spectra], -1)[..., labels.positions], kernels)]
    powers += filter(None, [_uneven_noise(scene, sample, products)])
    if geometry.separates_labels:
        seen = xp.stack([sample(own) for own in periodograms], -1) * geometry.pixel_volume
        excess = seen - add_all(power for power, _ in powers).diagonal(0, -2, -1)
        noise = powers[-1][0].max((0, 1)) * (len(powers) > 1)
        powers += filter(None, [_spilled(meter, xp.stack(spectra), noise, excess, products)])
    totals = absolute(add_all(power for power, _ in powers).diagonal(0, -2, -1))
    scales = root(totals[..., None]) * root(totals[..., None, :])
    return [_Part(ratio(power, scales), own) for power, own in powers], products, totals


def _sizes(
    meter: Meter, periodograms: Sequence[Array], of_modes: Sequence[Array], sample: _Sample
) -> tuple[Array, Array, Array]:
    """The mean shape of the sizes on the modes; their means [slot, spectrum]; and their sample [slot, mode, spectrum].

    The sample is scaled to have each size's exact mean square, and is in units of that of the shape.
    """
    binning = meter.binning
    amplitudes = [root(absolute(power)) for power in periodograms]
    for label, owner in enumerate(meter.labels.owners):
        if (kept := aperture_of(meter.channels[owner]).kept) is not None:  # fewer modes scatter more
            amplitudes[label] = amplitudes[label] * kept**-0.25
    modes = binning.total(binning.weights)

    def mean(plane: Array) -> Array:
        return ratio(binning.total(plane * binning.weights), modes)

    shape: Scalar = 0.0
    means = []
    sampled = []
    for (a, b), weights in zip(meter.labels.measured, of_modes, strict=True):
        size = weights / binning.multiplicity * amplitudes[a] * amplitudes[b]
        level = mean(absolute(size))
        size = size * lookup(ratio(1.0, level), binning.index)  # its square could overflow
        shape = shape + absolute(size) / len(meter.labels.measured)
        means.append(level * sample.mean(sign(sample(size))))
        sampled.append(sample(size) * (level * root(ratio(mean(size**2), sample.mean(sample(size) ** 2))))[:, None])
    xp = namespace(*sampled)
    shape = cast(Array, shape)
    samples = ratio(xp.stack(sampled, -1), root(mean(shape**2))[:, None, None])
    return shape, ratio(xp.stack(means, -1), mean(shape)[:, None]), samples


def _of_sums(
    meter: Meter,
    periodograms: Sequence[Array],
    of_modes: Sequence[Array],
    parts: Sequence[_Part],
    products: Sequence[Array],
    sample: _Sample,
) -> Array:
    """[spectrum, slot, spectrum, slot]. Between slots R is the product of their factors, which keeps it positive."""
    binning = meter.binning
    shape, means, sizes = _sizes(meter, periodograms, of_modes, sample)
    pair_sums, factors = meter.geometry.mode_pairs(binning, shape * binning.weights, products)
    xp = namespace(sizes, pair_sums, *(part.correlation for part in parts))
    means, sizes, pair_sums, shares = map(xp.asarray, (means, sizes, pair_sums, sample.shares))
    roots = [xp.asarray(lower_factors(sample.mean(part.correlation))) for part in parts]
    a, b = np.transpose(meter.labels.measured)

    def row(slot: Array | int) -> Array:
        """[slot, spectrum, spectrum]."""
        kernels = tensordot(pair_sums[:, slot].T, factors, 1)
        inside = shares[slot, :, None, None] * sizes[slot, :, :, None] * sizes[slot, :, None]
        outside = means[slot, :, None] * means[:, None]
        is_inside = (xp.arange(binning.slots) == slot)[:, None, None]
        sides = [
            (xp.asarray(part.correlation)[slot], own[slot] @ own.mT, part.kernel)
            for part, own in zip(parts, roots, strict=True)
        ]
        terms = []
        for (c, d), left, right in itertools.product(((a, b), (b, a)), sides, sides):
            ac = (..., a[:, None], c)
            bd = (..., b[:, None], d)
            within = (inside * left[0][ac] * right[0][bd]).sum(0)
            factor = xp.where(is_inside, within, outside * left[1][ac] * right[1][bd])
            terms.append(factor * kernels[:, left[2][ac], right[2][bd]])
        return add_all(terms)

    return stack_of(row, binning.slots, sizes).transpose(2, 0, 3, 1)


def sums_by_formula(scene: Scene, periodograms: Sequence[Array], of_modes: Sequence[Array]) -> Array:
    """The covariance of the sums, if the spectra gave their modes these weights."""
    sample = _Sample.of(scene.meter.binning)
    return _of_sums(scene.meter, periodograms, of_modes, *_parts(scene, sample, periodograms)[:2], sample)


@portable(heavy=True)
def closed_form(scene: Scene, periodograms: list[Array] | None = None) -> Formula:
    """Giving the mean `periodograms`, if they are known, saves time."""
    meter = scene.meter
    labels = meter.labels
    if periodograms is None:
        periodograms = []
        for number, (channel, instrument) in enumerate(zip(meter.channels, scene.instruments, strict=True)):
            window = aperture_of(channel)
            sky = labels.of_map(number, scene.sky)
            periodograms += mean_periodograms(meter.geometry.leakage(window), window, instrument, sky)
    sample = _Sample.of(meter.binning)
    parts, products, totals = _parts(scene, sample, periodograms)
    of_sums = _of_sums(meter, periodograms, mode_weights_of(meter), parts, products, sample)
    xp = namespace(of_sums)
    variances = xp.einsum("xsxs->xs", of_sums)

    overlaps = xp.stack([product.sum() for product in products])
    correlation = add_all(part.correlation * overlaps[part.kernel] for part in parts)
    power = sample.mean(root(totals[..., None]) * correlation * root(totals[..., None, :]))
    doubt, has_twins, of_differences = doubt_of_sums(meter, scene.instruments, scene.sky, periodograms, power)
    doubt = carried(meter, variances, doubt)
    own = lower_factors(power[meter.binning.reported]).diagonal(0, 1, 2) ** 2 / meter.geometry.pixel_volume
    contrasts = ratio(xp.stack([plane.max() for plane in periodograms]), own, otherwise=np.inf)
    contrast = xp.where(meter.binning.modes[:, None] > 0, contrasts, 0).max()
    return Formula(decoupled(meter, of_sums), doubt, variances, periodograms, has_twins, of_differences, contrast)
