"""Fitting a model of the spectrum to a result, through its bandpower windows."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jaxspec.estimators.core.windows import Response
from jaxspec.fields.field_sets import ByPair, FieldSet
from jaxspec.fields.labels import Key, Labels, chosen_spectra
from jaxspec.geometry.bins import in_range
from jaxspec.geometry.tables import is_directional
from jaxspec.inference.fitting.models import MODELS, Parameters, power_law_and_noise
from jaxspec.inference.fitting.problem import problem_of
from jaxspec.inference.fitting.solver import Problem, solve
from jaxspec.intake.units import wavenumbers_per
from jaxspec.results.base import record_of
from jaxspec.results.joint import JointResult
from jaxspec.results.printing import Table
from jaxspec.results.record import Bandpowers
from jaxspec.results.result import Result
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
        name: The spectrum that was fitted, if the result has several and the model is that of one.
        model: The name of the model, or the function that was given.
        used: Which of the bins were fitted.
        expected: The model's bandpowers in those bins; a dict of them if the model gives a dict.
        residuals: (bandpower - expected) / error there, with the errors of the fitted model, in the same form.
    """

    parameters: dict[str, float]
    errors: dict[str, float]
    covariance: np.ndarray
    chi2: float
    dof: int
    converged: bool
    result: Result | JointResult
    name: Key | None
    model: str | Callable[..., Any]
    used: np.ndarray
    expected: np.ndarray | dict[Key, np.ndarray]
    residuals: np.ndarray | dict[Key, np.ndarray]
    _model: Callable[..., Any]

    @property
    def p_value(self) -> float:
        """The chance of a larger `chi2`, if the model is right."""
        return float(scipy.special.chdtrc(self.dof, self.chi2)) if self.dof else np.nan

    def __call__(self, k: Array) -> np.ndarray | dict[Key, np.ndarray]:
        """Evaluate the fitted model.

        Args:
            k: Wavenumbers of any shape, in radians per unit of the spacing.

        Returns:
            The power, in the shape of `k` and the units of the bandpowers; or the model's dict of those.
        """
        with float64():
            values = self._model(jnp.asarray(np.asarray(k, float)), **self.parameters)
        if not isinstance(values, Mapping):
            return np.asarray(values)
        return cast(Any, type(self.expected))((key, np.asarray(own)) for key, own in values.items())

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


def _points_on_the_sky(
    record: Bandpowers, spectrum: int, problem: Problem, used: np.ndarray, least: int
) -> list[np.ndarray]:
    """The wavenumbers, powers and errors for a first guess. Where a declared beam has faded, they are mostly noise."""
    k = record.k[used]
    beam = record.beam_power(k)[spectrum]
    kept = max(np.count_nonzero(beam > _FADED), least)
    rows = (
        row.reshape(len(problem.response.windows), len(k), -1)[0].mean(1)
        for row in (problem.data, np.sqrt(np.diag(problem.covariance)))
    )
    return [k[:kept], *(row[:kept] / beam[:kept] for row in rows)]


def _expected(
    model: Callable[..., Any], names: tuple[str, ...], labels: Labels | None, values: Array, response: Response
) -> tuple[Array, Array]:
    """The model through the windows, and its Jacobian. If there are `labels`, the model gives a dict."""

    def through_windows(values: Array) -> Array:
        parameters = dict(zip(names, values, strict=True))
        if model is power_law_and_noise:
            parameters["noise"] = parameters["noise"] / response.gain
        spectra = model(response.k, **parameters)
        given = [spectra] * len(response.windows)
        if labels is not None:
            given = [own for own in labels.keyed(spectra, "the model") if own is not None]
        return response.expected(jnp.stack([jnp.broadcast_to(own, response.k.shape) for own in given])).ravel()

    return through_windows(values), jax.jacfwd(through_windows)(values)


_expected_of_named_model = jax.jit(_expected, static_argnums=(0, 1, 2))


