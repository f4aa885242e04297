"""The Whittle likelihood of the modes of the paper's method."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.core.meter import Meter
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.estimator import Estimator, with_papers_method
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.planned import plan_of
from jaxspec.estimators.pseudo.method import weights_of
from jaxspec.fields.masks import check_finite
from jaxspec.fields.spectrum import SpectrumLike
from jaxspec.fields.stokes import SCALAR, could_be_spectra
from jaxspec.geometry.base import Form
from jaxspec.geometry.flat.coupling.expectation import expected_products, flat_parts
from jaxspec.geometry.flat.tapered import Term, tapered_products
from jaxspec.geometry.kinds import flat
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.tables import tabulate
from jaxspec.intake.sources import decoded
from jaxspec.runtime.arrays import as_float
from jaxspec.runtime.execution.precision import float64
from jaxspec.runtime.frozen import Frozen
from jaxspec.runtime.pytree import Pytree, fresh
from jaxspec.runtime.types import Array, ArrayLike


class WhittleLikelihood(Pytree):
    """The debiased Whittle log-likelihood of one map's unbinned modes, between the estimator's first and last edges.

    Each mode of the prewhitened, tapered map is compared with its exact expectation, at the price of a few
    FFTs per taper: -sum (log E + periodogram / E), as in Sykulski et al. (2019, Biometrika 106, 251).
    The sum is scaled by the fraction of modes that are independent under the window, so that
    its curvature gives the errors. It needs float64 when traced, and is defined up to a constant.

    Args:
        estimator: A scalar estimator, whose mask, tapers, prewhitener, beam, noise and cut are used. This
            likelihood belongs to the paper's method; `PixelLikelihood` is the optimal method's.
        data: One map.

    Raises:
        ValueError: If the estimator is polarised or has two fields, the shape is wrong, or an unmasked pixel is not
            finite.
    """

    _terms: Frozen[tuple[Plan, Array, Array]]  # the plan, the periodogram and its weights

    def __init__(self, estimator: Estimator, data: ArrayLike) -> None:
        plan = plan_of(with_papers_method(estimator))
        if plan.labels != SCALAR:
            raise ValueError("the Whittle likelihood is for one scalar field; use js.BandpowerLikelihood.")
        data = as_float(decoded(data), "the map")
        flat(estimator.grid, "the Whittle likelihood", "use js.BandpowerLikelihood")
        if data.shape != estimator.grid.shape:
            raise ValueError(f"the map has shape {data.shape}, but the estimator's grid has {estimator.grid.shape}.")
        check_finite(data, plan.settings.mask > 0, "the map")
        with float64(plan, data, needed_by="The Whittle likelihood") as deliver:
            periodogram, weights = deliver(_whittle_terms(plan.meter, jnp.asarray(data, float)))
            self._terms = Frozen((plan, periodogram, weights))

    def __repr__(self) -> str:
        settings = self._terms.value[0].settings
        return f"WhittleLikelihood({settings.grid}, tapers={settings.tapers}, prewhitener={settings.prewhitener})"

    def __call__(self, spectrum: SpectrumLike) -> Array:
        """Evaluate the likelihood.

        Args:
            spectrum: The model, as a function of |k|. It may be traced.

        Returns:
            The natural log of the likelihood, a scalar; minus infinity if signal plus noise is negative or not finite.

        Raises:
            ValueError: If it is traced while JAX is in float32 mode.
        """
        plan, periodogram, weights = fresh(self._terms.value)
        settings = plan.settings
        origin = not settings.remove_mean
        model = tabulate(spectrum, settings.grid, settings.periodic, "the model", origin=origin, check=False)
        with float64(self, model, needed_by="The Whittle likelihood") as deliver:
            return deliver(_whittle(plan.meter, plan.fields[0].instrument, periodogram, weights, model.fine))


def _form_of(meter: Meter) -> Form:
    (planned,) = meter.blocks
    return weights_of(planned).form(meter.sides(planned.block))


@jax.jit
def _whittle_terms(meter: Meter, data: Array) -> tuple[Array, Array]:
    """The periodogram, and the number of independent complex modes that each of its entries stands for."""
    form = _form_of(meter)
    _, aperture, _ = flat_parts(form)
    binning = meter.binning

    def independent_fraction(weights: Array) -> Array:
        energy = aperture.energy(weights)
        return jnp.sum(energy) ** 2 / jnp.sum(energy**2) / energy.size

    reported = jax.lax.map(independent_fraction, form.taper_weights.T[binning.reported])
    fractions = jnp.zeros(binning.slots).at[binning.reported].set(reported)
    weights = fractions[binning.index] * binning.weights / 2
    sides = [(aperture, aperture.projected(meter.prefilter([data])[0]))]
    return tapered_products(sides, [Term([(0, 0)], form.taper_weights)], binning, form.reach)[0], weights


@jax.jit
def _whittle(meter: Meter, instrument: Instrument, periodogram: Array, weights: Array, power: Array) -> Array:
    """-sum weights (log E + periodogram / E), with E the expected periodogram."""
    valid = could_be_spectra(instrument.observed([Sampled(np.zeros(()), power)]).reshape(1, -1), SCALAR.pairs)
    spectra = instrument.in_pixel_units(instrument.spectra([Sampled(np.zeros(()), jnp.where(valid, power, 1.0))]))
    expected = jnp.where(weights > 0, expected_products(_form_of(meter), spectra, instrument.pixel_noise)[0], 1)
    valid &= jnp.all(expected > 0)
    expected = jnp.where(valid, expected, 1)
    return jnp.where(valid, -jnp.sum(weights * (jnp.log(expected) + periodogram / expected)), -jnp.inf)
