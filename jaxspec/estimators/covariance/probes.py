"""Correcting the closed form for several labels, at a cost that grows only as the square of their labels.

Let K_ac be the covariance between the modes of the labels a and c, each times the root of its own weights. Under the
geometric mean of those weights, the sums of ab in the slot s and of cd in the slot t have the covariance

    <K_ac, K_bd> + <K_ad, K_bc>,    with <K, L> the trace of K L' over the modes of s and t.

A probe is a set of random signs on the modes of t. Its images under all the K give every such trace, as their products.
Those are right in proportion even for the faint differences of maps that are nearly alike. Where a spectrum has other
weights, the formula gives what that changes.
"""

import math
from collections.abc import Iterable

import jax
import numpy as np

from jaxspec.estimators.covariance.closed_form import Formula, Scene, decoupled, slot_shares, sums_by_formula
from jaxspec.estimators.covariance.draws import Draws, drawn
from jaxspec.estimators.observation.skies import FilteredMaps
from jaxspec.estimators.pseudo.method import aperture_of, mode_weights_of
from jaxspec.fields.labels import SCALAR_KIND
from jaxspec.geometry.base import RandomField
from jaxspec.runtime.execution.precision import in_float32
from jaxspec.runtime.execution.threads import in_threads
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.progress import track
from jaxspec.runtime.randomness import generator, signs
from jaxspec.runtime.scaling import unit_for
from jaxspec.runtime.types import Array

_LEAST_SHARE = 0.05  # a slot is probed if it gives a doubtful bandpower this much of its variance
# A slot gets at most so many probes of each label. On a large map they hold no more modes than the second, if they can.
_MOST_PROBES = 64
_MOST_MODES = 2**19
_MOST_PROBES_IF_LARGE = 4
_FEW_LABELS = 6  # with more, a map counts as larger
_LEAST_OF_FORMULA = 0.01
_LEAKY = 0.6  # of the modes that a mask leaves independent
_SPIKY = 3  # leakage comes in modes of very unequal power, so it takes this many times the probes
_LONG_WAVES = 2  # the slots up to so many waves across the map need its exact correlations at long lags
_FEW_ROWS = 8  # for the products of so few, BLAS is several times slower than dot products
_MOST_CONTRAST = 3e5  # below it, float32 serves on a plane


