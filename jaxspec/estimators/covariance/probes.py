"""Correcting the closed form for several fields, at a cost that grows only as the square of their labels.

Let K_ac be the covariance between the modes of the labels a and c, each times the root of its own weights. Under the
geometric mean of those weights, the sums of ab in the slot s and of cd in the slot t have the covariance

    <K_ac, K_bd> + <K_ad, K_bc>,    with <K, L> the trace of K L' over the modes of s and t.

A probe is a set of random signs on the modes of t. Its images under all the K give every such trace, as their products.
Those are right in proportion even for the faint differences of maps that are nearly alike. Where a spectrum has other
weights, the formula gives what that changes.
"""

import numpy as np

from jaxspec.estimators.covariance.closed_form import Formula, Scene, decoupled, slot_shares, sums_by_formula
from jaxspec.estimators.covariance.draws import Draws
from jaxspec.estimators.pseudo.method import aperture_of, mode_weights_of
from jaxspec.fields.labels import SCALAR_KIND
from jaxspec.geometry.base import LARGE_MAP
from jaxspec.runtime.execution.threads import in_threads
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.progress import track
from jaxspec.runtime.randomness import generator, signs

_LEAST_SHARE = 0.05  # a slot is probed if it gives a doubtful bandpower this much of its variance
_MOST_PROBES = 32  # of a slot; on a `LARGE_MAP` they are fewer in proportion, down to the next
_MOST_PROBES_IF_LARGE = 4


class _Prober:
    def __init__(self, scene: Scene, amplitudes: np.ndarray) -> None:
        self.meter = meter = scene.meter
        self.distribution = scene.maps()
        per_mode = meter.geometry.spectra_transposed(SCALAR_KIND, np.ones((1, *meter.geometry.layout)))
        self.roots = meter.geometry.spread(amplitudes) * np.sqrt(per_mode)
        self.slots = meter.geometry.spread(np.asarray(meter.binning.index, np.int16))
        self.order = np.argsort(self.slots.ravel(), stable=True)
        self.starts = np.searchsorted(self.slots.ravel()[self.order], np.arange(1, meter.binning.slots))

    def images(self, label: int, probe: np.ndarray) -> np.ndarray:
        """[a, mode]: the probe times K_ac for this label c, with the modes in the order of their slots."""
        meter = self.meter
        labels, geometry = meter.labels, meter.geometry
        owner = labels.owners[label]
        modes = np.zeros((len(labels.maps[owner]), *probe.shape), complex)
        modes[label - labels.span(owner).start] = self.roots[label] * probe
        gradient = aperture_of(meter.channels[owner]).transform_transposed(geometry.labelled(modes, transposed=True))
        maps = zip(meter.channels, self.distribution.covariance_times({owner: gradient}), strict=True)
        found = np.concatenate([geometry.labelled(aperture_of(channel).transform(own)) for channel, own in maps])
        return (found * self.roots).reshape(len(found), -1).take(self.order, 1)

    def __call__(self, slot: int, source: np.random.Generator) -> np.ndarray:
        """[spectrum, slot, spectrum]: one probe's estimate of the covariance of all the sums with those of a slot."""
        labels = self.meter.labels
        count = len(labels.owners)
        probe = signs(source, (*self.slots.shape, 2), np.dtype(float)).view(complex)[..., 0] * (self.slots == slot)
        images = np.empty((count, count, probe.size), complex)
        for label in range(count):
            images[label] = self.images(label, probe)
        a, b = np.transpose(labels.measured)
        rows = []
        for own in np.split(images.reshape(count**2, -1).view(float), 2 * self.starts, 1):
            traces = (own @ own.T).reshape((count,) * 4)
            rows.append(traces[a, a[:, None], b, b[:, None]] + traces[b, a[:, None], a, b[:, None]])
        return np.stack(rows, 1)


def _counts(scene: Scene, formula: Formula, draws: Draws) -> np.ndarray:
    """The probes of each slot. Their scatter comes from the coupling of modes, so a full map needs fewer."""
    meter = scene.meter
    binning = meter.binning
    is_wanted = (slot_shares(meter, formula)[~formula.holds] > _LEAST_SHARE).any(0)
    coverage = min(meter.geometry.coverage(np.asarray(window)) for window in meter.windows)
    needed = np.ceil(ratio(1 / coverage - 0.5, 2 * binning.total(binning.weights) * draws.precision**2))
    most = np.clip(_MOST_PROBES_IF_LARGE * LARGE_MAP // meter.geometry.size, _MOST_PROBES_IF_LARGE, _MOST_PROBES)
    return np.minimum(needed, most).astype(int) * is_wanted


def probed(scene: Scene, formula: Formula, draws: Draws) -> np.ndarray:
    """The covariance of a concrete scene, with the formula corrected where it is in doubt."""
    meter = scene.meter
    labels, binning, geometry = meter.labels, meter.binning, meter.geometry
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
    prober = _Prober(scene, amplitudes)
    counts = _counts(scene, formula, draws)
    expected = np.asarray(sums_by_formula(scene, formula.periodograms, means))
    changes = np.zeros(expected.shape)
    work = geometry.size * len(labels.owners) * (not geometry.transforms_on_host)  # those use all the cores
    probes = [(slot, number) for slot, count in enumerate(counts) for number in range(count)]
    for start in track(range(0, len(probes), 2), "covariance"):
        batch = probes[start : start + 2]
        found = in_threads(
            lambda own: prober(own[0], generator(draws.key, own[0] * _MOST_PROBES + own[1])), batch, work
        )
        for (slot, _), sums in zip(batch, found, strict=True):
            changes[..., slot] += sums - expected[..., slot]
    changes = (changes + changes.transpose(2, 3, 0, 1)) * ratio(1.0, counts[:, None] + counts + 0.0)[:, None]
    return np.asarray(formula.covariance + decoupled(meter, changes * np.multiply.outer(scales, scales)))
