"""The likelihood of a model spectrum, which may be any JAX function of |k|, given bandpowers."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from equinox import field

from jaxspec.estimators.core.windows import values_at
from jaxspec.estimators.estimator import Estimator, plan_of
from jaxspec.fields.bins import in_range
from jaxspec.fields.field_sets import FieldSet, JointSpectra, Pair
from jaxspec.fields.spectrum import Spectra
from jaxspec.fields.stokes import Stokes, could_be_spectra
from jaxspec.inference.joint.estimator import JointEstimator
from jaxspec.inference.likelihood.measurements import entries_of, of_one_map, of_several_maps, positions_of
from jaxspec.runtime.arrays import as_float, check_choice
from jaxspec.runtime.execution.precision import float64, is_traced
from jaxspec.runtime.frozen import Frozen
from jaxspec.runtime.linalg import inverse_cholesky
from jaxspec.runtime.pytree import Constant, Pytree, fresh
from jaxspec.runtime.types import Array, ArrayLike

# A bandpower plus its noise that lies this many errors below zero cannot be that of an auto-spectrum.
_IMPOSSIBLE_FOR_AN_AUTO = 3.0


def _square(covariance: ArrayLike, size: int) -> Array:
    covariance = as_float(covariance, "the covariance")
    if covariance.shape != (size, size):
        raise ValueError(f"the covariance has shape {covariance.shape}, but there are {size} bandpowers.")
    return covariance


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
    sources: Array  # this and the next two are as in `Measurement`
    gain: Array
    noise_spectra: Array
    is_cross: Array


class BandpowerLikelihood(Pytree):
    """The log-likelihood of a spectrum, given bandpowers. Calling it costs one matrix product, and no FFT.

    A model that no map could have gives minus infinity: one that is not finite, or one that is negative anywhere even
    with the estimator's noise added. A cross-spectrum may have any sign.

    Args:
        estimator: The estimator that measured the bandpowers, which may be a `JointEstimator`.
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
        cross: Whether the bandpowers come from `estimator.cross`. By default they are taken to if the estimator
            has a second field, or if one of them, with its noise, lies over three errors below zero.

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
    _kind: Stokes | FieldSet = field(static=True)
    _chosen: tuple[int, ...] = field(static=True)  # the positions of the spectra that are used
    _origin: bool = field(static=True)

    def __init__(
        self,
        estimator: Estimator[Any] | JointEstimator,
        bandpowers: ArrayLike | Mapping[str, ArrayLike] | Mapping[Pair, ArrayLike],
        covariance: ArrayLike,
        *,
        spectra: Sequence[str] | Sequence[Pair] | None = None,
        k_range: tuple[float, float] | None = None,
        form: str = "gaussian",
        reference: Spectra | None = None,
        k: ArrayLike | None = None,
        cross: bool | None = None,
    ) -> None:
        check_choice(form, "form", ("gaussian", "chi2"))
        two_fields = isinstance(estimator, Estimator) and plan_of(estimator).settings.two_fields
        is_scalar = isinstance(estimator, Estimator) and not plan_of(estimator).stokes.axis
        if form == "chi2" and (not is_scalar or two_fields or cross):
            raise ValueError('cross-spectra can be negative, so they have no chi-square form; use form="gaussian".')
        expected = None
        if isinstance(estimator, JointEstimator):
            measured = of_several_maps(estimator, cast(Mapping[Pair, ArrayLike], bandpowers), k)
        else:
            measured = of_one_map(estimator, cast(ArrayLike, bandpowers), k)
            reference = estimator.fiducial if reference is None else reference
            expected = None if form == "gaussian" or reference is None else estimator.predict(reference).ravel()
        chosen = np.array(positions_of(measured.kind, spectra))
        bins = np.flatnonzero(in_range(measured.centres, k_range))
        if not len(bins):
            raise ValueError(f"no bin lies in k_range={k_range}; the bins' means are {np.unique(measured.centres)}.")
        rows = (chosen[:, None] * len(measured.centres) + bins).ravel()
        with float64(estimator, bandpowers, covariance, expected) as deliver:
            covariance = _square(covariance, len(measured.data))[np.ix_(rows, rows)]
            data = measured.data[rows]
            noise = measured.noise[rows]
            if not is_traced(data) and not np.isfinite(data).all():
                raise ValueError("the bandpowers must be finite.")
            whitening, constant = whitening_of(covariance, len(data))
            constant = constant - len(data) / 2 * np.log(2 * np.pi)
            errors = jnp.sqrt(jnp.diag(jnp.asarray(covariance)))
            total = None
            if form == "chi2":
                total = ((data if expected is None else expected[rows]) + noise) / errors
                if not is_traced(data, total) and (np.any(data + noise <= 0) or np.any(total <= 0)):
                    raise ValueError('a bandpower plus its noise is not positive; use wider bins, or form="gaussian".')
                constant += jnp.sum(jnp.log(total * errors / (data + noise)))
            is_cross = jnp.asarray(two_fields if cross is None else cross)
            if cross is None and is_scalar:
                is_cross |= jnp.any(data + noise < -_IMPOSSIBLE_FOR_AN_AUTO * errors)
            terms = _Terms(
                windows=measured.windows[np.ix_(chosen, bins)] / errors.reshape(len(chosen), -1, 1, 1),
                data=data / errors,
                noise=noise / errors,
                reference=total,
                whitening=whitening * errors,
                constant=constant,
                sources=measured.sources[chosen].astype(np.int32),
                gain=measured.gain,
                noise_spectra=measured.noise_spectra,
                is_cross=is_cross,
            )
            self._terms = Frozen(deliver(terms))
        self._k = Constant(measured.k)
        self._kind = measured.kind
        self._chosen = tuple(chosen.tolist())
        self._origin = measured.origin

    def __repr__(self) -> str:
        terms = self._terms.value
        k = self._k.value
        form = "gaussian" if terms.reference is None else "chi2"
        spectra = ""
        if isinstance(self._kind, FieldSet):
            spectra = f" of {len(self._chosen)} spectra between {', '.join(self._kind.names)}"
        elif self._kind.axis:
            spectra = f" of {', '.join(self._kind.names[position] for position in self._chosen)}"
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
        entries = entries_of(self._kind, spectrum)
        values = values_at(entries, self._k.value, origin=self._origin)
        # A spectrum that is neither used nor given is unknown, and so puts no bound on the others.
        known = tuple(
            (n, pair) for n, pair in enumerate(self._kind.pairs) if n in self._chosen or entries[n] is not None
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
