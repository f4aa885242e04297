"""From an observation and a fiducial to the weights and the coupling of the optimal method."""

import dataclasses

import jax
import numpy as np

from jaxspec.estimators.method import Planned
from jaxspec.estimators.observation.observation import Observation
from jaxspec.estimators.optimal.bands import misfit, nearest_modes, padded_shape, with_weights
from jaxspec.estimators.optimal.form import Bands
from jaxspec.estimators.optimal.method import Optimal
from jaxspec.estimators.optimal.model import Model, slot_means
from jaxspec.estimators.optimal.normalisation import MOST_PROBES, normalise
from jaxspec.estimators.optimal.traces import Prober
from jaxspec.estimators.optimal.weighting import make_weight
from jaxspec.estimators.profiles import profiles, undoing
from jaxspec.estimators.settings import Settings
from jaxspec.fields.bins import Binning
from jaxspec.fields.lattice import Lattice, Sampled, half_shape, multiplicity
from jaxspec.runtime.precision import is_traced

# The exact trace is a sum that cancels. Below this part of its largest term it has too few digits left.
_FAINTEST_TRACE = 1e-11
_USUAL_LEAKAGE = 10.0  # a slot's sum over its own part of it, beyond which the slot is swamped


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
    instrument, masks = observation.instrument, observation.masks
    if not settings.two_fields:
        return [Model.of(instrument, fiducial, masks[0] > 0, binning)]
    spectra = enumerate(settings.own_spectra(fiducial))
    return [Model.of(instrument.of_field(field), own, masks[-field] > 0, binning) for field, own in spectra]


def _over_slot_mean(values: np.ndarray, binning: Binning, lattice: Lattice) -> np.ndarray:
    return values / np.maximum(slot_means(values, binning, lattice), 1e-300)[binning.index]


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
    lattice, stokes, shape = prober.lattice, prober.stokes, prober.bands.shape
    fine, native = (nearest_modes(shape, source) for source in (lattice.fine_shape, lattice.shape))
    index, measured = binning.fine_index[fine], binning.live[binning.fine_index[fine]]
    if shape == lattice.shape:
        index, measured = binning.index, binning.measured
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
    bands, autos = prober.bands, prober.stokes.autos
    spectra = np.asarray(_spectra(bands, products))

    def total(planes: np.ndarray) -> np.ndarray:
        return np.array(
            [np.bincount(np.ravel(bands.index), row.ravel(), bands.slots) for row in bands.weights * planes]
        )

    sizes = total(np.array([np.sqrt(np.abs(spectra[autos[a]] * spectra[autos[b]])) for a, b in prober.stokes.pairs]))
    largest = np.array([np.sqrt(spectra[autos[a]].max() * spectra[autos[b]].max()) for a, b in prober.stokes.pairs])
    is_spoilt = sizes < _FAINTEST_TRACE * largest[:, None] * total(np.ones(spectra.shape))
    sizes = np.where(sizes > 0, sizes, 1)
    return with_weights(prober, bands.weights / sizes[:, bands.index]), np.where(
        is_spoilt, np.nan, total(spectra) / sizes
    )


def _balanced(coupling: np.ndarray, autos: list[int]) -> np.ndarray:
    """[spectrum, slot]: factors on the profiles that make each give as much to its own sum as the fiducial does.

    They cancel in the bandpowers. With them, a slot that is swamped by leakage is not mistaken for one that is
    too narrow to decouple.
    """
    own, everything = np.einsum("xbxb->xb", coupling), np.abs(coupling[:, :, autos].sum((2, 3)))
    return np.maximum(np.divide(everything, own, out=np.ones_like(own), where=own > 0) / _USUAL_LEAKAGE, 1)


def plan_optimal(settings: Settings, observation: Observation, binning: Binning) -> Planned:
    _check(settings)
    lattice, stokes, instrument = observation.lattice, observation.stokes, observation.instrument
    shapes, fiducial = settings.shapes()
    assert fiducial is not None
    models, gain = _models(settings, observation, fiducial, binning), instrument.gain()
    prober, products = _make_prober(observation, models, padded_shape(lattice, settings.cut is not None), binning.slots)

    # Profiles are scaled to the fiducial's total power, so that the coupling has entries near 1.
    totals = np.array([np.sqrt(models[0].totals[a]) * np.sqrt(models[-1].totals[b]) for a, b in stokes.pairs])
    levels = np.array([slot_means(total, binning, lattice) for total in totals])
    powers, scales = map(np.asarray, profiles(stokes, lattice, binning, shapes, gain))
    powers, native_gain = powers * levels[:, binning.fine_index], np.asarray(gain.native)
    prober, traces = _normalised(_with_bands(prober, observation, models, powers, native_gain, binning), products)
    mixing, coupling, probes = normalise(prober, traces, powers, binning)
    method, balance = (
        Optimal(prober, binning, mixing, np.arange(MOST_PROBES) < probes),
        _balanced(coupling, stokes.autos),
    )

    signals = np.array([np.asarray(shape.unfolded(lattice).native) for shape in shapes])
    emphasis = signals * (native_gain / totals[stokes.autos]) ** 2 * binning.measured * multiplicity(lattice.shape)
    return Planned(method, instrument, coupling * balance, scales * levels * balance, emphasis)
