"""Bandpower windows: how each bandpower responds to the power at each wavenumber."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.core.decoupling import PlannedBlock
from jaxspec.estimators.core.plan import Plan
from jaxspec.fields.labels import Block
from jaxspec.fields.spectrum import SpectrumLike, magnitude
from jaxspec.geometry.base import Geometry
from jaxspec.geometry.bins import between_nodes, sum_between_nodes, sum_by_index
from jaxspec.geometry.modes import Sampled, unfold
from jaxspec.geometry.tables import evaluate, is_directional
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.deferred import through_float64
from jaxspec.runtime.execution.precision import float64, is_traced, x64_enabled
from jaxspec.runtime.limits import check_memory
from jaxspec.runtime.scaling import scaled
from jaxspec.runtime.types import Array


class Windows(NamedTuple):
    """The expected bandpowers are `weights @ spectrum(k)`.

    Attributes:
        k: Increasing wavenumbers.
        weights: `(bins, len(k))`; for polarisation `(spectra, bins, spectra, len(k))`, in the order of `names`.
    """

    k: np.ndarray
    weights: Array

    def __repr__(self) -> str:
        return f"Windows(at {np.size(self.k):,} wavenumbers, weights of shape {np.shape(self.weights)})"


class Response(NamedTuple):
    """How bandpowers respond to the sky. It is plain data, and its spectra are those of `Labels.keys`."""

    k: np.ndarray
    windows: Array  # [spectrum, bin, source, k]; rows with fewer sources than others are padded with zeros
    sources: np.ndarray  # [spectrum, source]: the spectra that mix into each
    noise: Array  # [spectrum, bin]: the bandpowers of the noise that was subtracted
    gain: Array  # [spectrum, k]: the factor from the sky's power to the maps', averaged over direction
    noise_spectra: Array  # [spectrum, k], in the maps
    fiducial: np.ndarray  # [spectrum, k]; NaN if it is not known

    def expected(self, values: Array) -> Array:
        """The mean bandpowers [spectrum, bin] for spectra with these values [spectrum, k]."""
        if namespace(values, self.windows) is np:
            return np.einsum("xbsk,xsk->xb", self.windows, values[self.sources])
        return jnp.einsum("xbsk,xsk->xb", self.windows, values[self.sources], precision="highest")

    def dense(self) -> Array:
        """The windows as [spectrum, bin, spectrum, k]."""
        count, bins, _, nodes = self.windows.shape
        check_memory("Holding the windows", 8.0 * count**2 * bins * nodes, "give fewer wavenumbers as k=")
        return namespace(self.windows).einsum("xbsk,xsy->xbyk", self.windows, np.eye(count)[self.sources])

    def resampled(self, k: np.ndarray) -> "Response":
        """For spectra that are linear between these wavenumbers. It is exact if they are among the present ones."""
        lower, fraction = between_nodes(self.k, k)
        windows = sum_between_nodes(lambda parts: sum_by_index(parts, lower, len(k)), self.windows, fraction)
        gain, noise, fiducial = (
            np.array([np.interp(k, self.k, row) for row in rows])
            for rows in (self.gain, self.noise_spectra, self.fiducial)
        )
        return Response(k, windows, self.sources, self.noise, gain, noise, fiducial)


def shells(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The distinct |k| of the fine modes, and the position of each mode among them."""
    radii = np.asarray(geometry.sample(magnitude).fine)
    # Equal radii can differ in their last bits.
    _, first, index = np.unique(np.round(radii / radii.max(), 14), return_index=True, return_inverse=True)
    return radii.ravel()[first], np.asarray(unfold(index.reshape(radii.shape).astype(np.int32), geometry.fine_layout))


def _decoupled_responses(plan: Plan, planned: PlannedBlock, index: Array, length: int, factors: Array) -> Array:
    return planned.decoupler(planned.weights.responses(plan.meter.sides(planned.block), factors, index, length))


def _gains(plan: Plan, block: Block) -> Array:
    gain = plan.gain(block).on_fine(plan.geometry)
    return namespace(gain).broadcast_to(gain, (len(block.pairs), *gain.shape))


