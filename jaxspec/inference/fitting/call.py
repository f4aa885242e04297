"""Fitting a model of the spectrum to a result, through its bandpower windows."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jaxspec.fields.bins import in_range
from jaxspec.fields.spectrum import is_directional
from jaxspec.inference.fitting.models import MODELS, Parameters, power_law_and_noise
from jaxspec.inference.fitting.solver import Problem, solve
from jaxspec.inference.printing import Table
from jaxspec.inference.response import Response, response_of
from jaxspec.inference.result import Result, by_name, covariance_through_windows
from jaxspec.intake.units import wavenumbers_per
from jaxspec.runtime.arrays import check_choice
from jaxspec.runtime.execution.precision import float64
from jaxspec.runtime.notes import note, option, warn_unconverged
from jaxspec.runtime.types import Array

_FADED = 0.05  # of the power
_BAD_FIT = 1e-3  # the chance of a larger chi-square


@dataclasses.dataclass(frozen=True, repr=False)
class Fit(Table):
    """The result of `fit`. Calling it gives the fitted spectrum at any wavenumbers.

    Attributes:
        parameters: The best values, by name.
        errors: Their standard deviations.
        covariance: Their covariance, in the order of `parameters`.
        chi2: The misfit, under the covariance of the fitted model.
        dof: The number of fitted bandpowers, less that of the parameters.
        converged: Whether the fit settled, at a point where the data determine every parameter.
        result: What was fitted.
        name: The spectrum that was fitted, for polarisation.
        used: Which of the bins were fitted.
        expected: The model's bandpowers in those bins.
        residuals: (bandpower - expected) / error there, with the errors of the fitted model.
    """

    parameters: dict[str, float]
    errors: dict[str, float]
    covariance: np.ndarray
    chi2: float
    dof: int
    converged: bool
    result: Result
    name: str | None
    used: np.ndarray
    expected: np.ndarray
    residuals: np.ndarray
    _model: Callable[..., Array]

    @property
    def p_value(self) -> float:
        """The chance of a larger `chi2`, if the model is right."""
        return float(scipy.special.chdtrc(self.dof, self.chi2)) if self.dof else np.nan

    def __call__(self, k: Array) -> np.ndarray:
        """Evaluate the fitted model.

        Args:
            k: Wavenumbers of any shape, in radians per unit of the spacing.

        Returns:
            The power, in the shape of `k` and the units of the bandpowers.
        """
        with float64():
            return np.asarray(self._model(jnp.asarray(np.asarray(k, float)), **self.parameters))

    def columns(self) -> dict[str, np.ndarray]:
        """The table that is printed.

        Returns:
            The arrays `parameter`, `value` and `error`, with one entry for each parameter.
        """
        values, errors = (np.array(list(entries.values())) for entries in (self.parameters, self.errors))
        return {"parameter": np.array(list(self.parameters)), "value": values, "error": errors}

    def caption(self) -> str:
        """The line above that table, which says how good the fit is."""
        state = "" if self.converged else "; NOT CONVERGED"
        return (
            f"Fit of {self.used.sum()} bins: chi2 = {self.chi2:.4g} for {self.dof} dof (p = {self.p_value:.2g}){state}"
        )


def _with_level_apart(covariance: np.ndarray, excess: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Without the part of the `excess` that ties a common factor on the `level` to the shape of the spectrum.

    One map shows that part only roughly. A fit that believed it would read the amplitude from small misses in shape.
    """
    weights = level / np.diag(covariance)
    common = np.outer(level, weights) / (weights @ level)
    ties = common @ excess @ (np.eye(len(level)) - common).T
    return np.asarray(covariance - ties - ties.T)


