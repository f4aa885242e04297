"""What can be measured with a meter. Each function takes raw maps, and gives its values and whether they converged."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxspec.estimators.core.meter import Meter
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import total_of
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


def split_bandpowers(meter: Meter, *splits: Array) -> tuple[Array, Array]:
    """The spectra of fields that each come as [split, ...], and the noise of one split, stacked.

    A field's own spectra are the mean over its pairs of splits. That equals the power of their mean, less that of
    orthonormal differences which hold as much noise, so n transforms serve for all the pairs. A field with one split
    has its noise bias subtracted instead.
    """
    means = meter.prefilter([own.mean(0) for own in splits])
    noise = list(meter.bias)
    counts = np.ones(len(noise))
    for number, own in enumerate(splits):
        if len(own) > 1:
            rows = meter.labels.of_map(number, range(len(noise)))
            counts[rows] = len(own)
            for row, sums in zip(rows, _noise_of_the_mean(meter.alone(number), own), strict=True):
                noise[row] = sums
    xp = namespace(*means)
    power = meter.decouple(meter.sums(means) - xp.stack(noise))
    return xp.stack([power, meter.decouple(xp.stack(noise)) * counts[:, None].astype(power.dtype)]), np.array(True)


def differences_of(splits: Array) -> Array:
    """n - 1 independent maps without the sky, each with as much noise as the mean of the n splits."""
    mixing = scipy.linalg.helmert(len(splits)) / len(splits) ** 0.5
    # Taking one split off first keeps a bright sky from rounding the noise.
    return tensordot(mixing.astype(splits.dtype), splits - splits[0], 1)


def _noise_of_the_mean(meter: Meter, splits: Array) -> Array:
    differences = differences_of(splits)
    total = total_of(lambda n: meter.sums(meter.prefilter([differences[n]])), len(differences), differences)
    return total / len(differences)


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
