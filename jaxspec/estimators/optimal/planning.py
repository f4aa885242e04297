"""From a fiducial and a mask to the weights and the coupling of the optimal method."""

import dataclasses
from collections.abc import Sequence
from typing import cast

import numpy as np
from equinox import field

from jaxspec.estimators.core.method import Coupled, PlannedField, Sides
from jaxspec.estimators.core.profiles import over_slot_mean, plain_weights, profiles
from jaxspec.estimators.core.settings import Assumed, Settings
from jaxspec.estimators.optimal.bands import misfit, nearest_modes, padded_shape
from jaxspec.estimators.optimal.form import Bands
from jaxspec.estimators.optimal.inverse_covariance import make_weight
from jaxspec.estimators.optimal.method import OptimalWeights
from jaxspec.estimators.optimal.model import Model, unit_of_power
from jaxspec.estimators.optimal.normalisation import normalise
from jaxspec.estimators.optimal.traces import Prober
from jaxspec.estimators.optimal.waves import around_peaks, loud_coupling
from jaxspec.fields.labels import Block
from jaxspec.fields.stokes import Stokes
from jaxspec.geometry.base import LARGE_MAP
from jaxspec.geometry.bins import Binning, sum_by_index
from jaxspec.geometry.flat.harmonics import map_products
from jaxspec.geometry.flat.lattice import multiplicity
from jaxspec.geometry.flat.plane import Plane
from jaxspec.geometry.modes import Sampled, unfold
from jaxspec.runtime.execution.precision import in_float32, is_traced
from jaxspec.runtime.numerics import sign
from jaxspec.runtime.types import Array

# The exact trace is a sum whose terms cancel. Below this fraction of its largest term, too few digits are left.
_FAINTEST_TRACE = 1e-11
_QUIETEST = 1e-6  # of its mean; the power of a field under the pseudo method is taken to be no less, as it leaks
_MOST_CONTRAST = 1e8  # below this range of power, a large map with a pilot is probed in float32
_USUAL_LEAKAGE = 10.0  # a slot whose sum is over this many times its own contribution is swamped by leakage


class OptimalField(PlannedField):
    """Its arrays are in the unit of its `Model`."""

    totals: Array  # [label, *native modes]: the power for which W was built
    misfit: Array  # [label, *padded modes]: W C
    probe_power: tuple[Array, ...]  # for each part, [spectrum, *padded modes]: the exact mean spectra of a probe
    shape: tuple[int, ...] = field(static=True)  # of the padded map
    remove_mean: bool = field(static=True)
    is_pilot: bool = field(static=True)  # whether the fiducial is


def _check(settings: Settings) -> None:
    if settings.fiducial is None:
        raise ValueError(
            'method="optimal" weights the modes by a guess at the spectrum; give one as fiducial=, or let '
            'js.estimate(..., method="optimal") find it.'
        )
    if (pixels := np.count_nonzero(settings.mask)) < 2 * len(settings.edges) + 2:
        raise ValueError(f"the mask leaves {pixels} pixels, too few for these bins; use fewer bins, or check the mask.")
    if is_traced(settings):
        raise ValueError(
            'method="optimal" is planned outside jit, grad and vmap; build it there and pass it in. Its bandpowers '
            "are differentiable in the maps, and `predict` in the spectrum."
        )


def _balanced(coupling: np.ndarray, autos: list[int]) -> np.ndarray:
    """[spectrum, slot]: factors on the profiles that make each give as much to its own sum as the fiducial does.

    They cancel in the bandpowers. With them, a slot that is swamped by leakage is not mistaken for one that is
    too narrow to decouple.
    """
    own = np.einsum("xbxb->xb", coupling)
    everything = np.abs(coupling[:, :, autos].sum((2, 3)))
    return np.maximum(np.divide(everything, own, out=np.ones_like(own), where=own > 0) / _USUAL_LEAKAGE, 1)


def model_of(assumed: Assumed, mask: np.ndarray, binning: Binning) -> Model:
    """The covariance for which W is built."""
    lattice = cast(Plane, assumed.instrument.geometry)
    pairs = zip(assumed.fiducial or (), assumed.reliefs, strict=True)
    return Model.of(assumed.instrument, [around_peaks(*pair, binning, lattice) for pair in pairs], mask, binning)


def plan_optimal_field(
    settings: Settings, binning: Binning, blocks: tuple[Block, ...]
) -> tuple[OptimalField, list[Coupled]]:
    """The field with these of its own blocks."""
    _check(settings)
    instrument = settings.instrument()
    lattice = cast(Plane, instrument.geometry)
    assumed = settings.assumed(instrument)
    model = model_of(assumed, settings.mask, binning)
    shape = padded_shape(lattice, settings.cut is not None)
    channel, products = make_weight(settings, model, shape)
    misfits = []
    probe_power = []
    for part, own in zip(settings.stokes.parts, products, strict=True):
        block = Block(part, part)
        index = np.zeros(own.shape[1:], np.int32)
        empty = Bands(np.zeros(own.shape), index, lattice.spacing, binning.slots, shape, block.kind)
        prober = Prober.of(Sides.of(lattice, binning, block, channel, channel), empty)
        spectra = model.part(part.span).spectra(Stokes(settings.components[part.span]))
        noise = instrument.noise_of(part)
        noise = noise and dataclasses.replace(noise, variance=noise.variance / model.unit)
        misfits.append(misfit(prober, map_products(block.kind, lattice, spectra), noise))
        probe_power.append(np.asarray(empty.spectra(own)))
    totals = np.array(model.totals)
    signals = np.array([own.on_native(lattice) for own in assumed.shapes])
    emphasis = signals * (instrument.gain().on_native(lattice) / totals) ** 2 * binning.weights
    planned = OptimalField(
        assumed,
        channel,
        emphasis,
        totals,
        np.concatenate(misfits),
        tuple(probe_power),
        shape,
        settings.remove_mean,
        settings.fiducial_is_pilot,
    )
    return planned, [couple_optimal(block, planned, planned, binning) for block in blocks]


