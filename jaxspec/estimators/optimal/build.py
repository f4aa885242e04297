"""From an observation and a fiducial to the weights and the coupling of the optimal method."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxspec.estimators.core.profiles import profiles, undoing
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.observation.observation import Observation
from jaxspec.estimators.optimal.bands import misfit, nearest_modes, padded_shape, with_weights
from jaxspec.estimators.optimal.form import Bands
from jaxspec.estimators.optimal.inverse_covariance import make_weight
from jaxspec.estimators.optimal.model import Model
from jaxspec.estimators.optimal.normalisation import Probes, normalise
from jaxspec.estimators.optimal.traces import Prober
from jaxspec.estimators.optimal.waves import around_peaks, loud_coupling
from jaxspec.fields.bins import Binning
from jaxspec.fields.lattice import Lattice, Sampled, half_shape, multiplicity, unfold
from jaxspec.runtime.execution.precision import is_traced

# The exact trace is a sum whose terms cancel. Below this fraction of its largest term, too few digits are left.
_FAINTEST_TRACE = 1e-11
_USUAL_LEAKAGE = 10.0  # a slot whose sum is over this many times its own contribution is swamped by leakage


def _make_prober(
    observation: Observation, models: list[Model], shape: tuple[int, ...], slots: int
) -> tuple[Prober, np.ndarray]:
    """W for each field, with bands that are still empty, and the exact mean products of the modes of a probe."""
    weighted = [make_weight(observation, field, model, None if field else shape) for field, model in enumerate(models)]
    empty = np.zeros((len(observation.stokes.names), *half_shape(shape)))
    bands = Bands(empty, empty[0].astype(np.int32), observation.lattice.spacing, slots, shape, observation.stokes)
    return Prober(observation.lattice, tuple(entry.weight for entry in weighted), bands), weighted[0].products


_spectra = jax.jit(Bands.spectra)


def _check(settings: Settings) -> None:
    if settings.fiducial is None:
        raise ValueError(
            'method="optimal" weights the modes by a guess at the spectrum; give one as fiducial=, or let '
            'js.estimate(..., method="optimal") find it.'
        )
    if (pixels := min(np.count_nonzero(mask) for mask in settings.masks)) < 2 * len(settings.edges) + 2:
        raise ValueError(f"the mask leaves {pixels} pixels, too few for these bins; use fewer bins, or check the mask.")
    if is_traced(settings):
        raise ValueError(
            'method="optimal" is planned outside jit, grad and vmap; build it there and pass it in. Its bandpowers '
            "are differentiable in the maps, and `predict` in the spectrum."
        )


def _models(settings: Settings, observation: Observation, fiducial: list[Sampled], binning: Binning) -> list[Model]:
    instrument = observation.instrument
    masks = observation.masks
    spectra = settings.own_spectra(fiducial) if settings.two_fields else [fiducial]
    models = []
    for field, own in enumerate(spectra):
        pairs = zip(own, settings.reliefs(field), strict=True)
        widened = [around_peaks(*pair, binning, observation.lattice) for pair in pairs]
        seen_through = instrument.of_field(field) if settings.two_fields else instrument
        models.append(Model.of(seen_through, widened, masks[-field], binning))
    return models


def _over_slot_mean(values: np.ndarray, binning: Binning, lattice: Lattice) -> np.ndarray:
    return values / np.maximum(binning.mean(values, lattice.shape), 1e-300)[binning.index]


def _with_bands(
    prober: Prober,
    observation: Observation,
    models: list[Model],
    powers: np.ndarray,
    gain: np.ndarray,
    binning: Binning,
) -> Prober:
    """With S the profile of a slot and rho the misfit of W, a mode's weight is S / (rho_a rho_b).

    Since x = W d has the power 1 / C, that is the signal over the variance, S / (C_a C_b). TE and TB change sign,
    so for them S is C_a C_b over the gain instead, which gives the plain mean over the bin.
    """
    lattice = prober.lattice
    stokes = prober.stokes
    shape = prober.bands.shape
    fine, native = (nearest_modes(shape, source) for source in (lattice.fine_shape, lattice.shape))
    index = binning.fine_index[fine]
    measured = binning.live[binning.fine_index[fine]]
    if shape == lattice.shape:
        index = binning.index
        measured = binning.measured
    weights = np.stack([power[fine] for power in powers])
    for position, (a, b) in enumerate(stokes.pairs):
        if stokes.groups[stokes.group_of[position]] == "TP":
            first, second, relative_gain = (
                _over_slot_mean(v, binning, lattice) for v in (models[0].totals[a], models[0].totals[b], gain)
            )
            weights[position] = (first * second * undoing(relative_gain))[native]
    noise = observation.instrument.pixel_noise
    rho = [misfit(prober.of_field(field), model.planes(lattice, stokes), noise) for field, model in enumerate(models)]
    weights *= measured * multiplicity(shape) / np.array([rho[0][a] * rho[-1][b] for a, b in stokes.pairs])
    weights.reshape(len(weights), -1)[:, 0] *= not observation.remove_mean
    return dataclasses.replace(prober, bands=dataclasses.replace(prober.bands, weights=weights, index=index))


def _normalised(prober: Prober, products: np.ndarray) -> tuple[Prober, np.ndarray]:
    """The bands scaled so that the fiducial gives sums near 1, and tr(Q W), which is NaN where rounding spoils it."""
    bands = prober.bands
    autos = prober.stokes.autos
    spectra = np.asarray(_spectra(bands, products))

    def total(planes: np.ndarray) -> np.ndarray:
        return np.asarray(bands.total(planes))

    sizes = total(np.array([np.sqrt(np.abs(spectra[autos[a]] * spectra[autos[b]])) for a, b in prober.stokes.pairs]))
    largest = np.array([np.sqrt(spectra[autos[a]].max() * spectra[autos[b]].max()) for a, b in prober.stokes.pairs])
    is_spoilt = sizes < _FAINTEST_TRACE * largest[:, None] * total(np.ones(spectra.shape))
    sizes = np.where(sizes > 0, sizes, 1)
    traces = np.where(is_spoilt, np.nan, total(spectra) / sizes)
    return with_weights(prober, bands.weights / sizes[:, bands.index]), traces


def _balanced(coupling: np.ndarray, autos: list[int]) -> np.ndarray:
    """[spectrum, slot]: factors on the profiles that make each give as much to its own sum as the fiducial does.

    They cancel in the bandpowers. With them, a slot that is swamped by leakage is not mistaken for one that is
    too narrow to decouple.
    """
    own = np.einsum("xbxb->xb", coupling)
    everything = np.abs(coupling[:, :, autos].sum((2, 3)))
    return np.maximum(np.divide(everything, own, out=np.ones_like(own), where=own > 0) / _USUAL_LEAKAGE, 1)


class Parts(NamedTuple):
    """The fields of `Optimal`, and then those of `CoupledMethod`."""

    prober: Prober
    probes: Probes
    all_probes: Probes
    coupling: np.ndarray
    scales: np.ndarray
    emphasis: np.ndarray


def build_parts(settings: Settings, observation: Observation, binning: Binning) -> Parts:
    _check(settings)
    binning = dataclasses.replace(binning, fine_index=unfold(binning.fine_index, observation.lattice.fine_shape))
    lattice = observation.lattice
    stokes = observation.stokes
    instrument = observation.instrument
    shapes, fiducial = settings.shapes()
    assert fiducial is not None
    models = _models(settings, observation, fiducial, binning)
    gain = instrument.gain().unfolded(lattice)
    prober, products = _make_prober(observation, models, padded_shape(lattice, settings.cut is not None), binning.slots)

    # Profiles are scaled to the fiducial's total power, so that the coupling has entries near 1.
    totals = np.array([np.sqrt(models[0].totals[a]) * np.sqrt(models[-1].totals[b]) for a, b in stokes.pairs])
    levels = np.array([binning.mean(total, lattice.shape) for total in totals])
    powers, scales = map(np.asarray, profiles(stokes, lattice, binning, shapes, gain))
    powers = powers * levels[:, binning.fine_index]
    native_gain = np.asarray(gain.native)
    prober, traces = _normalised(_with_bands(prober, observation, models, powers, native_gain, binning), products)
    known = np.zeros((len(powers), binning.slots) * 2)
    if settings.relief is not None:
        reliefs = settings.reliefs(0), settings.reliefs(1)
        sharp, scales = map(np.asarray, profiles(stokes, lattice, binning, shapes, gain, reliefs))
        known, powers = loud_coupling(prober, sharp * levels[:, binning.fine_index], powers, binning)
    coupling, probes, all_probes = normalise(prober, traces, powers, binning, known)
    balance = _balanced(coupling, stokes.autos)

    signals = np.array([np.asarray(shape.unfolded(lattice).native) for shape in shapes])
    emphasis = signals * (native_gain / totals[stokes.autos]) ** 2 * binning.measured * multiplicity(lattice.shape)
    return Parts(prober, probes, all_probes, coupling * balance, scales * levels * balance, emphasis)
