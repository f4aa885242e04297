"""From an observation and a fiducial to the weights and the coupling of the optimal method."""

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
from jaxspec.fields.lattice import half_shape, multiplicity
from jaxspec.runtime.precision import is_traced
from jaxspec.runtime.types import Array


def make_prober(
    observation: Observation, models: list[Model], shape: tuple[int, ...], slots: int, neighbours: int | None = None
) -> tuple[Prober, np.ndarray]:
    """W for each field, with bands that are still empty, and the exact mean products of the modes of a probe."""
    weighted = [make_weight(observation, field, model, shape, neighbours) for field, model in enumerate(models)]
    empty = np.zeros((len(observation.stokes.names), *half_shape(shape)))
    bands = Bands(empty, empty[0].astype(np.int32), observation.lattice.spacing, slots, shape, observation.stokes)
    return Prober(observation.lattice, tuple(entry.weight for entry in weighted), bands), weighted[0].products


@jax.jit
def _total(bands: Bands, products: Array) -> Array:
    return bands.total(bands.spectra(products))


def _check(settings: Settings) -> None:
    if settings.fiducial is None:
        raise ValueError(
            'method="optimal" weights the modes by a guess at the spectrum; give one as fiducial=, or let '
            'js.estimate(..., method="optimal") find it.'
        )
    if is_traced(settings):
        raise ValueError(
            'method="optimal" is planned outside jit, grad and vmap; build it there and pass it in. Its bandpowers '
            "are differentiable in the maps, and `predict` in the spectrum."
        )


def plan_optimal(settings: Settings, observation: Observation, binning: Binning) -> Planned:
    """With S the profile of a slot and rho the misfit of W, a mode's weight is S / (rho_a rho_b).

    Since x = W d has the power 1 / C, that is the signal over the variance, S / (C_a C_b). TE and TB change sign,
    so theirs is C_a C_b instead, which gives the plain mean over the bin.
    """
    _check(settings)
    lattice, stokes, instrument = observation.lattice, observation.stokes, observation.instrument
    shapes, fiducial = settings.shapes()
    assert fiducial is not None
    models = [Model.of(instrument, fiducial, observation.masks[0] > 0, binning)]
    if settings.two_fields:
        models = [
            Model.of(instrument.of_field(field), own, observation.masks[-field] > 0, binning)
            for field, own in enumerate(settings.own_spectra(fiducial))
        ]
    shape = padded_shape(lattice, settings.cut is not None)
    prober, products = make_prober(observation, models, shape, binning.slots)

    # Profiles are scaled to the fiducial's total power, so that the coupling has entries near 1.
    gain = instrument.gain()
    powers, scales = map(np.asarray, profiles(stokes, lattice, binning, shapes, gain))
    totals = np.array([np.sqrt(models[0].totals[a]) * np.sqrt(models[-1].totals[b]) for a, b in stokes.pairs])
    levels = np.array([slot_means(total, binning, lattice) for total in totals])
    powers, scales = powers * levels[:, binning.fine_index], scales * levels

    fine, native = (nearest_modes(shape, source) for source in (lattice.fine_shape, lattice.shape))
    index = binning.index if shape == lattice.shape else binning.fine_index[fine]
    rhos = [
        misfit(prober.of_field(field), model.planes(lattice, stokes), instrument.pixel_noise)
        for field, model in enumerate(models)
    ]
    weights = powers[(slice(None), *fine)]
    for position in np.flatnonzero([stokes.groups[group] == "TP" for group in stokes.group_of]):
        relative_gain = (
            np.asarray(gain.native) / np.maximum(slot_means(gain.native, binning, lattice), 1e-300)[binning.index]
        )
        weights[position] = (
            undoing(relative_gain) * (totals[position] / np.maximum(levels[position], 1e-300)[binning.index]) ** 2
        )[native]
    weights /= [rhos[0][a] * rhos[-1][b] for a, b in stokes.pairs]
    weights *= multiplicity(shape) * binning.live[index] * (binning.measured if shape == lattice.shape else 1)
    weights.reshape(len(weights), -1)[:, 0] *= not observation.remove_mean
    prober = Prober(lattice, prober.weights, Bands(weights, index, lattice.spacing, binning.slots, shape, stokes))

    # Each slot's weights are scaled so that the fiducial gives sums near 1.
    diagonal = np.array([np.sqrt(np.abs(means[0]) * np.abs(means[1])) for means in _auto_means(prober, products)])
    sizes = np.array([np.bincount(index.ravel(), row.ravel(), binning.slots) for row in weights * diagonal])
    prober = with_weights(prober, weights / np.where(sizes > 0, sizes, 1)[:, index])
    mixing, coupling, probes = normalise(prober, np.asarray(_total(prober.bands, products)), powers, binning)
    method = Optimal(prober, binning, mixing, np.arange(MOST_PROBES) < probes)
    seen = [np.asarray(shape.unfolded(lattice).native) * np.asarray(gain.native) for shape in shapes]
    emphasis = np.array(
        [
            signal / total * np.asarray(gain.native) / total
            for signal, total in zip(seen, totals[stokes.autos], strict=True)
        ]
    )
    return Planned(method, instrument, coupling, scales, emphasis * binning.measured * multiplicity(lattice.shape))


def _auto_means(prober: Prober, products: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each spectrum, the mean power of a probe in its two fields."""
    spectra, autos = np.asarray(_spectra(prober.bands, products)), prober.stokes.autos
    return [(spectra[autos[a]], spectra[autos[b]]) for a, b in prober.stokes.pairs]


_spectra = jax.jit(Bands.spectra)
