"""What can be measured with a meter. Each function takes raw maps, and gives its values and whether they converged."""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxspec.estimators.core.meter import Meter
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import stack_of, total_of
from jaxspec.runtime.numerics import ratio, root, tensordot
from jaxspec.runtime.types import Array


def _as_two_sets(meter: Meter, maps: Sequence[Array]) -> tuple[list[Array], list[Array] | None]:
    """Filtered maps. If there are twice as many as fields, the later half is a second set."""
    count = len(meter.channels)
    return meter.prefilter(maps[:count]), meter.prefilter(maps[count:]) if maps[count:] else None


def bandpowers(meter: Meter, *maps: Array) -> tuple[Array, Array]:
    return meter.bandpowers(*_as_two_sets(meter, maps))


def pseudo_spectrum(meter: Meter, *maps: Array) -> tuple[Array, Array]:
    sums = meter.sums(*_as_two_sets(meter, maps))
    return sums[:, meter.binning.reported] * meter.geometry.pixel_volume, np.array(True)


def mixture_of(splits: Array, term: Array | int) -> Array:
    """Term 0 is the mean of n splits. The others are n - 1 independent maps with as much noise, and no sky."""
    if len(splits) == 1:
        return splits[0]
    mixing = scipy.linalg.helmert(len(splits), full=True) / len(splits) ** 0.5
    # Taking one split off first keeps a bright sky from rounding the noise.
    weights = namespace(splits, term).asarray(mixing.astype(splits.dtype))[term]
    return tensordot(weights[1:], splits[1:] - splits[0], 1) + splits[0] * (term == 0)


def without_split_noise(
    meter: Meter, of_means: Array, counts: Sequence[int], noise_of: Callable[[int], Array]
) -> Array:
    """The spectra of fields that have these `counts` of splits, and the noise of one split, stacked.

    A field's own spectra are the mean over its pairs of splits. That equals the power of their mean, less the mean
    power of the other mixtures, so n transforms serve for all the pairs. `noise_of` a field gives the sums of those.
    A field with one split has its noise bias subtracted instead.
    """
    noise = list(meter.bias)
    factors = np.ones(len(noise))
    for number, count in enumerate(counts):
        if count > 1:
            rows = meter.labels.of_map(number, range(len(noise)))
            factors[rows] = count
            for row, sums in zip(rows, noise_of(number) / (count - 1), strict=True):
                noise[row] = sums
    xp = namespace(of_means)
    power = meter.decouple(of_means - xp.stack(noise))
    return xp.stack([power, meter.decouple(xp.stack(noise)) * factors[:, None].astype(power.dtype)])


def split_bandpowers(meter: Meter, *splits: Array) -> tuple[Array, Array]:
    """`without_split_noise`, for fields that each come as [split, ...]."""

    def noise_of(number: int) -> Array:
        own, maps = meter.alone(number), splits[number]
        return total_of(lambda term: own.sums(own.prefilter([mixture_of(maps, term + 1)])), len(maps) - 1, maps)

    of_means = meter.sums(meter.prefilter([mixture_of(own, 0) for own in splits]))
    return without_split_noise(meter, of_means, [len(own) for own in splits], noise_of), np.array(True)


def split_terms(sums: Callable[[Array, Array], Array], mean: Array, away: Array, count: int) -> Array:
    """From the `mean` of n splits, and how far one is `away` from it: two sets of `sums`, stacked.

    The first is n - 1 times that split crossed with the others, less a term that all share. The second is its noise.
    """
    return namespace(mean).stack([sums(away, (count - 2) * mean - away), sums(away, away)])


def terms_of_splits(meter: Meter, splits: Array) -> tuple[Array, Array]:
    """[split, 2, spectrum, slot]: the `split_terms` of one field."""
    mean = mixture_of(splits, 0)

    def sums(first: Array, second: Array) -> Array:
        return meter.sums(meter.prefilter([first]), meter.prefilter([second]))

    terms = stack_of(lambda number: split_terms(sums, mean, splits[number] - mean, len(splits)), len(splits), splits)
    return terms, np.array(True)


def _imaginary_product(first: Array, second: Array) -> Array:
    return first.real * second.imag - first.imag * second.real


def coherence_and_phase(meter: Meter, *maps: Array) -> tuple[Array, Array]:
    """For a meter of the one block between two scalar fields. Their own power is summed with the same weights."""
    filtered = meter.prefilter(maps)
    alone = zip(meter.channels, filtered, strict=True)
    first, second = (root(dataclasses.replace(meter, channels=(own, own)).sums([one, one])) for own, one in alone)
    real = ratio(meter.sums(filtered), first * second)
    imag = ratio(meter.sums(filtered, None, _imaginary_product), first * second)
    phase = jnp.arctan2(imag, jnp.where((real == 0) & (imag == 0), 1, real))
    return jnp.stack([real**2 + imag**2, phase])[..., meter.binning.reported], jnp.array(True)