def _problem(result: Result, response: Response, name: str, used: np.ndarray) -> Problem:
    """Outside the fitted bins the spectrum is taken as the fiducial, since the model need not hold there."""
    spectra = by_name(result.power)
    edges = np.asarray(result.edges)
    position = list(spectra).index(name)
    size = response.windows.shape[1]
    rows = np.repeat(used, size // len(used))
    places = position * size + np.flatnonzero(rows)
    data = np.ravel(spectra[name])[rows]
    windows = response.windows[position, rows]
    noise = response.noise[position, rows]
    has_fiducial = np.isfinite(response.fiducial).all()
    fiducial = np.nan_to_num(response.fiducial)
    first, last = np.flatnonzero(used)[[0, -1]]
    inside = ((response.k >= edges[first]) & (response.k <= edges[last + 1])) | ~has_fiducial
    reference = np.tensordot(windows, fiducial, 2) if has_fiducial else data
    fiducial[position, inside] = 0
    covariance = covariance_through_windows(result)[np.ix_(places, places)]
    floor = np.sqrt(np.diag(covariance)) / 10
    excess = np.asarray(result.covariance - result.gaussian_covariance)[np.ix_(places, places)]
    if result.autos is not None or len(set(name)) > 1:
        # The variance of a cross-spectrum goes as C_aa C_bb + C_ab^2, and only the last term is modelled.
        autos = [auto.power for auto in result.autos] if result.autos else [spectra[field * 2] for field in name]
        floor = np.maximum(floor, np.prod([np.sqrt(np.abs(np.ravel(np.asarray(auto))[rows])) for auto in autos], 0))
        reference = data
        noise = np.zeros(len(data))
    elif excess.any():
        covariance = _with_level_apart(covariance, excess, reference + noise)
    offset = np.tensordot(windows, fiducial, 2)
    return Problem(response.k[inside], windows[:, position, inside], offset, data, covariance, reference, noise, floor)


def _points_on_the_sky(result: Result, problem: Problem, used: np.ndarray, least: int) -> list[np.ndarray]:
    """The wavenumbers, powers and errors for a first guess. Where a declared beam has faded, they are mostly noise."""
    k = np.asarray(result.k)[used]
    beam = result.beam_power(k)
    kept = max(np.count_nonzero(beam > _FADED), least)
    rows = (row.reshape(len(k), -1).mean(1) for row in (problem.data, np.sqrt(np.diag(problem.covariance))))
    return [k[:kept], *(row[:kept] / beam[:kept] for row in rows)]


def _expected(
    model: Callable[..., Array], names: tuple[str, ...], values: Array, k: Array, windows: Array, gain: Array
) -> tuple[Array, Array]:
    """The model through the windows, and its Jacobian."""

    def through_windows(values: Array) -> Array:
        parameters = dict(zip(names, values, strict=True))
        if model is power_law_and_noise:
            parameters["noise"] = parameters["noise"] / gain
        return windows @ jnp.broadcast_to(model(k, **parameters), k.shape)

    return through_windows(values), jax.jacfwd(through_windows)(values)


_expected_of_named_model = jax.jit(_expected, static_argnums=(0, 1))


def _check_isotropic(model: Callable[..., Array], start: Mapping[str, float]) -> None:
    """A model with several arguments that are not parameters is a function of the wavevector's components."""
    try:
        arguments = list(inspect.signature(model).parameters.values())
    except ValueError:  # some callables that are written in C have no signature
        arguments = []
    required = [entry for entry in arguments if entry.default is entry.empty and entry.kind < entry.VAR_POSITIONAL]
    unset = [entry.name for entry in required if entry.name not in start]
    if is_directional(model) or len(unset) > 1:
        cause = "is anisotropic" if is_directional(model) else f"also needs {', '.join(unset[1:])}"
        raise ValueError(
            f"a model must be a function of |k| and of the parameters in start, but this one {cause}. To fit an "
            "anisotropic model, compare result.power with result.estimator.predict(js.Anisotropic(...)), which can "
            "be differentiated, or use js.PixelLikelihood."
        )


def _report(outcome: Fit) -> None:
    if not outcome.converged:
        warn_unconverged(
            "the fit did not converge, or the data do not determine all its parameters; try another start, or a "
            "model with fewer parameters."
        )
    if outcome.dof == 0 and len(outcome.parameters) > 1:
        note(
            "the model has as many parameters as there are bandpowers, so it fits whatever they are; measure in more "
            f"bins, with {option('edges=', '--bins')}."
        )
    elif outcome.p_value < _BAD_FIT:
        note(
            f"the model fits badly (chi2 = {outcome.chi2:.4g} for {outcome.dof} dof), so its parameters and their "
            f"errors mean little; try another model, or a narrower range with {option('k_range=', '--fit-range')}."
        )


def fit(
    result: Result,
    model: Literal["powerlaw", "broken", "powerlaw+noise"] | Callable[..., Array] = "powerlaw",
    start: Mapping[str, float] | None = None,
    *,
    k_range: tuple[float, float] | None = None,
    name: str | None = None,
) -> Fit:
    """Fit a model to bandpowers, through their windows and with their full covariance.

    The model is the sky's: a beam that the map declares, and that is still in the bandpowers, is applied to it.
    A fit that does not converge gets a `ConvergenceWarning`, and a bad one an `AssumptionWarning`.

    Args:
        result: What `estimate`, `survey` or `load` returned.
        model: `"powerlaw"` is amplitude * k**slope. `"broken"` turns to `high_slope` at `k_break`, and
            `"powerlaw+noise"` adds the power `noise` of white noise. Or any JAX function `model(k, **parameters)`.
        start: The first guess at each parameter. A named model needs none.
        k_range: Fit only the bins whose `k` lies between these two wavenumbers, which may be astropy quantities.
        name: For polarisation, the spectrum to fit, such as `"EE"`.

    Returns:
        The best parameters with their errors and covariance, and the quality of the fit.

    Raises:
        ValueError: If there are fewer bins than parameters, or the model is anisotropic or is not finite at the start.
        TypeError: If `result` is not a `Result`.

    Example:
        >>> noise = np.random.default_rng(0).normal(size=(32, 32))
        >>> white = js.fit(js.estimate(noise, 1.0, edges=[0.5, 3.0]), lambda k, level: level + 0 * k, {"level": 2.0})
        >>> abs(white.parameters["level"] - 1) < 3 * white.errors["level"]
        True
    """
    if not isinstance(result, Result):
        raise TypeError(
            f"fit takes what estimate returns, not {type(result).__name__}; for a file, use js.load first; for several "
            "fields, use js.BandpowerLikelihood."
        )
    if isinstance(result.power, dict):
        check_choice(name, "name, the spectrum to fit,", tuple(result.power))
    if callable(model) and not start:
        raise ValueError("give a first guess at the model's parameters, as a dict such as {'amplitude': 1.0}.")
    if callable(model):
        _check_isotropic(model, start or {})
    else:
        check_choice(model, "model", tuple(MODELS))
    if k_range is not None:
        k_range = cast(tuple[float, float], wavenumbers_per(result.spacing_unit, k_range, "k_range"))
    used = in_range(np.asarray(result.k), k_range)
    key = str(name) if isinstance(result.power, dict) else ""
    count = len(start or ()) if callable(model) else MODELS[model].parameters
    if used.sum() < count:
        raise ValueError(f"{used.sum()} bins cannot determine {count} parameters; widen the range, or use more bins.")
    response = response_of(result)
    problem = _problem(result, response, key, used)
    function = model if callable(model) else MODELS[model].function
    starts: list[Parameters] = [{}]
    if not callable(model):
        starts = MODELS[model].starts(*_points_on_the_sky(result, problem, used, count))
        for parameter in start or ():
            check_choice(parameter, "each key of start", tuple(starts[0]))
    starts = [guess | {parameter: float(value) for parameter, value in (start or {}).items()} for guess in starts]
    names = tuple(starts[0])
    gain = np.maximum(np.interp(problem.k, response.k, response.gain), 1e-100)

    # A user's model is traced anew in each fit, since it may read a variable that has changed since the last one.
    compiled: Callable[..., tuple[Array, Array]] = functools.partial(_expected_of_named_model, function, names)
    if callable(model):
        compiled = jax.jit(functools.partial(_expected, function, names))

    def evaluate(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            expected, jacobian = compiled(values, problem.k, problem.windows, gain)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            error.add_note("js.fit differentiates the model, so write it with jax.numpy in place of numpy or math.")
            raise
        return np.asarray(expected) + problem.offset, np.asarray(jacobian)

    with float64():
        guesses = [np.array(list(guess.values())) for guess in starts]
        if not all(np.isfinite(part).all() for part in evaluate(guesses[0])):
            raise ValueError(f"the model or its gradient is not finite at the start {starts[0]}; give another.")
        best = min((solve(problem, evaluate, guess) for guess in guesses), key=lambda s: (not s.converged, s.chi2))

    def fitted(k: Array, **parameters: Array) -> Array:
        if function is power_law_and_noise:
            parameters["noise"] = parameters["noise"] / np.maximum(np.interp(k, response.k, response.gain), 1e-100)
        return function(k, **parameters)

    outcome = Fit(
        parameters=dict(zip(names, best.values.tolist(), strict=True)),
        errors=dict(zip(names, np.sqrt(np.diag(best.covariance)).tolist(), strict=True)),
        covariance=best.covariance,
        chi2=best.chi2,
        dof=len(problem.data) - len(names),
        converged=best.converged,
        result=result,
        name=key or None,
        used=used,
        expected=best.expected,
        residuals=(problem.data - best.expected) / best.errors,
        _model=fitted,
    )
    _report(outcome)
    return outcome