def _totals_and_misfit(planned: PlannedField, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """A field under the pseudo method is not divided by its power, so that takes the place of its misfit."""
    if isinstance(planned, OptimalField):
        return planned.totals, planned.misfit
    geometry = planned.instrument.geometry
    totals = planned.instrument.totals(planned.assumed.fiducial or planned.assumed.shapes, planned.channel.window)
    planes = np.array([total.on_native(geometry) for total in totals]) / geometry.pixel_volume
    means = planes.mean(geometry.axes, keepdims=True)
    planes = (planes + _QUIETEST * means) / unit_of_power(list(means))
    return planes, planes[(slice(None), *nearest_modes(shape, geometry.shape))]


def _normalised(bands: Bands, probe_power: np.ndarray) -> tuple[Bands, np.ndarray]:
    """The bands scaled so that the fiducial gives sums near 1, and tr(Q W), which is NaN where rounding spoils it."""
    spectra = np.asarray(bands.controls(probe_power))
    scales = bands.kind.scales

    def total(planes: np.ndarray) -> np.ndarray:
        return np.asarray(sum_by_index(planes * abs(bands.weights), bands.index, bands.slots))

    sizes = total(np.array([np.sqrt(np.abs(spectra[a] * spectra[b])) for a, b in scales]))
    largest = np.array([np.sqrt(spectra[a].max() * spectra[b].max()) for a, b in scales])
    is_spoilt = sizes < _FAINTEST_TRACE * largest[:, None] * total(np.ones(spectra.shape))
    sizes = np.where(sizes > 0, sizes, 1)
    traces = np.where(is_spoilt, np.nan, bands.total(spectra) / sizes)
    return dataclasses.replace(bands, weights=bands.weights / sizes[:, bands.index]), traces


def couple_optimal(
    block: Block, first: OptimalField, second: PlannedField, binning: Binning, crosses: Sequence[Sampled] | None = None
) -> Coupled:
    """With S the profile of a slot and rho the misfit of W, a mode's weight is S / (rho_a rho_b).

    Since x = W d has the power 1 / C, that is the signal over the variance, S / (C_a C_b). Where a spectrum changes
    sign, S is C_a C_b over the gain instead, which gives the plain mean over the bin. `crosses` are as in `profiles`.
    """
    lattice = cast(Plane, first.instrument.geometry)
    binning = dataclasses.replace(binning, fine_index=unfold(binning.fine_index, lattice.fine_shape))
    shape = first.shape
    (our_totals, our_misfit), (their_totals, their_misfit) = (_totals_and_misfit(own, shape) for own in (first, second))
    labels = [(block.first.offset + a, block.second.offset + b) for a, b in block.kind.pairs]
    shapes = profiles(block, first.assumed, second.assumed, binning, crosses, in_relief=False)
    # Profiles are scaled to the fiducial's total power, so that the coupling has entries near 1.
    levels = np.array([binning.mean(np.sqrt(our_totals[a]) * np.sqrt(their_totals[b])) for a, b in labels])
    powers = np.asarray(shapes.powers) * levels[:, binning.fine_index]

    fine, native = (nearest_modes(shape, source) for source in (lattice.fine_shape, lattice.shape))
    index = binning.index if shape == lattice.shape else binning.fine_index[fine]
    measured = binning.measured if shape == lattice.shape else binning.live[index]
    weights = np.stack([power[fine] for power in powers])
    for own, (a, b) in zip(weights, labels, strict=True):
        if shapes.changes_sign.any():
            plain = over_slot_mean(our_totals[a], binning) * over_slot_mean(their_totals[b], binning)
            plain = plain * plain_weights(shapes.gain, binning) * sign(shapes.gain.on_native(lattice))
            own[:] = np.where(shapes.changes_sign[index], plain[native], own)
        own *= measured * multiplicity(shape) / (our_misfit[a] * their_misfit[b])
        own.flat[0] *= not first.remove_mean
    bands = Bands(weights, index, lattice.spacing, binning.slots, shape, block.kind)
    bands, traces = _normalised(bands, np.asarray(first.probe_power[block.first.offset]))
    prober = Prober.of(Sides.of(lattice, binning, block, first.channel, second.channel), bands)

    known = np.zeros((len(powers), binning.slots) * 2)
    if first.assumed.has_relief or second.assumed.has_relief:
        shapes = profiles(block, first.assumed, second.assumed, binning, crosses)
        in_relief = np.asarray(shapes.powers) * levels[:, binning.fine_index]
        known, powers = loud_coupling(prober, in_relief, powers, binning)
    undone = their_totals[block.second.span]  # the second weight must cancel this range of power
    contrast = undone.max() / binning.mean(undone)[:, binning.reported].min()
    if first.is_pilot and lattice.size >= LARGE_MAP and contrast < _MOST_CONTRAST and not known.any():
        prober, powers = in_float32((prober, powers))
    coupling, probes, all_probes = normalise(prober, traces, powers, binning, known)
    balance = _balanced(coupling, block.kind.leading)
    return Coupled(OptimalWeights(bands, probes, all_probes), coupling * balance, shapes.scales * levels * balance)
