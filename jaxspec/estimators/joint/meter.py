"""Measuring one set of maps. Each is prewhitened and transformed once, however many spectra it joins."""

import numpy as np
from equinox import field

from jaxspec.estimators.joint.crosses import Weights, paired
from jaxspec.estimators.pseudo.quadratic import QuadraticForm
from jaxspec.fields.bins import Binning
from jaxspec.fields.field_sets import FieldSet
from jaxspec.fields.lattice import Lattice
from jaxspec.filters.aperture import Aperture, Prefilter
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.numerics import real_product
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array


class JointMeter(Internal):
    """The part of a joint plan that measures maps, and so is cast to their precision."""

    fields: FieldSet = field(static=True)
    lattice: Lattice
    binning: Binning
    prefilters: tuple[Prefilter, ...]  # this and the next have an entry for each map
    apertures: tuple[Aperture, ...]
    weights: tuple[Weights, ...]  # for each block

    def form(self, number: int) -> QuadraticForm:
        """That of one block."""
        block = self.fields.blocks[number]
        first, second = paired(*(self.apertures[own] for own in block.maps))
        weights = self.weights[number]
        return QuadraticForm(
            self.lattice,
            self.binning,
            first,
            second if block.is_cross else None,
            weights.of_modes,
            weights.of_tapers,
            block.stokes,
            self.binning.index.shape[-1],
        )


def joint_bandpowers(meter: JointMeter, *maps: Array) -> Array:
    """[spectrum, bin], from each field's maps [component, *shape]."""
    steps = zip(meter.apertures, meter.prefilters, maps, strict=True)
    modes = [own for aperture, prefilter, pixels in steps for own in aperture.transform(prefilter(pixels))]
    xp = namespace(*modes)
    by_block = []
    for number, (block, weights) in enumerate(zip(meter.fields.blocks, meter.weights, strict=True)):
        products = xp.stack([real_product(modes[i], modes[j]) for i, j in block.pairs])
        sums = meter.form(number).bin(products) * weights.of_tapers[0, 0, 0]
        by_block.append(weights.decoupler(sums - weights.decoupler.bias))
    return xp.stack(meter.fields.gathered(by_block))


def mode_weights(meter: JointMeter) -> list[np.ndarray]:
    """For each spectrum, the weight that its sums give to the product of each two modes."""
    by_block = [
        [np.asarray(weights.of_modes[group] * weights.of_tapers[0, 0, 0]) for group in block.stokes.group_of]
        for block, weights in zip(meter.fields.blocks, meter.weights, strict=True)
    ]
    return meter.fields.gathered(by_block)


def decoupling_matrix(meter: JointMeter) -> np.ndarray:
    """[spectrum, bin, spectrum, slot], over all the blocks."""
    fields = meter.fields
    bins = meter.weights[0].decoupler.matrix.shape[1]
    matrix = np.zeros((len(fields.pairs), len(fields.pairs), bins, meter.binning.slots))
    for block, weights in zip(fields.blocks, meter.weights, strict=True):
        positions = [fields.positions[pair] for pair in block.pairs]
        matrix[np.ix_(positions, positions)] = np.swapaxes(weights.decoupler.matrix, 1, 2)
    return matrix.swapaxes(1, 2)
