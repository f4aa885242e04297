"""What can be measured with a meter. Each function takes raw maps, and gives its values and whether they converged."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxspec.estimators.core.decoupling import PlannedBlock
from jaxspec.estimators.core.meter import Meter
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import stack_of, total_of
from jaxspec.runtime.numerics import ratio, root, tensordot
from jaxspec.runtime.scaling import near_one, needs_scaling, restored
from jaxspec.runtime.types import Array


class _Rescaled(NamedTuple):
    """Maps near 1, and the meter for them. What it gives lacks powers of two, with these exponents."""

    meter: Meter
    maps: Sequence[Array]
    of_sums: Array | int  # [spectrum, 1]
    of_bandpowers: Array | int  # [spectrum, bin]

    def filtered(self) -> tuple[list[Array], list[Array] | None]:
        """If there are twice as many maps as fields, the later half is a second set."""
        count = len(self.meter.channels)
        first, second = self.maps[:count], self.maps[count:]
        return self.meter.prefilter(first), self.meter.prefilter(second) if second else None


def _rescaled(meter: Meter, maps: Sequence[Array]) -> _Rescaled:
    if not needs_scaling(maps[0]):
        return _Rescaled(meter, maps, 0, 0)
    count = len(meter.channels)
    exponents = []
    near = []
    for number, own in enumerate(maps):
        # The noise that is subtracted must stay in range too, if the map is far fainter.
        blocks = (planned for planned in meter.blocks if {part.field for part in planned.block} == {number})
        noises = [planned.decoupler.wide_bias.exponent // 2 for planned in blocks if len(maps) == count]
        values, exponent = near_one(own, meter.channels[number % count].window > 0, *noises)
        near.append(values)
        exponents.append(exponent)
    of_sums = [exponents[own.block.first.field] + exponents[own.block.second.field - count] for own in meter.blocks]
    in_units, of_bandpowers = zip(*map(PlannedBlock.in_units, meter.blocks, of_sums), strict=True)
    rows = meter.stacked(
        [jnp.reshape(own, 1)] * len(planned.block.pairs) for own, planned in zip(of_sums, in_units, strict=True)
    )
    return _Rescaled(dataclasses.replace(meter, blocks=in_units), near, rows, meter.stacked(of_bandpowers))


def bandpowers(meter: Meter, *maps: Array) -> tuple[Array, Array]:
    own = _rescaled(meter, maps)
    power, converged = own.meter.bandpowers(*own.filtered())
    return restored(power, own.of_bandpowers), converged


def pseudo_spectrum(meter: Meter, *maps: Array) -> tuple[Array, Array]:
    own = _rescaled(meter, maps)
    sums = own.meter.sums(*own.filtered())[:, meter.binning.reported]
    volume = meter.geometry.wide_volume
    return restored(sums * volume.mantissa, own.of_sums + volume.exponent), np.array(True)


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
    meter, near, _, exponents = _rescaled(meter, splits)

    def noise_of(number: int) -> Array:
        own, maps = meter.alone(number), near[number]
        return total_of(lambda term: own.sums(own.prefilter([mixture_of(maps, term + 1)])), len(maps) - 1, maps)

    of_means = meter.sums(meter.prefilter([mixture_of(own, 0) for own in near]))
    power = without_split_noise(meter, of_means, [len(own) for own in splits], noise_of)
    return restored(power, exponents), np.array(True)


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
    filtered, _ = _rescaled(meter, maps).filtered()
    alone = zip(meter.channels, filtered, strict=True)
    first, second = (root(dataclasses.replace(meter, channels=(own, own)).sums([one, one])) for own, one in alone)
    real = ratio(meter.sums(filtered), first * second)
    imag = ratio(meter.sums(filtered, None, _imaginary_product), first * second)
    phase = jnp.arctan2(imag, jnp.where((real == 0) & (imag == 0), 1, real))
    return jnp.stack([real**2 + imag**2, phase])[..., meter.binning.reported], jnp.array(True)