class _Prober:
    def __init__(self, scene: Scene, formula: Formula, amplitudes: np.ndarray) -> None:
        self.meter = meter = scene.meter
        self.is_wanted = (slot_shares(meter, formula)[~formula.holds] > _LEAST_SHARE).any(0)
        near = np.asarray(meter.binning.index)[(slice(_LONG_WAVES + 1),) * meter.binning.index.ndim]
        self.last_long = max(np.moveaxis(near, axis, 0)[-1].min() for axis in range(near.ndim))
        is_mild = formula.contrast < _MOST_CONTRAST and not unit_for(
            np.square([own.max() for own in formula.periodograms])
        )
        self.dtype = np.dtype(np.float32 if is_mild and not meter.geometry.transforms_on_host else float)
        parts = [aperture_of(channel) for channel in meter.channels], scene.maps()
        self.apertures, self.distribution = in_float32(parts) if self.dtype == np.float32 else parts
        self.for_short_waves = jax.tree.map(
            lambda own: own.for_short_waves() if isinstance(own, RandomField) else own,
            self.distribution,
            is_leaf=lambda own: isinstance(own, RandomField),
        )
        self.sum_type = np.dtype(complex) if formula.has_twins else np.result_type(self.dtype, 1j)
        per_mode = meter.geometry.spectra_transposed(SCALAR_KIND, np.ones((1, *meter.geometry.layout)))
        self.roots = (meter.geometry.spread(amplitudes) * np.sqrt(per_mode)).astype(self.dtype)
        self.slots = meter.geometry.spread(np.asarray(meter.binning.index, np.int16))
        self.order = np.argsort(self.slots.ravel(), stable=True)
        self.starts = np.searchsorted(self.slots.ravel()[self.order], np.arange(1, meter.binning.slots))

    def distribution_for(self, slot: int, chosen: np.ndarray) -> FilteredMaps:
        """The quicker one, unless the longest waves leak into the bins. What leaks into B is short-ranged even then."""
        is_leak = all(self.meter.labels.letters[label] == "B" for label in chosen)
        is_short = slot > self.last_long and (is_leak or not self.is_wanted[: self.last_long + 1].any())
        return self.for_short_waves if is_short else self.distribution

    def images(self, label: int, probe: np.ndarray, distribution: FilteredMaps) -> np.ndarray:
        """[a, mode]: the probe times K_ac for this label c, with the modes in the order of their slots."""
        meter = self.meter
        labels, geometry = meter.labels, meter.geometry
        owner = labels.owners[label]
        modes = np.zeros((len(labels.maps[owner]), *probe.shape), np.result_type(self.dtype, 1j))
        modes[label - labels.span(owner).start] = self.roots[label] * probe
        gradient = self.apertures[owner].transform_transposed(geometry.labelled(modes, transposed=True))
        maps = zip(self.apertures, distribution.covariance_times({owner: gradient}), strict=True)
        found, *others = (np.asarray(geometry.labelled(aperture.transform(own))) for aperture, own in maps)
        found = np.concatenate([found, *others]) if others else found
        found *= self.roots
        return found.reshape(len(found), -1).take(self.order, 1)

    def __call__(self, slot: int, chosen: np.ndarray, source: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """One probe of a slot, in the `chosen` labels.

        It gives [spectrum, slot, spectrum], the covariance of all the sums with that slot's between those labels; and
        for each of them, the number of independent modes that carry the slot's power.
        """
        labels = self.meter.labels
        count = len(labels.owners)
        start, end = np.r_[0, self.starts, self.slots.size][slot : slot + 2]
        values = np.asarray(signs(source, (2 * (end - start),), self.dtype))
        probe = np.zeros(self.slots.shape, np.result_type(self.dtype, 1j))
        probe.ravel()[self.order[start:end]] = values.view(probe.dtype)
        images = np.empty((len(chosen), count, probe.size), self.sum_type)
        distribution = self.distribution_for(slot, chosen)
        for row, label in enumerate(chosen):
            images[row] = self.images(label, probe, distribution)
        a, b = np.transpose(labels.measured)
        traces = np.zeros((count,) * 4)
        rows = []
        for own in np.split(images.reshape(-1, probe.size).view(images.real.dtype), 2 * self.starts, 1):
            products = np.vecdot(own[:, None], own) if len(own) <= _FEW_ROWS else own @ own.T
            traces[np.ix_(chosen, range(count), chosen, range(count))] = products.reshape(images.shape[:2] * 2)
            rows.append(traces[a, a[:, None], b, b[:, None]] + traces[b, a[:, None], a, b[:, None]])
        own = images[range(len(chosen)), chosen, start:end].view(images.real.dtype)
        ranks = ratio((own @ values) ** 2, np.sum(own**2, 1))
        return np.stack(rows, 1), np.asarray(ranks)


class _Mean:
    """The sums over probes of how far they are from the formula, [spectrum, slot, spectrum, slot]."""

    def __init__(self, prober: _Prober, expected: np.ndarray, draws: Draws) -> None:
        self.prober = prober
        self.expected = expected
        self.key = draws.key
        self.total = np.zeros(expected.shape)
        self.counts = np.zeros(expected.shape[2:], int)
        self.ranks = np.zeros((len(prober.roots), expected.shape[1]))  # the mean of each label's independent modes

    def add(self, counts: np.ndarray, chosen: np.ndarray) -> None:
        """So many more probes of each slot."""
        meter = self.prober.meter
        is_covered = np.isin(meter.labels.measured, chosen).all(1)
        done = self.counts.max(0)
        probes = [(slot, done[slot] + number) for slot, count in enumerate(counts) for number in range(count)]

        def probe(place: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
            return self.prober(place[0], chosen, generator(self.key, place[0] * 2 * _MOST_PROBES + place[1]))

        # The images of many labels fill the memory, and the sphere's transforms use all the cores by themselves.
        found: Iterable[tuple[np.ndarray, np.ndarray]] = map(probe, track(probes, "covariance"))
        if len(meter.labels.owners) <= _FEW_LABELS and not meter.geometry.transforms_on_host:
            found = in_threads(probe, probes, meter.geometry.size, label="covariance")
        for (slot, _), (sums, ranks) in zip(probes, found, strict=True):
            self.total[..., slot] += (sums - self.expected[..., slot]) * is_covered
            self.counts[:, slot] += is_covered
            self.ranks[chosen, slot] += ranks / counts[slot]

    def mean(self) -> np.ndarray:
        counts = np.add.outer(self.counts, self.counts)
        return (self.total + self.total.transpose(2, 3, 0, 1)) / counts.clip(1)


def _differences(prober: _Prober, expected: np.ndarray, draws: Draws) -> np.ndarray:
    """The probes of a slot scatter as far as its modes are coupled. A mask alone says how many to begin with.

    Where leakage rules, far fewer modes carry the power, so the labels with that letter then get more.
    """
    meter = prober.meter
    letters = np.array(list(meter.labels.letters))
    modes = meter.binning.total(meter.binning.weights)
    size = max(meter.geometry.size, meter.binning.counts.sum())  # a cut-out of the sphere has more modes than pixels
    most = np.clip(
        _MOST_MODES // (size * math.ceil(len(letters) / _FEW_LABELS)), _MOST_PROBES_IF_LARGE, _MOST_PROBES // 2
    )

    def needed(ranks: Array) -> np.ndarray:
        variance = np.maximum(ratio(1.0, ranks) - ratio(0.5, modes), 0)
        return np.ceil(variance / (2 * draws.precision**2)) * prober.is_wanted

    coverage = min(meter.geometry.coverage(np.asarray(window)) for window in meter.windows)
    first = np.minimum(needed(coverage * modes), most).astype(int)
    found = _Mean(prober, expected, draws)
    found.add(first, np.arange(len(letters)))
    is_leaky = found.ranks < _LEAKY * coverage * modes
    more = np.where(is_leaky, np.minimum(_SPIKY * needed(found.ranks), min(4 * most, _MOST_PROBES)) - first, 0).clip(0)
    for letter in np.unique(letters):
        found.add(more[letters == letter].max(0).astype(int), np.flatnonzero(letters == letter))
    return found.mean()


def corrected(scene: Scene, formula: Formula, draws: Draws) -> Array:
    """The covariance of a concrete scene, with the formula corrected where it is in doubt. One label is drawn whole."""
    meter = scene.meter
    if formula.holds.all():
        return formula.covariance
    if len(meter.labels.owners) == 1 or draws.number or meter.geometry.is_offloaded:
        return drawn(scene, draws, formula, ~formula.holds)
    labels, binning = meter.labels, meter.binning
    weights = dict(zip(labels.measured, mode_weights_of(meter), strict=True))
    own = [
        weights.get((label, label), next(plane for pair, plane in weights.items() if label in pair))
        for label in range(len(labels.owners))
    ]
    amplitudes = np.sqrt(np.abs(own))
    means = [amplitudes[a] * amplitudes[b] for a, b in labels.measured]
    sizes = np.sqrt(np.abs(formula.periodograms))
    scales = np.array(
        [
            ratio(*(binning.total(plane * sizes[a] * sizes[b]) for plane in (weights[a, b], mean)))
            for (a, b), mean in zip(labels.measured, means, strict=True)
        ]
    )
    prober = _Prober(scene, formula, amplitudes)
    expected = np.asarray(sums_by_formula(scene, formula.periodograms, means))
    changes = _differences(prober, expected, draws)
    correction = decoupled(meter, changes * np.multiply.outer(scales, scales))
    is_in_doubt = np.tile((~formula.holds).reshape(len(scales), -1).any(0), len(scales))
    covariance = np.asarray(formula.covariance + correction * (is_in_doubt | is_in_doubt[:, None]))
    # Where the formula is far too high, and a spectrum has weights of its own, the correction can overshoot.
    np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), _LEAST_OF_FORMULA * formula.covariance.diagonal()))
    return covariance
