"""The likelihood of a model spectrum, which may be any JAX function of |k|, given bandpowers."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox import field

from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.windows import shells, spectra_at
from jaxspec.estimators.estimator import Estimator, plan_of
from jaxspec.fields.bins import sum_by_index
from jaxspec.fields.spectrum import Spectra
from jaxspec.fields.stokes import Stokes, could_be_spectra
from jaxspec.inference.likelihood.whittle import WhittleLikelihood as WhittleLikelihood  # a released path
from jaxspec.runtime.arrays import as_float, check_choice
from jaxspec.runtime.execution.precision import float64, is_traced
from jaxspec.runtime.frozen import Frozen
from jaxspec.runtime.linalg import inverse_cholesky
from jaxspec.runtime.pytree import Constant, Pytree, fresh
from jaxspec.runtime.types import Array, ArrayLike

# A bandpower plus its noise that lies this many errors below zero cannot be that of an auto-spectrum.
_IMPOSSIBLE_FOR_AN_AUTO = 3.0


def whitening_of(covariance: ArrayLike, size: int) -> tuple[Array, Array]:
    """A matrix that makes residuals independent with unit variance, and the log of its determinant."""
    covariance = as_float(covariance, "the covariance")
    if covariance.shape != (size, size):
        raise ValueError(f"the covariance has shape {covariance.shape}, but there are {size} bandpowers.")
    xp = jnp if is_traced(covariance) else np
    covariance = xp.asarray(covariance, float)
    with np.errstate(all="ignore"):
        errors = xp.sqrt(xp.diag(covariance))
        correlation = covariance / errors / errors[:, None]
    if xp is np and not (
        np.isfinite(correlation).all()
        and np.allclose(correlation, correlation.T, atol=1e-5)
        and np.linalg.eigvalsh(correlation)[0] > 1e-12
    ):
        raise ValueError(
            "the covariance is not symmetric and positive definite. Take it from estimator.covariance with a "
            "spectrum that has power in every bin, or from many more simulations than there are bins."
        )
    whitening = inverse_cholesky((correlation + correlation.T) / 2, size) / errors
    return whitening, xp.sum(xp.log(xp.diag(whitening)))


def _deviance(excess: Array) -> Array:
    """sign(x - 1) sqrt(2 (x - 1 - log x)) for x = 1 + excess, smooth through x = 1."""
    small = jnp.abs(excess) < 0.03
    far = jnp.where(small, 1, excess)
    series = jnp.polyval(jnp.array([2 / (n + 2) for n in range(9, -1, -1)], excess.dtype), -jnp.where(small, excess, 0))
    return excess * jnp.sqrt(jnp.where(small, series, 2 * (far - jnp.log1p(far)) / far**2))


class _Terms(NamedTuple):
    windows: Array  # [bandpower, spectrum, k]; like the next three, in units of each bandpower's error
    data: Array
    noise: Array
    reference: Array | None  # the expected bandpowers plus their noise, for the chi-square form
    whitening: Array
    constant: Array
    gain: Array  # [k]: the factor from the model to the maps' power
    noise_spectra: Array  # [spectrum, k], in the maps
    is_cross: Array


def _gain_and_noise(plan: Plan, k: np.ndarray) -> tuple[Array, Array]:
    """Those of the instrument, as means over the directions at each of these wavenumbers."""
    instrument = plan.instrument
    radii, shell = shells(plan.settings.grid, instrument.lattice)
    planes = jnp.concatenate([instrument.gain().unfolded(instrument.lattice).fine[None], instrument.observed(None)])
    means = sum_by_index(planes, shell, len(radii)) / np.bincount(shell.ravel())
    values = jax.vmap(lambda row: jnp.interp(k, radii, row))(means)
    return values[0], values[1:]


class BandpowerLikelihood(Pytree):
    """The log-likelihood of a spectrum, given bandpowers. Calling it costs one matrix product, and no FFT.

    A model that no map could have gives minus infinity: one that is not finite, or one that is negative anywhere even
    with the estimator's noise added. A cross-spectrum may have any sign.

    Args:
        estimator: The estimator that measured the bandpowers.
        bandpowers: Its output for one map.
        covariance: Their covariance.
        form: `"gaussian"`, or `"chi2"`, in which each bandpower plus its noise is a scaled chi-square with
            2 C^2 / variance degrees of freedom. Correlations enter as in Hamimeche & Lewis (2008).
        reference: For `"chi2"`, the spectrum for which the covariance was computed. The default is the
            estimator's fiducial or, without one, the bandpowers themselves.
        k: Evaluate models only at these wavenumbers and interpolate linearly, which is faster. By default
            they are evaluated at every distinct |k| of the modes, which is exact.
        cross: Whether the bandpowers come from `estimator.cross`. By default they are taken to if the estimator
            has a second field, or if one of them, with its noise, lies over three errors below zero.

    Raises:
        ValueError: If the shapes do not match the estimator's, the covariance is not positive definite, or the chi-
            square form is asked of a cross-spectrum.

    Example:
        >>> estimator = js.Estimator(js.Grid((32, 32), 1.0), [0.5, 3.0], tapers=js.Boxcar())
        >>> likelihood = js.BandpowerLikelihood(estimator, np.array([2.0]), np.array([[0.01]]))
        >>> bool(likelihood(lambda k: 2.0 + 0 * k) > likelihood(lambda k: 2.1 + 0 * k))
        True
    """

    _terms: Frozen[_Terms]
    _k: Constant = field(static=True)
    _stokes: Stokes = field(static=True)
    _origin: bool = field(static=True)

    def __init__(
        self,
        estimator: Estimator[Any],
        bandpowers: ArrayLike | Mapping[str, ArrayLike],
        covariance: ArrayLike,
        *,
        form: str = "gaussian",
        reference: Spectra | None = None,
        k: ArrayLike | None = None,
        cross: bool | None = None,
    ) -> None:
        check_choice(form, "form", ("gaussian", "chi2"))
        plan = plan_of(estimator)
        if form == "chi2" and (plan.stokes.axis or plan.settings.two_fields or cross):
            raise ValueError('cross-spectra can be negative, so they have no chi-square form; use form="gaussian".')
        nodes, windows = estimator.windows(k)
        reference = estimator.fiducial if reference is None else reference
        expected = None if form == "gaussian" or reference is None else estimator.predict(reference).ravel()
        with float64(estimator, bandpowers, covariance, expected) as deliver:
            data = plan.as_row(bandpowers, "the bandpowers")
            noise = jnp.ravel(plan.noise_bias)
            if not is_traced(data) and not np.isfinite(data).all():
                raise ValueError("the bandpowers must be finite.")
            whitening, constant = whitening_of(covariance, len(data))
            constant = constant - len(data) / 2 * np.log(2 * np.pi)
            errors = jnp.sqrt(jnp.diag(jnp.asarray(covariance)))
            total = None
            if form == "chi2":
                total = ((data if expected is None else expected) + noise) / errors
                if not is_traced(data, total) and (np.any(data + noise <= 0) or np.any(total <= 0)):
                    raise ValueError('a bandpower plus its noise is not positive; use wider bins, or form="gaussian".')
                constant += jnp.sum(jnp.log(total * errors / (data + noise)))
            windows = jnp.reshape(windows, (len(data), -1, len(nodes))) / errors[:, None, None]
            is_cross = jnp.asarray(plan.settings.two_fields if cross is None else cross)
            if cross is None and not plan.stokes.axis:
                is_cross |= jnp.any(data + noise < -_IMPOSSIBLE_FOR_AN_AUTO * errors)
            terms = _Terms(
                windows,
                data / errors,
                noise / errors,
                total,
                whitening * errors,
                constant,
                *_gain_and_noise(plan, nodes),
                is_cross,
            )
            self._terms = Frozen(deliver(terms))
        self._k = Constant(nodes)
        self._stokes = plan.stokes
        self._origin = not plan.settings.remove_mean

    def __repr__(self) -> str:
        terms = self._terms.value
        k = self._k.value
        form = "gaussian" if terms.reference is None else "chi2"
        spectra = f" of {', '.join(self._stokes.names)}" if self._stokes.axis else ""
        return (
            f"BandpowerLikelihood({terms.data.shape[-1]} bandpowers{spectra}, {form=}, "
            f"models evaluated at {len(k):,} wavenumbers up to {k[-1]:.5g})"
        )

    def __call__(self, spectrum: Spectra) -> Array:
        """Evaluate the likelihood.

        Args:
            spectrum: The model, as a function of |k|, or a dict of them for polarisation. It may be traced.

        Returns:
            The natural log of the likelihood, a scalar; minus infinity for a model that no map could have.

        Raises:
            ValueError: If the model is anisotropic.
        """
        values = spectra_at(spectrum, self._stokes, self._k.value, origin=self._origin)
        with float64(self, values) as deliver:
            return deliver(_log_likelihood(fresh(self._terms.value), values, self._stokes))


@functools.partial(jax.jit, static_argnums=2)
def _log_likelihood(terms: _Terms, values: Array, stokes: Stokes) -> Array:
    """For a model with these `values` [spectrum, k]."""
    is_possible = could_be_spectra(values * terms.gain + terms.noise_spectra, stokes)
    valid = jnp.where(terms.is_cross, jnp.all(jnp.isfinite(values)), is_possible)
    model = jnp.tensordot(terms.windows, jnp.where(valid, values, 0), 2, precision="highest")
    residual = terms.data - model
    if terms.reference is not None:
        valid &= jnp.all(model + terms.noise > 0)
        excess = jnp.where(valid, residual / jnp.where(valid, model + terms.noise, 1), 0)
        residual = terms.reference * _deviance(excess)
    value = terms.constant - jnp.sum(jnp.matmul(terms.whitening, residual, precision="highest") ** 2) / 2
    return jnp.where(valid & ~jnp.isnan(value), value, -jnp.inf)
