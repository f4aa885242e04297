"""Log-likelihoods of a model spectrum, which may be any JAX function of |k|."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxspec.estimators.application import check_finite
from jaxspec.estimators.coupling import expected_products
from jaxspec.estimators.estimator import Estimator
from jaxspec.estimators.windows import spectra_at
from jaxspec.fields.lattice import Sampled, multiplicity
from jaxspec.fields.spectrum import tabulate
from jaxspec.fields.stokes import SCALAR, Stokes
from jaxspec.runtime.arrays import as_float, check_choice
from jaxspec.runtime.precision import float64, is_traced
from jaxspec.runtime.pytree import Array, Constant, Pytree, assign, static


def _as_vector(bandpowers: Any, estimator: Estimator, name: str) -> Array:
    names, shape = (
        estimator._stokes.names,
        estimator._by_sector(np.empty(estimator._plan.decoupler.scales.shape[1])).shape,
    )
    if len(names) > 1 and not (isinstance(bandpowers, Mapping) and set(names) <= set(bandpowers)):
        raise ValueError(f"{name} must be a dict with the keys {names}, as the estimator returns.")
    parts = [as_float(part, name) for part in ([bandpowers[key] for key in names] if len(names) > 1 else [bandpowers])]
    if any(part.shape != shape for part in parts):
        raise ValueError(f"{name} have shape {parts[0].shape}, but the estimator gives {shape}.")
    vector = jnp.concatenate([jnp.ravel(part) for part in parts])
    if not is_traced(vector) and not np.isfinite(vector).all():
        raise ValueError(f"{name} must be finite.")
    return vector


def _whitening(covariance: Array, size: int) -> tuple[Array, Array]:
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


def _is_valid(values: Array, stokes: Stokes) -> Array:
    """Whether [spectrum, k] could be the spectra of a field."""
    valid = jnp.all(jnp.isfinite(values))
    for (a, b), row in zip(stokes.pairs, values, strict=True):
        bound = jnp.sqrt(values[stokes.autos[a]]) * jnp.sqrt(values[stokes.autos[b]])
        valid &= jnp.all(row >= 0 if a == b else jnp.abs(row) <= bound * (1 + 1e-5))
    return valid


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
    _k: Constant = static()
    _stokes: Stokes = static()
    _origin: bool = static()

    def __init__(
        self,
        estimator: Estimator,
        bandpowers: Any,
        covariance: Any,
        *,
        form: str = "gaussian",
        reference: Any = None,
        k: Any = None,
    ) -> None:
        check_choice(form, "form", ("gaussian", "chi2"))
        if form == "chi2" and (estimator._stokes != SCALAR or estimator._settings.two_fields):
            raise ValueError('cross-spectra can be negative, so they have no chi-square form; use form="gaussian".')
        nodes, windows = estimator.windows(k)
        reference = estimator.fiducial if reference is None else reference
        expected = None if form == "gaussian" or reference is None else estimator._predict(reference).ravel()
        with float64(estimator, bandpowers, covariance, expected) as deliver:
            data, noise = (
                _as_vector(bandpowers, estimator, "the bandpowers"),
                jnp.ravel(estimator._noise_bias),
            )
            whitening, constant = _whitening(covariance, len(data))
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
        names = ("_windows", "_data", "_noise", "_reference", "_whitening", "_constant")
        assign(self, **dict(zip(names, arrays, strict=True)))
        assign(self, _k=Constant(nodes), _stokes=estimator._stokes, _origin=not estimator._settings.remove_mean)

    def __call__(self, spectrum: Any) -> Array:
        """The log-likelihood of a function of |k|, or of a dict of them for polarisation."""
        with float64(self, spectrum) as deliver:
            values = spectra_at(spectrum, self._stokes, self._k.value, origin=self._origin)
            return deliver(self._of_values(values))

    @jax.jit
    def _of_values(self, values: Array) -> Array:
        valid = _is_valid(values, self._stokes)
        model = jnp.tensordot(self._windows, jnp.where(valid, values, 0), 2, precision="highest")
        residual = self._data - model
        if self._reference is not None:
            valid &= jnp.all(model + self._noise > 0)
            excess = jnp.where(valid, residual / jnp.where(valid, model + self._noise, 1), 0)
            residual = self._reference * _deviance(excess)
        value = self._constant - jnp.sum(jnp.matmul(self._whitening, residual, precision="highest") ** 2) / 2
        return jnp.where(valid & ~jnp.isnan(value), value, -jnp.inf)


class WhittleLikelihood(Pytree):
    """The debiased Whittle log-likelihood of one map's unbinned modes, between the estimator's first and last edges.

    Each mode of the prewhitened, tapered map is compared with its exact expectation, at the price of a few
    FFTs per taper. The sum is scaled by the fraction of modes that are independent under the window, so that
    its curvature gives the errors. It needs float64 when traced, and is defined up to a constant.

    Args:
        estimator: A scalar estimator, whose mask, tapers, prewhitener, beam, noise and cut are used.
        data: One map.
    """

    _estimator: Estimator
    _periodogram: Array
    _weights: Array

    def __init__(self, estimator: Estimator, data: Any) -> None:
        if estimator._stokes != SCALAR or estimator._settings.two_fields:
            raise ValueError("the Whittle likelihood is for one scalar field; use js.BandpowerLikelihood.")
        data = as_float(data, "the map")
        if data.shape != estimator.grid.shape:
            raise ValueError(f"the map has shape {data.shape}, but the estimator's grid has {estimator.grid.shape}.")
        check_finite(data, estimator._plan.prefilter.valid, "the map")
        with float64(estimator, data, needed_by="The Whittle likelihood") as deliver:
            periodogram, weights = deliver(_whittle_terms(estimator._plan, jnp.asarray(data, float)))
        assign(self, _estimator=estimator, _periodogram=periodogram, _weights=weights)

    def __call__(self, spectrum: Any) -> Array:
        """The log-likelihood of a function of |k|; minus infinity if it is negative or not finite."""
        estimator, settings = self._estimator, self._estimator._settings
        with float64(self, spectrum, needed_by="The Whittle likelihood") as deliver:
            model = tabulate(
                spectrum,
                settings.grid,
                settings.periodic,
                "the model",
                origin=not settings.remove_mean,
                check=False,
            )
            return deliver(
                _whittle(estimator._plan, estimator._instrument, self._periodogram, self._weights, model.fine)
            )


@jax.jit
def _whittle_terms(plan: Any, data: Array) -> tuple[Array, Array]:
    form, binning = plan.form, plan.form.binning

    def independent_fraction(weights: Array) -> Array:
        energy = form.first.energy(weights)
        return jnp.sum(energy) ** 2 / jnp.sum(energy**2) / energy.size

    fractions = (
        jnp.zeros(binning.slots)
        .at[binning.reported]
        .set(jax.lax.map(independent_fraction, form.taper_weights[0].T[binning.reported]))
    )
    weights = fractions[binning.index] * binning.measured * multiplicity(data.shape) / 2
    return form.planes(plan.prewhiten(data)[0])[0], weights


@jax.jit
def _whittle(plan: Any, instrument: Any, periodogram: Array, weights: Array, power: Array) -> Array:
    valid = _is_valid(power.reshape(1, -1), SCALAR)
    planes = instrument.planes([Sampled(0.0, jnp.where(valid, power, 1.0))], 1.0)
    expected = jnp.where(weights > 0, expected_products(plan.form, planes, instrument.pixel_noise)[0], 1)
    valid &= jnp.all(expected > 0)
    expected = jnp.where(valid, expected, 1)
    return jnp.where(valid, -jnp.sum(weights * (jnp.log(expected) + periodogram / expected)), -jnp.inf)
