"""What a method and its decoupler do to one map. Each function gives its values, and whether they converged."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxspec.estimators.core.decoupling import Decoupler
from jaxspec.estimators.core.method import Method
from jaxspec.runtime.numerics import ratio, root
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array


class Meter(Internal):
    """The part of a plan that measures maps, and so is cast to their precision."""

    method: Method
    decoupler: Decoupler

    def prefilter(self, first: Array, second: Array | None = None) -> tuple[Array, Array | None]:
        """Maps as the user passes them, with or without an axis of components."""
        shape = (-1, *self.method.lattice.shape)
        prefilter = self.method.prefilter
        return prefilter(first.reshape(shape), 0), None if second is None else prefilter(second.reshape(shape), 1)

    def decoupled(self, first: Array, second: Array | None = None) -> tuple[Array, Array]:
        """Bandpowers [spectrum, bin] of filtered maps, and whether they converged. A cross-spectrum has no bias."""
        method = self.method
        if (adapted := method.adapted(first, second)) is not None:
            return self.decoupler.with_coupling(adapted.sums, adapted.coupling, method.binning), adapted.converged
        bias = self.decoupler.bias if second is None else 0
        return self.decoupler(method.sums(first, second) - bias), np.array(True)


def bandpowers(meter: Meter, first: Array, second: Array | None = None) -> tuple[Array, Array]:
    return meter.decoupled(*meter.prefilter(first, second))


def pseudo_spectrum(meter: Meter, first: Array, second: Array | None = None) -> tuple[Array, Array]:
    method = meter.method
    sums = method.sums(*meter.prefilter(first, second))
    return sums[:, method.binning.reported] * method.lattice.pixel_volume, jnp.array(True)


def split_bandpowers(meter: Meter, splits: Array) -> tuple[Array, Array]:
    """The mean cross-spectrum of n splits and the noise of one, stacked.

    The mean map and n - 1 orthonormal differences hold the same information as the splits, so n transforms
    serve for all the pairs.
    """
    count = len(splits)
    mixing = jnp.asarray(scipy.linalg.helmert(count, full=True), splits.dtype)
    filtered = jax.lax.map(lambda split: meter.prefilter(split)[0], splits)
    sums = jax.lax.map(lambda row: meter.method.sums(jnp.tensordot(row, filtered, 1, precision="highest")), mixing)
    noise = jnp.mean(sums[1:], 0)
    return jnp.stack([meter.decoupler((sums[0] - noise) / count), meter.decoupler(noise)]), jnp.array(True)


def _imaginary_product(first: Array, second: Array) -> Array:
    return first.real * second.imag - first.imag * second.real


def coherence_and_phase(meter: Meter, first: Array, second: Array) -> tuple[Array, Array]:
    method = meter.method
    left, right = meter.prefilter(first, second)
    assert right is not None
    scale = root(method.of_field(0).sums(left)) * root(method.of_field(1).sums(right))
    real = ratio(method.sums(left, right), scale)
    imag = ratio(method.sums(left, right, product=_imaginary_product), scale)
    phase = jnp.arctan2(imag, jnp.where((real == 0) & (imag == 0), 1, real))
    return jnp.stack([real**2 + imag**2, phase])[..., method.binning.reported], jnp.array(True)
