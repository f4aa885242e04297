"""The likelihood of a model spectrum, which may be any JAX function of |k|, given bandpowers."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from equinox import field

from jaxspec.estimators.estimator import Estimator, plan_of
from jaxspec.estimators.windows import spectra_at
from jaxspec.fields.spectrum import Spectra
from jaxspec.fields.stokes import Stokes, could_be_spectra
from jaxspec.inference.whittle import WhittleLikelihood as WhittleLikelihood  # a released path
from jaxspec.runtime.arrays import as_float, check_choice
from jaxspec.runtime.precision import float64, is_traced
from jaxspec.runtime.pytree import Constant, Pytree, fresh
from jaxspec.runtime.types import Array, ArrayLike


def whitening_of(covariance: ArrayLike, size: int) -> tuple[Array, Array]:
    """A matrix that makes residuals independent with unit variance, and the log of its determinant."""
    covariance = as_float(covariance, "the covariance")
    if covariance.shape != (size, size):
        raise ValueError(f"the covariance has shape {covariance.shape}, but there are {size} bandpowers.")
    xp, linalg = (jnp, jax.scipy.linalg) if is_traced(covariance) else (np, scipy.linalg)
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
    factor = xp.linalg.cholesky(correlation)
    whitening = linalg.solve_triangular(factor, xp.eye(size), lower=True) / errors
    return whitening, xp.sum(xp.log(xp.diag(whitening)))


def _deviance(excess: Array) -> Array:
    """sign(x - 1) sqrt(2 (x - 1 - log x)) for x = 1 + excess, smooth through x = 1."""
    small = jnp.abs(excess) < 0.03
    far = jnp.where(small, 1, excess)
    series = jnp.polyval(jnp.array([2 / (n + 2) for n in range(9, -1, -1)], excess.dtype), -jnp.where(small, excess, 0))
    return excess * jnp.sqrt(jnp.where(small, series, 2 * (far - jnp.log1p(far)) / far**2))


class BandpowerLikelihood(Pytree):
    """The log-likelihood of a spectrum, given bandpowers. Calling it costs one matrix product, and no FFT.

    A model that is negative or not finite anywhere gives minus infinity.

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

    Example:
        >>> estimator = js.Estimator(js.Grid((32, 32), 1.0), [0.5, 3.0], tapers=js.Boxcar())
        >>> likelihood = js.BandpowerLikelihood(estimator, np.array([2.0]), np.array([[0.01]]))
        >>> bool(likelihood(lambda k: 2.0 + 0 * k) > likelihood(lambda k: 2.1 + 0 * k))
        True
    """

    _windows: Array  # [bandpower, spectrum, k]; like the next two, in units of each bandpower's error
    _data: Array
    _noise: Array
    _reference: Array | None
    _whitening: Array
    _constant: Array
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
    ) -> None:
        check_choice(form, "form", ("gaussian", "chi2"))
        plan = plan_of(estimator)
        if form == "chi2" and (plan.stokes.axis or plan.settings.two_fields):
            raise ValueError('cross-spectra can be negative, so they have no chi-square form; use form="gaussian".')
        nodes, windows = estimator.windows(k)
        reference = estimator.fiducial if reference is None else reference
        expected = None if form == "gaussian" or reference is None else estimator.predict(reference).ravel()
        with float64(estimator, bandpowers, covariance, expected) as deliver:
            data, noise = plan.as_row(bandpowers, "the bandpowers"), jnp.ravel(plan.noise_bias)
            if not is_traced(data) and not np.isfinite(data).all():
                raise ValueError("the bandpowers must be finite.")
            whitening, constant = whitening_of(covariance, len(data))
            constant, errors = (
                constant - len(data) / 2 * np.log(2 * np.pi),
                jnp.sqrt(jnp.diag(jnp.asarray(covariance))),
            )
            total = None
            if form == "chi2":
                total = ((data if expected is None else expected) + noise) / errors
                if not is_traced(data, total) and (np.any(data + noise <= 0) or np.any(total <= 0)):
                    raise ValueError('a bandpower plus its noise is not positive; use wider bins, or form="gaussian".')
                constant += jnp.sum(jnp.log(total * errors / (data + noise)))
            windows = jnp.reshape(windows, (len(data), -1, len(nodes))) / errors[:, None, None]
            arrays = deliver((windows, data / errors, noise / errors, total, whitening * errors, constant))
        self._windows, self._data, self._noise, self._reference, self._whitening, self._constant = arrays
        self._k, self._stokes, self._origin = Constant(nodes), plan.stokes, not plan.settings.remove_mean

    def __call__(self, spectrum: Spectra) -> Array:
        """The log-likelihood of a function of |k|, or of a dict of them for polarisation."""
        with float64(self, spectrum) as deliver:
            values = spectra_at(spectrum, self._stokes, self._k.value, origin=self._origin)
            return deliver(BandpowerLikelihood._of_values(fresh(self), values))

    @jax.jit
    def _of_values(self, values: Array) -> Array:
        valid = could_be_spectra(values, self._stokes)
        model = jnp.tensordot(self._windows, jnp.where(valid, values, 0), 2, precision="highest")
        residual = self._data - model
        if self._reference is not None:
            valid &= jnp.all(model + self._noise > 0)
            excess = jnp.where(valid, residual / jnp.where(valid, model + self._noise, 1), 0)
            residual = self._reference * _deviance(excess)
        value = self._constant - jnp.sum(jnp.matmul(self._whitening, residual, precision="highest") ** 2) / 2
        return jnp.where(valid & ~jnp.isnan(value), value, -jnp.inf)
