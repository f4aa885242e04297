"""Where the closed form fails. A *doubt* is what spoils it, divided by the tolerance; above 1, draws are used."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxspec.estimators.core.meter import Meter
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.pseudo.method import mode_weights_of, spills_of
from jaxspec.geometry.modes import Sampled
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.linalg import lower_factors
from jaxspec.runtime.notes import note
from jaxspec.runtime.numerics import absolute, add_all, ratio, root, tensordot
from jaxspec.runtime.types import Array

# The errors are within 5% while leakage adds less than this fraction to a slot's power. Decoupling removes much of
# the scatter of power that came from far away, which the formula cannot know.
_MOST_NET_LEAKAGE = 0.08
# Power that only moves about between nearby modes does less harm. It may change each by this fraction, on average.
_MOST_CHANGE = 0.14
# The formula takes E and B as scalars. That holds while the masks turn less than this fraction of a slot's E into B.
_MOST_MIXING = 0.035
# Labels whose correlation is above this are twins. Their differences are faint, so all their spectra are drawn if any
# are, and leakage may add only the next fraction to the power of such a difference.
_TWINS = 0.8
_MOST_LEAKAGE_OF_A_DIFFERENCE = 0.25
# On the sphere, a draw for a bin with many modes costs tens of transforms. Its tolerance grows as the root of their
# number, from the first of these on, and by up to the second.
_MANY_MODES = 300
_MOST_LENIENCE = 3.0


def _of_leakage(
    meter: Meter, instruments: Sequence[Instrument], sky: Sequence[Sampled], periodograms: Sequence[Array]
) -> list[Array]:
    labels = meter.labels
    geometry = meter.geometry
    totals = []
    for number, (instrument, channel) in enumerate(zip(instruments, meter.channels, strict=True)):
        totals += instrument.totals([sky[position] for position in labels.autos[labels.span(number)]], channel.window)
    weights = dict(zip(labels.measured, mode_weights_of(meter), strict=True))
    doubts = []
    for label, (total, seen) in enumerate(zip(totals, periodograms, strict=True)):
        own = weights.get((label, label), next(plane for pair, plane in weights.items() if label in pair))
        change = seen - total.on_native(geometry) / geometry.pixel_volume
        net, by_mode, size = (
            meter.binning.total(absolute(own) * plane) for plane in (change, absolute(change), absolute(seen))
        )
        doubts.append(ratio(namespace(net).maximum(net / _MOST_NET_LEAKAGE, by_mode / _MOST_CHANGE), size))
    return doubts


def _of_differences(meter: Meter, power: Array) -> Array:
    """[slot, label]: for what is left of each label once it is predicted from those before it."""
    xp = namespace(power)
    rings = np.arange(meter.binning.slots) // meter.binning.sectors
    # What a slot takes from its neighbours comes from just beyond its edges, where the spectra are much like its own.
    is_far = absolute(rings - rings[:, None]) > 1
    couplings = [(absolute(own.decoupler.coupling[0, :, 0]) * is_far, own.decoupler.white[0]) for own in meter.blocks]
    if_white = add_all(far @ white / white for far, white in couplings)
    leaked = tensordot(add_all(far for far, _ in couplings), power, 1) - if_white[:, None, None] * power
    leaked = leaked / len(meter.blocks)
    factors = lower_factors(power)
    rows: list[Array] = []
    for i, unit in enumerate(np.eye(power.shape[-1])):
        left = unit - sum(factors[:, i, j, None] * row for j, row in enumerate(rows))
        rows.append(ratio(left, factors[:, i, i, None]))
    whitening = xp.stack(rows, 1)
    return xp.einsum("sia,sac,sic->si", whitening, leaked, whitening) / _MOST_LEAKAGE_OF_A_DIFFERENCE


def doubt_of_sums(
    meter: Meter, instruments: Sequence[Instrument], sky: Sequence[Sampled], periodograms: Sequence[Array], power: Array
) -> tuple[Array, Array, Array]:
    """[spectrum, slot]; whether any labels are twins; and the most doubt that their differences have in a bin.

    `power` [slot, label, label] is that of the windowed maps.
    """
    by_label = _of_leakage(meter, instruments, sky, periodograms)
    xp = namespace(power, *by_label)
    for label in spills_of(meter):  # the formula accounts for what leaks into those
        by_label[label] = 0 * by_label[label]
    for planned in meter.blocks:
        if planned.block.first.size == planned.block.second.size == 2:
            coupling = planned.decoupler.coupling
            mixing = absolute(ratio(coupling[-1, :, 0].diagonal(), coupling[0, :, 0].diagonal())) / _MOST_MIXING
            for label in {*planned.block.first.labels, *planned.block.second.labels}:
                by_label[label] = xp.maximum(by_label[label], mixing)
    sizes = root(absolute(power.diagonal(0, 1, 2)))
    are_twins = (absolute(power) > _TWINS * sizes[:, None] * sizes[..., None]) & ~np.eye(len(by_label), dtype=bool)
    lenience: Array = np.ones((meter.binning.slots, 1))
    if meter.geometry.transforms_on_host:
        lenience = xp.clip(root(meter.binning.counts / _MANY_MODES), 1, _MOST_LENIENCE)[:, None]
    of_differences = _of_differences(meter, power) * are_twins.any(-1) / lenience
    doubt = xp.maximum(xp.stack(by_label, 1) / lenience, of_differences)
    doubt = xp.maximum(doubt, (are_twins * doubt[:, None]).max(-1))
    by_spectrum = xp.stack([xp.maximum(doubt[:, a], doubt[:, b]) for a, b in meter.labels.measured])
    return by_spectrum, xp.any(are_twins), of_differences[meter.binning.reported].max()


def warn_where_doubtful(doubt: Array, edges: Array, sectors: int) -> None:
    """Traced values are looked at by a callback, when the program runs."""

    def check(doubt: Array, edges: Array) -> None:
        failed = np.flatnonzero(~(np.asarray(doubt) < 1))
        if len(failed):
            first = failed[0] // sectors % (len(edges) - 1)
            note(
                f"too much power leaks for the closed-form covariance to hold in {len(failed)} of {len(doubt)} "
                f"bandpowers, first in the bin [{edges[first]:.6g}, {edges[first + 1]:.6g}). Their errors may be off "
                'by more than 5%; give covariance a key or using="both", or prewhiten better.'
            )

    if is_traced(doubt, edges):
        jax.debug.callback(check, doubt, edges)
    else:
        check(doubt, edges)
