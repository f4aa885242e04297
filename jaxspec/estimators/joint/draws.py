"""Columns of the joint covariance from random maps, by the gradients that `core/covariance/gradients.py` describes."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from jaxspec.estimators.joint.meter import decoupling_matrix, mode_weights
from jaxspec.estimators.joint.plan import JointPlan
from jaxspec.fields.lattice import Sampled, multiplicity
from jaxspec.fields.simulate import joint_field
from jaxspec.fields.stokes import Stokes
from jaxspec.runtime.execution.threads import in_threads
from jaxspec.runtime.numerics import real_product


class RandomMaps:
    """The filtered maps of a joint plan, as Gaussian fields on the host. Each map is an array [component, *shape]."""

    def __init__(self, plan: JointPlan, filtered: Sequence[Sampled]) -> None:
        self.meter = plan.meter
        self.fields = plan.fields
        self.lattice = plan.lattice
        self.stationary = joint_field(plan.fields, plan.lattice, list(filtered))
        self.noises = [own.instrument.pixel_noise for own in plan.plans]
        self.spans = [plan.fields.span(number) for number in range(len(plan.plans))]
        self.weights = np.array(mode_weights(self.meter))
        self.matrix = decoupling_matrix(self.meter)
        self.harmonics = (
            Stokes("QU").harmonics(self.lattice.shape, self.lattice.spacing) if len(self.lattice.shape) == 2 else []
        )

    def _turned(self, modes: np.ndarray, sign: int) -> np.ndarray:
        """From the modes of one map's Q and U to those of E and B, or back if the `sign` is negative."""
        if len(modes) == 1:
            return modes
        _, cos, sin, *_ = self.harmonics
        *others, q, u = modes
        return np.array([*others, q * cos - sign * u * sin, sign * q * sin + u * cos])

    def modes(self, components: np.ndarray) -> np.ndarray:
        """[label, *modes], from the filtered components of all the maps."""
        steps = zip(self.meter.apertures, self.spans, strict=True)
        return np.concatenate(
            [self._turned(np.asarray(aperture.transform(components[span])), 1) for aperture, span in steps]
        )

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        """The `modes` of one realisation."""
        components = np.array(self.stationary.draw_phases(generator))
        for noise, span in zip(self.noises, self.spans, strict=True):
            if noise is not None:
                components[span] += noise.draw(generator)
        return self.modes(components)

    def _gradients(self, modes: np.ndarray, row: np.ndarray) -> dict[int, np.ndarray]:
        """Those of the bandpower with this `row` [spectrum, slot] of the decoupling, in the maps that it depends on."""
        shape = self.lattice.shape
        in_modes = np.zeros_like(modes)
        owners = set()
        for spectrum in np.flatnonzero(row.any(1)):
            a, b = self.fields.pairs[spectrum]
            weights = (
                row[spectrum][self.meter.binning.index]
                * self.weights[spectrum]
                * (self.lattice.size / multiplicity(shape))
            )
            in_modes[a] += weights * modes[b]
            in_modes[b] += weights * modes[a]
            owners |= {self.fields.owners[a], self.fields.owners[b]}
        gradients = {}
        for owner in owners:
            aperture = self.meter.apertures[owner]
            pixels = scipy.fft.irfftn(self._turned(in_modes[self.spans[owner]], -1), shape) * aperture.window
            gradients[owner] = np.asarray(aperture.projected_transposed(pixels))
        return gradients

    def _column(self, modes: np.ndarray, row: np.ndarray) -> np.ndarray:
        gradients = self._gradients(modes, row)
        places = [place for owner in gradients for place in range(len(modes))[self.spans[owner]]]
        image = np.array(self.stationary.covariance_times(np.concatenate(list(gradients.values())), places))
        for owner, gradient in gradients.items():
            if (noise := self.noises[owner]) is not None:
                image[self.spans[owner]] += noise.covariance_times(gradient)
        change = self.modes(image)
        products = np.array(
            [real_product(change[a], modes[b]) + real_product(modes[a], change[b]) for a, b in self.fields.pairs]
        )
        return np.tensordot(self.matrix, self.meter.binning.total(products * self.weights), 2).ravel() / 2

    def columns(self, generator: np.random.Generator, wanted: np.ndarray) -> np.ndarray:
        """What one realisation tells of the `wanted` columns. The others are zero."""
        modes = self.draw(generator)
        rows = self.matrix.reshape(len(wanted), *self.matrix.shape[2:])
        columns = np.zeros((len(wanted),) * 2)
        # Every column transforms all the maps, so threads pay on smaller ones than elsewhere.
        work = self.lattice.size * len(modes)
        columns[wanted] = in_threads(lambda row: self._column(modes, row), list(rows[wanted]), work)
        return columns
