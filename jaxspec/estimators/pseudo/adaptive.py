"""Taper weights that are fitted to each map by Thomson's iteration, with the coupling that goes with them."""

import jax
import jax.numpy as jnp

from jaxspec.estimators.core.method import Adapted
from jaxspec.estimators.multitaper.combining import Combiner
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.pseudo.expectation import expectation
from jaxspec.estimators.pseudo.quadratic import QuadraticForm
from jaxspec.estimators.pseudo.responses import responses
from jaxspec.filters.aperture import Aperture
from jaxspec.runtime.numerics import ratio, real_product
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array

# Tighter than the defaults of `js.multitaper`, so that finite differences of the bandpowers are smooth.
_TOLERANCE = 1e-8
_MOST_STEPS = 10_000


class TaperTables(Pytree):
    """What each taper would give alone. Any weighting of the tapers is a weighted sum of these."""

    leakage: Array  # [taper]: 1 - lambda
    coupling: Array  # [taper, slot, slot]
    bias: Array  # [taper, slot]: the sums of the noise

    def adapted(self, form: QuadraticForm, first: Array, second: Array | None) -> Adapted:
        """The sums of a filtered map, or of two, under the weights that suit them."""
        left, weights, converged = self._fit_weights(form, form.first, first)
        right = left
        bias = self.bias
        if second is not None:
            right, second_weights, second_converged = self._fit_weights(form, form.other, second)
            weights = weights + second_weights
            converged = converged & second_converged
            bias = jnp.zeros_like(bias)
        weights = ratio(weights, form.first.overlaps(form.other) @ weights)
        sums = form.binning.total(real_product(left, right) * form.mode_weights[0])
        matrix = jnp.einsum("tb,tbc->bc", weights, self.coupling)
        return Adapted(jnp.sum(weights * (sums - bias), 0)[None], matrix[None, :, None], converged)

    def _fit_weights(self, form: QuadraticForm, aperture: Aperture, maps: Array) -> tuple[Array, Array, Array]:
        """The modes under each taper, Thomson's weights averaged over each slot, and whether they converged."""
        centred = aperture.projected(maps)[0]
        tapers = jax.vmap(aperture.taper)(jnp.arange(aperture.count))
        modes = jax.lax.map(jnp.fft.rfftn, tapers * centred)
        variances = aperture.overlaps(aperture) * jnp.sum((aperture.window * centred) ** 2)
        spectra = ratio(real_product(modes, modes).reshape(aperture.count, -1), variances[:, None])
        combiner = Combiner(self.leakage, _TOLERANCE, _MOST_STEPS, adaptive=True)
        power, converged, _ = combiner(spectra)
        shares = combiner.weights(power).reshape(modes.shape)
        return modes, form.binning.total(shares * form.mode_weights[0]), converged


@jax.jit
def taper_tables(form: QuadraticForm, leakage: Array, powers: Array, instrument: Instrument) -> TaperTables:
    """`powers` are the profiles of the slots, on the fine modes."""

    def of_taper(taper: Array) -> tuple[Array, Array]:
        single = form.single(taper)
        matrix = responses(single, powers, form.binning.fine_index, form.binning.slots)[0, :, 0]
        if not instrument.has_noise:
            return matrix, jnp.zeros(form.binning.slots)
        return matrix, expectation(single, instrument.planes(None, noise=1.0), instrument.pixel_noise)[0]

    return TaperTables(leakage.ravel(), *jax.lax.map(of_taper, jnp.arange(form.first.count)))