def response_of(plan: Plan, nodes: np.ndarray | None, splits: Sequence[int] | None = None) -> Response:
    """At every distinct |k| of the fine modes, or at given nodes. It has no fiducial. The plan may be traced."""
    labels = plan.labels
    geometry = plan.settings.geometry
    radii, shell = shells(geometry)
    k = radii if nodes is None else nodes
    lower, fraction = (values[shell] for values in between_nodes(radii, k))

    def radial(plane: Array) -> Array:
        means = sum_by_index(plane, shell, len(radii)) / np.bincount(shell.ravel())
        return namespace(means).interp(k, radii, means)

    most = max(len(block.pairs) for block in labels.blocks)
    raw = [dataclasses.replace(own, response=Sampled.constant(1.0)) for own in plan.instruments(splits)]
    windows = []
    sources = []
    gains = []
    for planned in plan.blocks:
        block = planned.block
        total = functools.partial(_decoupled_responses, plan, planned, lower, len(k))
        own = total(_gains(plan, block)) if nodes is None else sum_between_nodes(total, _gains(plan, block), fraction)
        own = own if is_traced(own) else np.asarray(own)
        windows.append(namespace(own).pad(own, [(0, 0), (0, 0), (0, most - len(own)), (0, 0)]))
        sources.append([np.pad(labels.within(block, labels.key_indices), (0, most - len(own)), "edge")] * len(own))
        gains.append([radial(raw[block.first.field].gain(raw[block.second.field]).on_fine(geometry))] * len(own))
    noise: dict[tuple[int, int], Array] = {}
    for number, instrument in enumerate(raw):
        if instrument.has_noise:
            noise |= zip(labels.of_map(number, labels.pairs), map(radial, instrument.observed(None)), strict=True)
    rows = [noise.get(pair, 0 * k) for pair in labels.key_pairs]
    meter = plan.meter
    return Response(
        k=k,
        windows=labels.folded(meter.stacked(windows)),
        sources=np.asarray(meter.stacked(sources))[[labels.measured.index(pair) for pair in labels.key_pairs]],
        noise=labels.folded(plan.noise_bias(splits)),
        gain=labels.folded(meter.stacked(gains)),
        noise_spectra=namespace(*rows).stack(rows),
        fiducial=np.full((len(rows), len(k)), np.nan),
    )


def predict_in_float32(plan: Plan, sky: Sequence[Sampled]) -> Array:
    """For traced spectra of a concrete plan. The sums that cancel are taken first, mode by mode, in float64."""
    layout = plan.geometry.fine_layout
    index = np.arange(math.prod(layout), dtype=np.int32).reshape(layout)
    by_block = []
    for planned in plan.blocks:
        with float64() as deliver:
            weights = deliver(_decoupled_responses(plan, planned, index, index.size, _gains(plan, planned.block)))
        values = [entry.on_fine(plan.geometry).ravel() for entry in plan.labels.within(planned.block, sky)]
        by_block.append(jnp.tensordot(weights, jnp.stack(values), 2, precision="highest"))
    return plan.meter.stacked(by_block)


def values_at(spectra: Sequence[SpectrumLike | None], k: np.ndarray, *, origin: bool) -> Array:
    """[spectrum, k] for wavenumbers that begin with zero. Absent spectra are zero."""
    if any(map(is_directional, spectra)):
        raise ValueError(
            "bandpower windows are functions of |k| alone, so they cannot take an anisotropic model. Compare the "
            "bandpowers with estimator.predict(model), which can, or use js.PixelLikelihood."
        )
    values = [
        np.zeros(len(k)) if entry is None else evaluate(entry, [k], "the spectrum", origin=origin) for entry in spectra
    ]
    return namespace(*values).stack(values)


def values_in_units(spectra: Sequence[SpectrumLike | None], k: np.ndarray, unit: int, *, origin: bool) -> Array:
    """`values_at` over 2 to the power `unit`. A traced model may pass out of float32's range, so it runs in float64."""
    values = values_at(spectra, k, origin=origin)
    if not unit:
        return values
    if is_traced(values) and not x64_enabled():
        return through_float64(lambda: scaled(values_at(spectra, k, origin=origin), -unit))
    return scaled(values, -unit)