def _spectra_to_fit(
    labels: Labels, example: object, spectra: Sequence[Key] | None, name: Key | None
) -> tuple[list[int], list[int]]:
    """Those that are fitted, and those that the model gives. `example` is what it returns."""
    spectra = [name] if name is not None and len(labels.keys) > 1 else spectra
    if not isinstance(example, Mapping):
        if len(chosen := chosen_spectra(labels, spectra)) > 1 and spectra is None:
            raise ValueError(
                f"the model gives one spectrum, so name, the spectrum to fit, must be one of "
                f"{', '.join(map(repr, labels.keys))}; or list those that share it in spectra=, or let the model "
                "return a dict."
            )
        return chosen, chosen
    modelled = [index for index, entry in enumerate(labels.keyed(example, "the model")) if entry is not None]
    chosen = modelled if spectra is None else chosen_spectra(labels, spectra)
    if missing := [labels.keys[index] for index in chosen if index not in modelled]:
        raise ValueError(f"the model does not give {missing[0]!r}; add it, or leave it out of spectra.")
    return chosen, modelled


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
    result: Result | JointResult,
    model: Literal["powerlaw", "broken", "powerlaw+noise"] | Callable[..., Any] = "powerlaw",
    start: Mapping[str, float] | None = None,
    *,
    k_range: tuple[float, float] | None = None,
    name: Key | None = None,
    spectra: Sequence[Key] | None = None,
) -> Fit:
    """Fit a model to bandpowers, through their windows and with their full covariance.

    With m the model's bandpowers and J their Jacobian, it solves J' C^-1 (data - m) = 0. The covariance C is
    rescaled to the model, since one taken from the data would favour the points that came out low.

    The model is the sky's: a beam that the map declares, and that is still in the bandpowers, is applied to it.
    A fit that does not converge gets a `ConvergenceWarning`, and a bad one an `AssumptionWarning`.

    Args:
        result: What `estimate`, `estimate_joint`, `survey` or `load` returned.
        model: `"powerlaw"` is amplitude * k**slope. `"broken"` turns to `high_slope` at `k_break`, and
            `"powerlaw+noise"` adds the power `noise` of white noise. Or any JAX function `model(k, **parameters)`.
            To fit several spectra it returns a dict, such as `{("a", "a"): ..., ("a", "b"): ...}` or `{"EE": ...}`.
        start: The first guess at each parameter. A named model needs none.
        k_range: Fit only the bins whose `k` lies between these two wavenumbers, which may be astropy quantities.
        name: For a model of one spectrum, which of the result's that is, such as `"EE"` or `("a", "b")`.
        spectra: For a model of several, which to fit. By default they are all those that it gives. A model of one
            spectrum is fitted to all of these at once.

    Returns:
        The best parameters with their errors and covariance, and the quality of the fit.

    Raises:
        ValueError: If there are fewer bins than parameters, or the model is anisotropic or is not finite at the start.
        TypeError: If `result` is not a result.

    Example:
        >>> noise = np.random.default_rng(0).normal(size=(32, 32))
        >>> white = js.fit(js.estimate(noise, 1.0, edges=[0.5, 3.0]), lambda k, level: level + 0 * k, {"level": 2.0})
        >>> abs(white.parameters["level"] - 1) < 3 * white.errors["level"]
        True
    """
    if not isinstance(result, Result | JointResult):
        raise TypeError(f"fit takes what estimate returns, not {type(result).__name__}; for a file, use js.load first.")
    record = record_of(result)
    labels = record.labels
    if callable(model) and not start:
        raise ValueError("give a first guess at the model's parameters, as a dict such as {'amplitude': 1.0}.")
    if callable(model):
        _check_isotropic(model, start or {})
    else:
        check_choice(model, "model", tuple(MODELS))
    if k_range is not None:
        k_range = cast(tuple[float, float], wavenumbers_per(result.spacing_unit, k_range, "k_range"))
    used = in_range(record.k, k_range)
    with float64():
        example = model(jnp.asarray(record.k), **cast(Parameters, start)) if callable(model) else None
    chosen, modelled = _spectra_to_fit(labels, example, spectra, name)
    of_dict = labels if isinstance(example, Mapping) else None
    count = len(start or ()) if callable(model) else MODELS[model].parameters
    if (points := used.sum() * len(chosen)) < count:
        raise ValueError(f"{points} bins cannot determine {count} parameters; widen the range, or use more bins.")
    if model == "powerlaw+noise" and len(chosen) > 1:
        raise ValueError("several spectra do not share their noise; fit one of them, or use the model powerlaw.")
    problem = problem_of(record, chosen, modelled, used)
    function = model if callable(model) else MODELS[model].function
    starts: list[Parameters] = [{}]
    if not callable(model):
        starts = MODELS[model].starts(*_points_on_the_sky(record, chosen[0], problem, used, count))
        for parameter in start or ():
            check_choice(parameter, "each key of start", tuple(starts[0]))
    starts = [guess | {parameter: float(value) for parameter, value in (start or {}).items()} for guess in starts]
    names = tuple(starts[0])

    # A user's model is traced anew in each fit, since it may read a variable that has changed since the last one.
    compiled: Callable[..., tuple[Array, Array]] = functools.partial(_expected_of_named_model, function, names, None)
    if callable(model):
        compiled = jax.jit(functools.partial(_expected, function, names, of_dict))

    def evaluate(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            expected, jacobian = compiled(values, problem.response)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            error.add_note("js.fit differentiates the model, so write it with jax.numpy in place of numpy or math.")
            raise
        return np.asarray(expected) + problem.offset, np.asarray(jacobian)

    with float64():
        guesses = [np.array(list(guess.values())) for guess in starts]
        if not all(np.isfinite(part).all() for part in evaluate(guesses[0])):
            raise ValueError(f"the model or its gradient is not finite at the start {starts[0]}; give another.")
        best = min((solve(problem, evaluate, guess) for guess in guesses), key=lambda s: (not s.converged, s.chi2))

    def fitted(k: Array, **parameters: Array) -> Any:
        if function is power_law_and_noise:
            response = record.response()
            parameters["noise"] = parameters["noise"] / np.maximum(
                np.interp(k, response.k, response.gain[chosen[0]]), 1e-100
            )
        return function(k, **parameters)

    def by_spectrum(values: np.ndarray) -> Any:
        rows = zip((labels.keys[index] for index in chosen), values.reshape(len(chosen), -1), strict=True)
        if of_dict is None and len(chosen) == 1:
            return values
        return ByPair(rows) if isinstance(labels, FieldSet) else dict(rows)  # type: ignore[arg-type]

    outcome = Fit(
        parameters=dict(zip(names, best.values.tolist(), strict=True)),
        errors=dict(zip(names, np.sqrt(np.diag(best.covariance)).tolist(), strict=True)),
        covariance=best.covariance,
        chi2=best.chi2,
        dof=len(problem.data) - len(names),
        converged=best.converged,
        result=result,
        name=labels.keys[chosen[0]] if of_dict is None and len(labels.keys) > len(chosen) == 1 else None,
        model=model,
        used=used,
        expected=by_spectrum(best.expected),
        residuals=by_spectrum((problem.data - best.expected) / best.errors),
        _model=fitted,
    )
    _report(outcome)
    return outcome
