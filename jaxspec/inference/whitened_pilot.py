"""A pilot for any mask. Where gaps leave no room for one stencil, the stencil of the optimal method adapts to them.

Each round weights the map by the inverse covariance of the present curve, and corrects the curve by the ratio of
the weighted map's power to that of simulated ones. That is the EM iteration for the likelihood, with smoothing.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.method import pair_products
from jaxspec.estimators.observation.instrument import FilteredMaps
from jaxspec.estimators.optimal.form import Weight
from jaxspec.estimators.optimal.model import Model
from jaxspec.estimators.optimal.weighting import make_weight
from jaxspec.estimators.planning import make_binning
from jaxspec.estimators.settings import Settings
from jaxspec.fields.lattice import Lattice, Sampled
from jaxspec.fields.masks import blank
from jaxspec.fields.spectrum import Spectra
from jaxspec.fields.stokes import Stokes, combine
from jaxspec.inference.pilot import Pilot, Rings, as_settled, corrected, has_settled, judged_by_the_map, trends_of
from jaxspec.runtime.numerics import real_product
from jaxspec.runtime.progress import track
from jaxspec.runtime.types import Array

_MOST_ROUNDS, _NEIGHBOURS = 12, 24
_SETTLED = 0.1  # in log power, beyond the curve's own uncertainty
_SIMULATED_PIXELS, _MOST_SIMULATIONS = 2**18, 16


def _power(stokes: Stokes, lattice: Lattice, weight: Weight, maps: Array) -> Array:
    """[field, *modes]: the periodogram of the weighted maps."""
    modes = jnp.fft.rfftn(weight(blank(maps, weight.valid, weight.anchor)), axes=lattice.axes)
    products = pair_products(stokes, real_product, modes, None)
    return combine(stokes.analysis[stokes.autos], products, stokes.harmonics(lattice.shape, lattice.spacing))


_weighted_power = jax.jit(_power, static_argnums=0)


@jax.jit
def _draw(distribution: FilteredMaps, number: Array) -> Array:
    return distribution.draw(jax.random.fold_in(jax.random.key(0), number))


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
    modes, zero = rings.modes * len(maps) * valid.mean(), Sampled.constant(0.0)
    numbers = np.arange(np.clip(_SIMULATED_PIXELS // lattice.size, 2, _MOST_SIMULATIONS), dtype=np.uint32)

    def simulated(weight: Weight, sky: list[Sampled], noise: float) -> np.ndarray:
        distribution = instrument.maps(sky, noise)
        return np.mean([_weighted_power(stokes, lattice, weight, _draw(distribution, n)) for n in numbers], 0)

    ratios = []
    for _ in track(range(_MOST_ROUNDS), "pilot"):
        sky = settings.on_modes(stokes.by_name([pilot.spectrum for pilot in pilots]))
        model = Model.of(instrument, [sky[position] for position in stokes.autos], valid, binning)
        weight = make_weight(observation, 0, model, most_neighbours=_NEIGHBOURS).weight
        observed = np.mean([_weighted_power(stokes, lattice, weight, entry) for entry in maps], 0)
        total, before, pilots = simulated(weight, sky, 1.0), pilots, []
        for field, position in enumerate(stokes.autos):
            own = total
            if len(sky) > 1 or settings.noise is not None:
                own = simulated(weight, [entry if n == position else zero for n, entry in enumerate(sky)], 0.0)
            measured, part, expected = (rings.mean(power[field]) for power in (observed, own, total))
            ratios.append(measured / expected)
            pilots.append(
                corrected(before[field], settings.grid, measured / expected, part / expected, modes, trends[field])
            )
        if has_settled(before, pilots, _SETTLED):
            return as_settled(pilots)
    return judged_by_the_map(pilots, ratios, settings.edges)
