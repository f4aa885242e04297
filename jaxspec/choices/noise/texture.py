"""What stripes, and any imbalance or correlation of Q and U, add to the variance of products of noise."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxspec.choices.observed import observed_modes
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.optimal.planning import OptimalField
from jaxspec.estimators.pseudo.method import aperture_of, mean_periodograms
from jaxspec.fields.labels import SCALAR_KIND, Part
from jaxspec.runtime.execution.portable import on_host
from jaxspec.runtime.numerics import add_all, ratio, real_product
from jaxspec.runtime.types import Array

_SAMPLED_PIXELS = 2**11
_RUN = 256  # steps, which give a correlation to 0.08
_TWICE_THE_ANGLES = np.arange(5) * np.pi / 5  # of the wavevector; they average a product of four rotations exactly
_SIGNIFICANT = 2  # a growth of this many errors is half believed


class _Noise(NamedTuple):
    """That of one field."""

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
    for term in range(count):
        modes = observed_modes(geometry, plan.fields[0].channel, maps, term + 1)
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
    return _Noise(list(sums / count), list(squares), count, seen, _turned(covariance, parts), windows, depth)


def _concentration(plan: Plan, first: _Noise, second: _Noise, a: Part, b: Part) -> np.ndarray:
    """[bin]: the mean product of the power of two parts, over the product of its means. Stripes make it large."""
    geometry = on_host(plan.geometry)
    binning = on_host(plan.binning)
    left, right = first.power[a.offset], second.power[b.offset]
    weights = binning.weights
    modes = binning.total(weights)

    def mean(plane: Array) -> np.ndarray:
        return np.asarray(ratio(binning.total(plane * weights), modes))

    means = [mean(geometry.spectra(SCALAR_KIND, [own])[0]) for own in (left, right)]
    scatter = 2 / (modes.clip(1) * geometry.coverage(np.asarray(plan.fields[a.field].channel.window)))
    products = mean(first.squares[a.offset] if a == b else geometry.power_products(left, right))
    of_means = means[0] * means[1] - (a == b) * products * scatter / (first.differences * a.size)
    of_means = np.maximum(of_means, means[0] * means[1] / 2) * geometry.own_concentration(first.seen, second.seen)
    growth = np.maximum(ratio(products, of_means) - 1, 0)
    variance = scatter / (first.differences * a.size * second.differences * b.size) * (1 + (a == b))
    return (1 + growth**3 / (growth**2 + _SIGNIFICANT**2 * variance))[binning.reported]


def texture_covariance(plan: Plan, maps: Sequence[np.ndarray], of_noise: Mapping[int, np.ndarray]) -> np.ndarray:
    """What is to be added to the covariance, as [spectrum, spectrum, bin].

    `of_noise` holds, for each field whose noise was measured, the covariance that this alone gives its mean map.
    """
    labels = plan.labels
    bins = len(plan.modes)
    seen = np.flatnonzero(add_all(plan.recipe.settings[number].mask for number in of_noise))
    places = np.random.default_rng(0).choice(seen, min(len(seen), _SAMPLED_PIXELS), replace=False)
    noises = {number: _examined(plan.alone(number), maps[number], places) for number in of_noise}
    added = np.zeros((len(labels.pairs), len(labels.pairs), bins))
    part_of = [part for part in labels.parts for _ in part.labels]

    def own_variance(a: int, b: int) -> np.ndarray:
        """That of the product of the noise in two labels of a field, were they independent."""
        owner = labels.owners[a]
        row = labels.of_map(owner, range(len(labels.pairs))).index(labels.positions[a, b])
        return np.abs(of_noise[owner].diagonal().reshape(-1, bins)[row]) / (1 + (a == b))

    for f, g in itertools.combinations_with_replacement(noises, 2):
        first, second = noises[f], noises[g]
        pairs = [(a, b) for a, b in labels.pairs if (labels.owners[a], labels.owners[b]) == (f, g)]
        i, j = np.transpose(pairs) - np.array([[labels.span(f).start], [labels.span(g).start]])
        ours, theirs = first.windows**2 * first.depth, second.windows**2 * second.depth
        weights = ours[0] * theirs[0]
        tensor = np.einsum("p,pnac,pnbd->acbd", weights, first.matrices, second.matrices, optimize=True)
        tensor = ratio(tensor, weights.sum() * len(_TWICE_THE_ANGLES))
        found, even = tensor[i[:, None], i, j[:, None], j], np.eye(len(pairs))
        if f == g:
            found, even = found + tensor[i[:, None], j, j[:, None], i], even + np.diag(i == j)
            variances = np.array([own_variance(*pair) for pair in pairs]) * len(maps[f]) / first.differences
        else:
            overlaps = [
                (np.square(own).sum(1) ** 0.5) / (noise.windows**2).sum(1)
                for own, noise in ((ours, first), (theirs, second))
            ]
            common = ratio(ours @ theirs.T, (first.windows @ second.windows.T) ** 2 * np.outer(*overlaps))[i, j]
            variances = np.array([np.sqrt(own_variance(a, a)) * np.sqrt(own_variance(b, b)) for a, b in pairs])
            variances *= common[:, None]
        by_parts = {(part_of[a], part_of[b]) for a, b in pairs}
        concentrations = {parts: _concentration(plan, first, second, *parts) for parts in by_parts}
        grown = np.sqrt(variances * [concentrations[part_of[a], part_of[b]] for a, b in pairs])
        plain = np.sqrt(variances)
        rows = [labels.positions[pair] for pair in pairs]
        added[np.ix_(rows, rows)] = found[..., None] * grown * grown[:, None] - even[..., None] * plain * plain[:, None]
    return added
