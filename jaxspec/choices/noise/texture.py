"""What stripes, and any imbalance or correlation of Q and U, add to the variance of products of noise."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxspec.choices.observed import observed_modes
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.optimal.planning import OptimalField
from jaxspec.estimators.pseudo.method import aperture_of, mean_periodograms, mode_weights_of
from jaxspec.fields.labels import SCALAR_KIND, Part
from jaxspec.geometry.base import power_of
from jaxspec.runtime.execution.portable import on_host
from jaxspec.runtime.numerics import add_all, ratio, real_product
from jaxspec.runtime.types import Array

_SAMPLED_PIXELS = 2**11
_RUN = 256  # steps, which give a correlation to 0.08
_TWICE_THE_ANGLES = np.arange(5) * np.pi / 5  # of the wavevector; they average a product of four rotations exactly
_CROSSED = 3  # differences of each field
_MOST_WAVES = 24
_SIGNIFICANT = 2  # a growth of this many errors is half believed


class _Noise(NamedTuple):
    """That of one field."""

    modes: list[np.ndarray]  # of the first few differences
    power: list[np.ndarray]  # for each part and mode, the mean over the differences of their power over its model
    squares: list[np.ndarray]  # its `power_products` with itself, less what its own scatter adds
    differences: int
    seen: np.ndarray  # the variance of each pixel under the window, up to a factor
    matrices: np.ndarray  # [place, angle, label, label]: the local covariance over the depth
    windows: np.ndarray  # [label, place]
    depth: np.ndarray  # [label, place]


def _expected(plan: Plan, count: int) -> np.ndarray:
    """[label, *native modes]: the power of the noise in the weighted modes, up to a factor in each slot."""
    (planned,) = on_host(plan.fields)
    (instrument,) = on_host(plan.instruments([count]))
    geometry = instrument.geometry
    if planned.channel.is_single_window:
        window = aperture_of(planned.channel)
        return np.abs(mean_periodograms(geometry.leakage(window), window, instrument, None))
    spectra = instrument.spectra(None)
    noise = np.array([spectra[position].on_native(geometry) for position in plan.labels.autos])
    return noise / planned.totals**2 if isinstance(planned, OptimalField) else noise


def _local_covariance(maps: np.ndarray, mask: np.ndarray, places: np.ndarray) -> np.ndarray:
    """[place, component, component], up to a factor: that of the steps along a run of pixels from each place."""
    runs = (places[:, None] + np.arange(_RUN // (len(maps) - 1) + 2)) % mask.size
    pixels = maps.reshape(*maps.shape[:2], -1)[..., runs]
    weights = mask.ravel()[runs]
    steps = np.diff(pixels - pixels.mean(0)) * np.minimum(weights[:, 1:], weights[:, :-1])
    return np.einsum("napx,nbpx->pab", steps, steps)


def _turned(covariance: np.ndarray, parts: Sequence[Part]) -> np.ndarray:
    """From [place, component, component] to the `matrices`."""
    size = covariance.shape[-1]
    rotations = np.tile(np.eye(size), (len(_TWICE_THE_ANGLES), 1, 1))
    if size > 1:
        cos, sin = np.cos(2 * _TWICE_THE_ANGLES), np.sin(2 * _TWICE_THE_ANGLES)
        rotations[:, -2:, -2:] = np.transpose([[cos, sin], [-sin, cos]])
    variances = covariance.diagonal(0, 1, 2).clip(0)
    levels = np.repeat([variances[:, part.span].mean(1) for part in parts], [part.size for part in parts], 0).T
    scaled = np.asarray(ratio(covariance, np.sqrt(levels[:, None] * levels[..., None]))).clip(-2, 2)
    return rotations @ scaled[:, None] @ rotations.mT


def _examined(plan: Plan, maps: np.ndarray, places: np.ndarray) -> _Noise:
    """For the plan of one field."""
    geometry = on_host(plan.geometry)
    settings = plan.settings
    parts = plan.labels.parts
    count = len(maps) - 1
    models = geometry.spread(_expected(plan, len(maps)))
    sums = np.zeros((len(parts), *models.shape[1:]))
    own_squares = 0.0
    kept = []
    for term in range(count):
        modes = observed_modes(geometry, plan.fields[0].channel, maps, term + 1)
        kept += [modes] * (term < _CROSSED and geometry.separates_labels)
        by_label = ratio(real_product(modes, modes), models)
        by_part = np.array([by_label[part.span].mean(0) for part in parts])
        sums += by_part
        own_squares += geometry.power_products(by_part, by_part)
    squares = geometry.power_products(sums, sums)
    if count > 1:
        squares = (squares - own_squares) / (count * (count - 1))
    else:
        squares = np.array([own / (1 + 1 / part.size) for own, part in zip(squares, parts, strict=True)])

    def sampled(planes: Sequence[Array] | Array) -> np.ndarray:
        return np.array([np.ravel(plane)[places] for plane in planes], float)

    covariance = _local_covariance(maps, settings.mask, places)
    windows = sampled(on_host(plan.meter.windows))
    depth = np.ones(windows.shape) if settings.depth is None else sampled(settings.depth)
    seen = np.asarray(plan.meter.windows[0]) ** 2 * (1.0 if settings.depth is None else settings.depth[0])
    return _Noise(kept, list(sums / count), list(squares), count, seen, _turned(covariance, parts), windows, depth)


def _believed(growth: Array, variance: Array) -> np.ndarray:
    """A measured factor, drawn towards 1 as far as chance could explain it."""
    excess = np.maximum(growth - 1, 0)
    return np.asarray(1 + ratio(excess**3, excess**2 + _SIGNIFICANT**2 * variance))


def _concentration(plan: Plan, first: _Noise, second: _Noise, a: Part, b: Part) -> np.ndarray:
    """[bin]: the mean product of the power of two parts, over the product of its means. Stripes make it large."""
    geometry = on_host(plan.geometry)
    binning = on_host(plan.binning)
    left, right = first.power[a.offset], second.power[b.offset]
    weights = binning.weights
    for part in (a, b):
        weights = weights if (dropped := plan.recipe.settings[part.field].dropped) is None else weights * ~dropped
    modes = binning.total(weights)

    def mean(plane: Array) -> np.ndarray:
        return np.asarray(ratio(binning.total(plane * weights), modes))

    means = [mean(geometry.spectra(SCALAR_KIND, [own])[0]) for own in (left, right)]
    scatter = 2 / (modes.clip(1) * geometry.coverage(np.asarray(plan.fields[a.field].channel.window)))
    products = mean(first.squares[a.offset] if a == b else geometry.power_products(left, right))
    of_means = means[0] * means[1] - (a == b) * products * scatter / (first.differences * a.size)
    of_means = np.maximum(of_means, means[0] * means[1] / 2) * geometry.own_concentration(first.seen, second.seen)
    variance = scatter / (first.differences * a.size * second.differences * b.size) * (1 + (a == b))
    return _believed(ratio(products, of_means), variance)[binning.reported]


def _oblique_growth(
    plan: Plan, first: _Noise, second: _Noise, pairs: Sequence[tuple[int, int]], variances: np.ndarray
) -> np.ndarray:
    """[bin]: on the sphere, stripes that do not follow the parallels have no modes of their own, but still add scatter.

    Two differences are crossed, under weights that wave across each bin. Each wave is a draw with the `variances`.
    """
    labels, binning, geometry = plan.labels, on_host(plan.binning), plan.geometry
    crossed = [
        (i, j) for i, j in np.ndindex(len(first.modes), len(second.modes)) if (i < j if first is second else i == j)
    ]
    if not crossed:
        return np.ones(len(plan.modes))
    index = np.asarray(binning.index)
    starts, widths = np.searchsorted(index, index), np.bincount(index)[index]
    orders = np.arange(1, _MOST_WAVES + 1)[:, None]
    waves = 2**0.5 * np.cos(np.pi * orders * (np.arange(len(index)) - starts + 0.5) / widths)
    # The slowest waves count most, since they are the most like the bin's own weights.
    shares = (orders * 2 * np.pi / geometry.extent(plan.settings.mask) < np.diff(plan.settings.edges)) / orders
    weights = mode_weights_of(on_host(plan.meter))
    diagonal = plan.meter.stacked(
        np.einsum("xbxb->xb", own.decoupler.matrix[..., binning.reported]) for own in plan.blocks
    )
    squares = np.zeros(len(plan.modes))
    for (a, b), variance in zip(pairs, variances, strict=True):
        row = labels.positions[a, b]
        left, right = (label - labels.span(labels.owners[label]).start for label in (a, b))
        for i, j in crossed:
            product = power_of(geometry, first.modes[i][left], second.modes[j][right]) * weights[row]
            draws = binning.total(product * waves)[:, binning.reported] * diagonal[row]
            squares += np.sum(ratio(draws**2, variance) * shares, 0)
    near = 0.5 ** np.abs(np.subtract.outer(*[np.arange(len(plan.modes))] * 2)) ** 2
    total = near @ shares.sum(0) * len(crossed) * len(pairs)
    scatter = 2 * near**2 @ np.sum(shares**2, 0) * len(crossed) * len(pairs)
    return _believed(ratio(near @ squares, total), ratio(scatter, total**2))


def _variances(
    plan: Plan, noises: Mapping[int, _Noise], pairs: Sequence[tuple[int, int]], of_noise: Mapping[int, np.ndarray]
) -> np.ndarray:
    """[pair, bin]: that of the product of the noise in two labels of the mean maps, were those independent."""
    labels = plan.labels

    def within(a: int, b: int) -> np.ndarray:
        owner = labels.owners[a]
        row = labels.of_map(owner, range(len(labels.pairs))).index(labels.positions[a, b])
        return np.abs(of_noise[owner].diagonal().reshape(-1, len(plan.modes))[row]) / (1 + (a == b))

    def between(a: int, b: int) -> np.ndarray:
        """The geometric mean of their own, scaled for how far their windows and their depths overlap."""
        windows, depths = (
            np.array([getattr(noises[labels.owners[n]], name)[n - labels.span(labels.owners[n]).start] for n in (a, b)])
            for name in ("windows", "depth")
        )
        factors = ratio((windows**2 * depths) @ (windows**2 * depths).T, (windows @ windows.T) ** 2)
        return (
            np.sqrt(within(a, a)) * np.sqrt(within(b, b)) * ratio(factors[0, 1], np.sqrt(factors[0, 0] * factors[1, 1]))
        )

    return np.array([within(a, b) if labels.owners[a] == labels.owners[b] else between(a, b) for a, b in pairs])


def texture_covariance(
    plan: Plan, maps: Sequence[np.ndarray], of_noise: Mapping[int, np.ndarray], most: np.ndarray
) -> np.ndarray:
    """What is to be added to a covariance with the variances `most` [spectrum, bin], as [spectrum, spectrum, bin].

    `of_noise` holds, for each field with splits, the covariance that its noise alone gives its mean map.
    """
    labels = plan.labels
    seen = np.flatnonzero(add_all(plan.recipe.settings[number].mask for number in of_noise))
    places = np.random.default_rng(0).choice(seen, min(len(seen), _SAMPLED_PIXELS), replace=False)
    noises = {number: _examined(plan.alone(number), maps[number], places) for number in of_noise}
    added = np.zeros((len(labels.pairs), *most.shape))
    part_of = [part for part in labels.parts for _ in part.labels]
    for f, g in itertools.combinations_with_replacement(noises, 2):
        first, second = noises[f], noises[g]
        pairs = [(a, b) for a, b in labels.pairs if (labels.owners[a], labels.owners[b]) == (f, g)]
        rows = [labels.positions[pair] for pair in pairs]
        i, j = np.transpose(pairs) - np.array([[labels.span(f).start], [labels.span(g).start]])
        weights = math.prod(own.windows[0] ** 2 * own.depth[0] for own in (first, second))
        tensor = np.einsum("p,pnac,pnbd->acbd", weights, first.matrices, second.matrices, optimize=True)
        tensor = ratio(tensor, float(np.sum(weights)) * len(_TWICE_THE_ANGLES))
        found, even = tensor[i[:, None], i, j[:, None], j], np.eye(len(pairs))
        variances = _variances(plan, noises, pairs, of_noise)
        grown = np.ones(variances.shape)
        for parts in {(part_of[a], part_of[b]) for a, b in pairs}:
            own = np.array([(part_of[a], part_of[b]) == parts for a, b in pairs])
            grown[own] = _concentration(plan, first, second, *parts)
            expected = (variances * grown * np.diag(found)[:, None])[own]
            grown[own] *= _oblique_growth(plan, first, second, list(itertools.compress(pairs, own)), expected)
        if f == g:  # the noise that is subtracted scatters too, and a spectrum is the mean of its two orders
            found, even = found + tensor[i[:, None], j, j[:, None], i], even + np.diag(i == j)
            variances *= 1 + 1 / first.differences
        plain = np.sqrt(np.minimum(variances, most[rows] / even.diagonal()[:, None]))
        grown = plain * np.sqrt(grown)
        added[np.ix_(rows, rows)] = found[..., None] * grown * grown[:, None] - even[..., None] * plain * plain[:, None]
    return added
