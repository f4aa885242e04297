"""A pilot for any mask. Where gaps leave no room for one stencil, the stencil of the optimal method adapts to them.

Each round weights the map by the inverse covariance of the present curve, and corrects the curve by the ratio of
the weighted map's power to its expectation. That is the EM iteration for the likelihood, with smoothing.
"""

import jax
import numpy as np

from jaxspec.estimators.method import pair_products
from jaxspec.estimators.optimal.bands import probe_spectra
from jaxspec.estimators.optimal.model import Model
from jaxspec.estimators.optimal.planning import make_prober
from jaxspec.estimators.optimal.traces import Prober
from jaxspec.estimators.planning import make_binning
from jaxspec.estimators.settings import Settings
from jaxspec.fields.lattice import Sampled
from jaxspec.fields.masks import blank
from jaxspec.fields.spectrum import Spectra
from jaxspec.inference.pilot import Pilot, Rings, corrected, has_settled, trends_of
from jaxspec.runtime.numerics import real_product
from jaxspec.runtime.progress import track
from jaxspec.runtime.types import Array

_MOST_ROUNDS, _NEIGHBOURS = 12, 24
_SETTLED = 0.1  # in log power, beyond the curve's own uncertainty
_PROBED_PIXELS, _MOST_PROBES = 2**17, 16


@jax.jit
def _autos(prober: Prober, products: Array) -> Array:
    return prober.bands.spectra(products)[np.array(prober.stokes.autos)]


@jax.jit
def _weighted_power(prober: Prober, maps: Array) -> Array:
    weight = prober.weights[0]
    modes = prober.bands.modes(weight(blank(maps, weight.valid, weight.anchor)))
    return _autos(prober, jax.numpy.stack(pair_products(prober.stokes, real_product, modes, None)))


def refine_pilot(
    settings: Settings,
    maps: np.ndarray,
    pilots: list[Pilot],
    *,
    theory: Spectra | None = None,
    noise_scale: float = 1.0,
) -> list[Pilot]:
    """The arguments are those of `find_pilot`, and `pilots` is what it gave."""
    observation, rings, trends = settings.observation(), Rings(settings), trends_of(settings, theory)
    lattice, stokes, valid = observation.lattice, settings.stokes, settings.mask > 0
    instrument, binning = observation.instrument.with_noise_scaled(noise_scale), make_binning(settings, lattice)
    modes = rings.modes * len(maps) * valid.mean()
    count, zero = int(np.clip(_PROBED_PIXELS // lattice.size, 1, _MOST_PROBES)), Sampled.constant(0.0)
    for _ in track(range(_MOST_ROUNDS), "pilot"):
        sky = settings.on_modes(stokes.by_name([pilot.spectrum for pilot in pilots]))
        model = Model.of(instrument, [sky[position] for position in stokes.autos], valid, binning)
        prober, products = make_prober(observation, [model], lattice.shape, 1, _NEIGHBOURS)
        exact = np.maximum(_autos(prober, products), 1e-300)
        observed = np.mean([_weighted_power(prober, entry) for entry in maps], 0)
        total, sampled = probe_spectra(prober, instrument.planes(sky, 1.0), instrument.pixel_noise, count)
        before, pilots = pilots, []
        for field, position in enumerate(stokes.autos):
            own = total
            if len(sky) > 1 or settings.noise is not None:
                alone = [entry if place == position else zero for place, entry in enumerate(sky)]
                own = probe_spectra(prober, instrument.planes(alone), None, count)[0]
            measured, expected, part, scatter = (
                rings.mean(power[field] / exact[field]) for power in (observed, total, own, sampled)
            )
            expected = np.maximum(expected, 1e-6 * scatter)
            ratio, share = measured * scatter / expected, part / expected
            pilots.append(corrected(before[field], settings.grid, ratio, share, modes, trends[field]))
        if has_settled(before, pilots, _SETTLED):
            break
    return pilots
