"""The likelihood of a model spectrum, which may be any JAX function of |k|, given bandpowers."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from equinox import field

from jaxspec.estimators.core.windows import values_at, values_in_units
from jaxspec.estimators.estimator import Estimator
from jaxspec.estimators.planned import Planned, estimator_response, plan_of
from jaxspec.fields.field_sets import FieldSet, JointSpectra
from jaxspec.fields.labels import Labels, Pair, chosen_spectra
from jaxspec.fields.spectrum import Spectra
from jaxspec.fields.stokes import SCALAR, TwoFields, could_be_spectra
from jaxspec.geometry.bins import check_edges, in_range
from jaxspec.results.base import BaseResult, record_of
from jaxspec.runtime.arrays import as_float, check_choice, namespace
from jaxspec.runtime.execution.precision import float64, is_traced
from jaxspec.runtime.frozen import Frozen
from jaxspec.runtime.linalg import inverse_cholesky
from jaxspec.runtime.notes import note
from jaxspec.runtime.pytree import Constant, Pytree, fresh
from jaxspec.runtime.scaling import scaled, unit_for
from jaxspec.runtime.types import Array, ArrayLike

# A bandpower plus its noise that lies this many errors below zero cannot be that of an auto-spectrum.
_IMPOSSIBLE_FOR_AN_AUTO = 3.0


def _square(covariance: ArrayLike, size: int) -> Array:
    covariance = as_float(covariance, "the covariance")
    if covariance.shape != (size, size):
        raise ValueError(f"the covariance has shape {covariance.shape}, but there are {size} bandpowers.")
    return covariance


def _as_row(labels: Labels, bandpowers: object, size: int) -> Array:
    """From what an estimator gives to one row, in the order of the covariance."""
    entries = labels.keyed(bandpowers, "the bandpowers")
    if any(entry is None for entry in entries):
        raise ValueError(f"the bandpowers must be a dict with the keys {list(labels.keys)}, as the estimator returns.")
    arrays = [as_float(entry, "the bandpowers") for entry in entries]
    if any(array.size != size or array.ndim > 2 for array in arrays):
        raise ValueError(
            f"the bandpowers have shape {arrays[0].shape}, but the estimator gives {size} for each spectrum."
        )
    return namespace(*arrays).concatenate([array.ravel() for array in arrays], dtype=float)


def whitening_of(covariance: ArrayLike, size: int) -> tuple[Array, Array]:
    """A matrix that makes residuals independent with unit variance, and the log of its determinant."""
    covariance = _square(covariance, size)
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
    windows: Array  # [chosen spectrum, bin, source, k]; like the next four, in units of each bandpower's error
    data: Array
    noise: Array
    reference: Array | None  # the expected bandpowers plus their noise, for the chi-square form
    whitening: Array
    constant: Array
    sources: Array  # this and the next two are as in `Response`
    gain: Array
    noise_spectra: Array
    is_cross: Array


class BandpowerLikelihood(Pytree):
    """The log-likelihood of a spectrum, given bandpowers. Calling it costs one matrix product, and no FFT.

    It is -(d - W C)' V^-1 (d - W C) / 2 - log det(2 pi V) / 2, for the bandpowers d, their windows W and their
    covariance V. A model that no map could have gives minus infinity: one that is not finite, or one that is
    negative anywhere even with the estimator's noise added. A cross-spectrum may have any sign.

    Args:
        estimator: The estimator that measured the bandpowers, which may be a `JointEstimator`. Or a result, which
            holds the next two as well. The model is then the sky's, as in `fit`.
        bandpowers: Its output for one map, or for one set of maps.
        covariance: That of all of them.
        spectra: Use only these, such as `["EE", "BB"]` or `[("a", "b")]`. The model need then hold only them, and
            those that mix into them, as EE does into BB.
        k_range: Use only the bins whose mean |k| lies between these two wavenumbers.
        form: `"gaussian"`, or `"chi2"`, in which each bandpower plus its noise is a scaled chi-square with
            2 C^2 / variance degrees of freedom. Correlations enter as in Hamimeche & Lewis (2008).
        reference: For `"chi2"`, the spectrum for which the covariance was computed. The default is the
            estimator's fiducial or, without one, the bandpowers themselves.
        k: Evaluate models only at these wavenumbers and interpolate linearly, which is faster. By default
            they are evaluated at every distinct |k| of the modes, which is exact.
        cross: Whether the bandpowers come from `estimator.cross`. By default they do if the estimator has a second
            field. If one, with its noise, lies over three errors below zero, they are taken to with a warning.

    Raises:
        ValueError: If the shapes do not match the estimator's, the covariance is not positive definite, or the chi-
            square form is asked of a cross-spectrum, or nothing is chosen.

    Example:
        >>> estimator = js.Estimator(js.Grid((32, 32), 1.0), [0.5, 3.0], tapers=js.Boxcar())
        >>> likelihood = js.BandpowerLikelihood(estimator, np.array([2.0]), np.array([[0.01]]))
        >>> bool(likelihood(lambda k: 2.0 + 0 * k) > likelihood(lambda k: 2.1 + 0 * k))
        True
    """

    _terms: Frozen[_Terms]
    _k: Constant = field(static=True)
    _labels: Labels = field(static=True)
    _chosen: tuple[int, ...] = field(static=True)  # the positions of the spectra that are used
    _origin: bool = field(static=True)
    _unit: int = field(static=True)  # models are divided by 2 to this power

    def __init__(
        self,
        estimator: Planned | BaseResult,
        bandpowers: ArrayLike | Mapping[str, ArrayLike] | Mapping[Pair, ArrayLike] | None = None,
        covariance: ArrayLike | None = None,
        *,
        spectra: Sequence[str] | Sequence[Pair] | None = None,
        k_range: tuple[float, float] | None = None,
        form: str = "gaussian",
        reference: Spectra | None = None,
        k: ArrayLike | None = None,
        cross: bool | None = None,
    ) -> None:
        check_choice(form, "form", ("gaussian", "chi2"))
        if isinstance(estimator, BaseResult):
            record = record_of(estimator)
            labels = record.labels
            response = record.response(None if k is None else check_edges(k, "k", limited=False))
            means = record.k
            self._origin = False
            bandpowers = labels.by_key(list(record.power)) if bandpowers is None else bandpowers
            covariance = record.covariance if covariance is None else covariance
            fiducial = response.fiducial if np.isfinite(response.fiducial).all() else None
        elif bandpowers is None or covariance is None:
            raise TypeError("give the bandpowers and their covariance after the estimator, or give a result alone.")
        else:
            plan = plan_of(estimator)
            labels = plan.labels
            response = estimator_response(estimator, k)
            means = plan.k
            self._origin = not plan.settings.remove_mean
            fiducial = None
        is_scalar = labels == SCALAR
        if form == "chi2" and (not is_scalar or cross):
            raise ValueError('cross-spectra can be negative, so they have no chi-square form; use form="gaussian".')
        expected = None
        if form == "chi2" and isinstance(estimator, Estimator):
            reference = estimator.fiducial if reference is None else reference
            expected = None if reference is None else estimator.predict(reference).ravel()
        elif form == "chi2" and (reference is not None or fiducial is not None):
            values: Array | None = fiducial
            if reference is not None:
                values = values_at(labels.keyed(reference, "reference"), response.k, origin=False)
            expected = response.expected(cast(Array, values)).ravel()
        size = response.noise.shape[1]
        chosen = np.array(chosen_spectra(labels, spectra))
        bins = np.flatnonzero(in_range(np.repeat(means, size // len(means)), k_range))
        if not len(bins):
            raise ValueError(f"no bin lies in k_range={k_range}; the bins' means are {means}.")
        rows = (chosen[:, None] * size + bins).ravel()
        with float64(response, bandpowers, covariance, expected) as deliver:
            covariance = _square(covariance, response.noise.size)[np.ix_(rows, rows)]
            data = _as_row(labels, bandpowers, size)[rows]
            noise = response.noise.ravel()[rows]
            if not is_traced(data) and not np.isfinite(data).all():
                raise ValueError("the bandpowers must be finite.")
            whitening, constant = whitening_of(covariance, len(data))
            constant = constant - len(data) / 2 * np.log(2 * np.pi)
            errors = covariance.diagonal() ** 0.5
            self._unit = unit = unit_for(errors)
            whitening = whitening * errors
            errors, data, noise = (scaled(own, -unit) for own in (errors, data, noise))
            total = None
            if form == "chi2":
                total = ((data if expected is None else scaled(expected[rows], -unit)) + noise) / errors
                if not is_traced(data, total) and (np.any(data + noise <= 0) or np.any(total <= 0)):
                    raise ValueError('a bandpower plus its noise is not positive; use wider bins, or form="gaussian".')
                constant += jnp.sum(jnp.log(total * errors / (data + noise)))
            is_cross = jnp.asarray(isinstance(labels, TwoFields) if cross is None else cross)
            if cross is None and is_scalar:
                is_cross |= jnp.any(data + noise < -_IMPOSSIBLE_FOR_AN_AUTO * errors)
                if not is_traced(is_cross) and is_cross:
                    note(
                        "these bandpowers are too far below zero for an auto-spectrum, so they are taken as a "
                        "cross-spectrum; give cross= to say which."
                    )
            terms = _Terms(
                windows=response.windows[np.ix_(chosen, bins)] / errors.reshape(len(chosen), -1, 1, 1),
                data=data / errors,
                noise=noise / errors,
                reference=total,
                whitening=whitening,
                constant=constant,
                sources=response.sources[chosen].astype(np.int32),
                gain=response.gain,
                noise_spectra=scaled(response.noise_spectra, -unit),
                is_cross=is_cross,
            )
            self._terms = Frozen(deliver(terms))
        self._k = Constant(response.k)
        self._labels = labels
        self._chosen = tuple(chosen.tolist())

    def __repr__(self) -> str:
        terms = self._terms.value
        k = self._k.value
        form = "gaussian" if terms.reference is None else "chi2"
        spectra = ""
        if isinstance(self._labels, FieldSet):
            spectra = f" of {len(self._chosen)} spectra between {', '.join(self._labels.names)}"
        elif len(self._labels.keys) > 1:
            spectra = f" of {', '.join(str(self._labels.keys[position]) for position in self._chosen)}"
        return (
            f"BandpowerLikelihood({terms.data.shape[-1]} bandpowers{spectra}, {form=}, "
            f"models evaluated at {len(k):,} wavenumbers up to {k[-1]:.5g})"
        )

    def __call__(self, spectrum: Spectra | JointSpectra) -> Array:
        """Evaluate the likelihood.

        Args:
            spectrum: The model, as a function of |k|, or a dict of them for polarisation or for several fields.
                Spectra that it leaves out are zero. It may be traced.

        Returns:
            The natural log of the likelihood, a scalar; minus infinity for a model that no map could have.

        Raises:
            ValueError: If the model is anisotropic, or names a spectrum that the estimator does not have.
        """
        entries = self._labels.keyed(spectrum, "the model")
        values = values_in_units(entries, self._k.value, self._unit, origin=self._origin)
        # A spectrum that is neither used nor given is unknown, and so puts no bound on the others.
        known = tuple(
            (n, pair) for n, pair in enumerate(self._labels.key_pairs) if n in self._chosen or entries[n] is not None
        )
        with float64(self, values) as deliver:
            return deliver(_log_likelihood(fresh(self._terms.value), values, known))


@functools.partial(jax.jit, static_argnums=2)
def _log_likelihood(terms: _Terms, values: Array, known: tuple[tuple[int, tuple[int, int]], ...]) -> Array:
    """For a model with these `values` [spectrum, k]. `known` holds the positions and the pairs of those to check."""
    positions, pairs = zip(*known, strict=True)
    is_possible = could_be_spectra((values * terms.gain + terms.noise_spectra)[np.array(positions)], pairs)
    valid = jnp.where(terms.is_cross, jnp.all(jnp.isfinite(values)), is_possible)
    sources = jnp.where(valid, values, 0)[terms.sources]
    model = jnp.einsum("xbsk,xsk->xb", terms.windows, sources, precision="highest").ravel()
    residual = terms.data - model
    if terms.reference is not None:
        valid &= jnp.all(model + terms.noise > 0)
        excess = jnp.where(valid, residual / jnp.where(valid, model + terms.noise, 1), 0)
        residual = terms.reference * _deviance(excess)
    value = terms.constant - jnp.sum(jnp.matmul(terms.whitening, residual, precision="highest") ** 2) / 2
    return jnp.where(valid & ~jnp.isnan(value), value, -jnp.inf)
