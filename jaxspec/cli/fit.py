"""`jaxspec fit`, and the fits that `estimate` and `joint` make."""

import dataclasses
import inspect
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import click

from jaxspec.cli.arguments import parse_range
from jaxspec.cli.outputs import Outputs
from jaxspec.cli.pictures import draw_fit
from jaxspec.cli.session import say
from jaxspec.fields.field_sets import FieldSet
from jaxspec.fields.labels import Key, Labels
from jaxspec.inference.fitting.call import Fit, fit
from jaxspec.inference.fitting.models import MODELS
from jaxspec.io.export.archive import load
from jaxspec.io.files import check_input
from jaxspec.results.base import record_of
from jaxspec.results.joint import JointResult
from jaxspec.results.result import Result


def model_in(path: Path) -> tuple[Callable[..., Any], dict[str, float]]:
    """The function `model` of a user's Python file, and the defaults of its parameters, which are the start."""
    model = runpy.run_path(str(check_input(path))).get("model")
    parameters = list(inspect.signature(model).parameters.values())[1:] if callable(model) else []
    if not parameters or any(not isinstance(own.default, int | float) for own in parameters):
        raise ValueError(
            f"{path} must define a function such as model(k, amplitude=1.0), with a first guess at each parameter."
        )
    return cast(Callable[..., Any], model), {own.name: own.default for own in parameters}


def _spectra_named(labels: Labels, text: str) -> list[Key]:
    """One pair of labels, or all the spectra of a kind such as EE."""
    if not isinstance(labels, FieldSet):
        return [key for key in labels.keys if key == text or len(labels.keys) == 1]
    kinds = ({labels.letters[a] + labels.letters[b], labels.letters[b] + labels.letters[a]} for a, b in labels.pairs)
    return [
        key for key, kind in zip(labels.keys, kinds, strict=True) if text in {*kind, ",".join(key), ",".join(key[::-1])}
    ]


@dataclasses.dataclass(frozen=True)
class Fitting:
    """A fit that was asked for, checked before any long work."""

    name: str
    model: Any
    start: dict[str, float] | None
    k_range: tuple[float, float] | None
    spectra: list[Key] | None

    @classmethod
    def of(cls, labels: Labels, model: str, fit_range: str | None, fit_spectrum: str | None) -> "Fitting":
        if model not in MODELS and not model.endswith(".py"):
            raise ValueError(f"the model must be {', '.join(MODELS)} or a Python file; not {model!r}.")
        function, start = (model, None) if model in MODELS else model_in(Path(model))
        spectra = None
        if fit_spectrum is not None or model in MODELS:
            spectra = _spectra_named(labels, fit_spectrum or "TT" * (set(labels.letters) == {"T"}))
        if spectra == []:
            first = labels.keys[0]
            choices = f"a pair such as {','.join(first)}, or a kind such as {2 * labels.letters[-1]}"
            choices = f"one of {', '.join(map(str, labels.keys))}" if isinstance(first, str) else choices
            raise ValueError(f"choose the spectrum to fit with --fit-spectrum: {choices}.")
        return cls(Path(model).name, function, start, parse_range(fit_range), spectra)

    def __call__(self, result: Result | JointResult) -> Fit:
        return fit(result, self.model, self.start, k_range=self.k_range, spectra=self.spectra)

    def attempted(self, result: Result | JointResult) -> tuple[Fit | None, dict[str, Any]]:
        """The fit, and what the settings say of it. One that fails does not cost the user the measurement."""
        try:
            found = self(result)
        except ValueError as error:
            say(f"no fit is made: {error}")
            return None, {}
        outcome = {name: getattr(found, name) for name in ("parameters", "errors", "chi2", "dof", "converged")}
        return found, {"fit": {"model": self.name, **outcome}}


def run(
    *,
    saved: Path,
    model: str,
    fit_range: str | None,
    fit_spectrum: str | None,
    dl: bool,
    plot: Path | None,
    overwrite: bool,
) -> None:
    outputs = Outputs([saved], overwrite, plot=plot)
    result = load(saved)
    if not isinstance(result, Result | JointResult):
        raise ValueError(f"{saved} holds no result; write one with jaxspec estimate --save, or joint --save.")
    outcome = Fitting.of(record_of(result).labels, model, fit_range, fit_spectrum)(result)
    outputs.write(plot=lambda path: draw_fit(outcome, dl, path))
    click.echo(repr(outcome))
