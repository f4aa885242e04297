"""Correcting the closed form in the lowest bins of a large map.

The formula often fails there, since a steep spectrum changes from one mode to the next. Such bins hold few modes, and
so need many draws, but they see only the broad outline of the window. A copy of the patch with far fewer pixels
therefore shows how far the formula is off.
"""

import dataclasses
import itertools
from typing import Any, cast

import jax
import numpy as np

from jaxspec.estimators.core.meter import Meter
from jaxspec.estimators.covariance.closed_form import Formula, Scene, closed_form, slot_shares
from jaxspec.estimators.covariance.draws import Draws
from jaxspec.estimators.covariance.probes import corrected
from jaxspec.estimators.pseudo.method import Pseudo, aperture_of, spills_of, weights_of
from jaxspec.geometry.base import Outline
from jaxspec.geometry.modes import Sampled
from jaxspec.runtime.pytree import Tree
from jaxspec.runtime.types import Array

_NEGLIGIBLE_SHARE = 0.01  # a bandpower is taken not to see the slots that add less than this to its variance in all
# Power that leaks from above the copy's Nyquist frequency is left to the formula. That is good to 3% in a bin with
# few modes, while the copy has at least this fraction of the variance.
_LEAST_EXPLAINED = 0.6


def _coarse_scene(scene: Scene, outline: Outline) -> Scene:
    meter = scene.meter
    geometry = outline.geometry

    def native(values: Array) -> Array:
        return outline.table(Sampled(values, np.zeros(()))).native

    def tables(tree: Tree) -> Tree:
        def is_table(node: object) -> bool:
            return isinstance(node, Sampled)

        return jax.tree.map(lambda node: outline.table(node) if is_table(node) else node, tree, is_leaf=is_table)

    index = outline.table(Sampled(meter.binning.index, meter.binning.fine_index))
    binning = dataclasses.replace(
        meter.binning,
        index=index.native,
        fine_index=index.fine,
        counted=native(meter.binning.counted),
        measured=native(meter.binning.measured),
        multiplicity=geometry.multiplicity,
    )
    channels = []
    instruments = []
    for channel, instrument in zip(meter.channels, scene.instruments, strict=True):
        window, gain = outline.window(aperture_of(channel))
        channels.append(dataclasses.replace(cast(Pseudo, channel), aperture=window))
        small = tables(dataclasses.replace(instrument, geometry=geometry, pixel_noise=None, depth=None))
        instruments.append(dataclasses.replace(small, response=small.response * Sampled.constant(gain)))
    blocks = []
    for own in meter.blocks:
        weights = dataclasses.replace(weights_of(own), of_modes=native(weights_of(own).of_modes))
        blocks.append(dataclasses.replace(own, weights=weights))
    return Scene(Meter(meter.labels, geometry, binning, tuple(channels), tuple(blocks)), instruments, tables(scene.sky))


def with_low_bins_drawn(formula: Formula, scene: Scene, draws: Draws) -> Formula:
    """The formula, corrected in those of its doubtful bins for which a coarse copy serves."""
    meter = scene.meter
    if any(aperture_of(channel).kept is not None for channel in meter.channels):  # a copy has no such filter
        return formula
    last_seen = np.argmax(slot_shares(meter, formula).cumsum(1) > 1 - _NEGLIGIBLE_SHARE, 1)
    candidates = (
        (slot, meter.geometry.outline(meter.binning, slot)) for slot in np.unique(last_seen[~formula.holds])[::-1]
    )
    last, outline = next(((slot, outline) for slot, outline in candidates if outline), (0, None))
    if outline is None:
        return formula
    copy = _coarse_scene(scene, outline)
    of_copy = closed_form(copy)
    is_explained = of_copy.covariance.diagonal() > _LEAST_EXPLAINED * np.abs(formula.covariance.diagonal())
    # What spills into pure B modes is beyond the copy too, and the formula holds for it.
    pairs = meter.labels.measured
    by_pair: dict[tuple[int, ...], Any] = dict(zip(pairs, is_explained.reshape(len(pairs), -1), strict=True))
    for spilled, (a, b) in itertools.product(spills_of(meter), pairs):
        if a != b and spilled in (a, b) and (other := (a + b - spilled,) * 2) in by_pair:
            by_pair[a, b] |= by_pair[other]
    wanted = ~formula.holds & (last_seen <= last) & is_explained
    if formula.has_twins:  # the spectra of a bin must then all come from the same draws
        left = (~formula.holds & ~wanted).reshape(len(formula.variances), -1).any(0)
        wanted = wanted & ~np.tile(left, len(formula.variances))
    if not wanted.any():
        return formula
    # The lowest of these bins may be served by a copy of the copy.
    refined = with_low_bins_drawn(of_copy._replace(doubt=1.0 * wanted), copy, draws)
    # The copy has an error of its own, and on a plane its draws are cheap.
    finer = draws if meter.geometry.transforms_on_host else draws._replace(precision=draws.precision / 2)
    covariance = corrected(copy, refined, finer)
    correction = (covariance - of_copy.covariance) * np.outer(is_explained, is_explained)
    return formula._replace(covariance=formula.covariance + correction, doubt=np.where(wanted, 0, formula.doubt))
