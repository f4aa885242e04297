"""From the bandpowers of patches to those of a survey, with their covariance."""

import numpy as np

from jaxspec.choices.excess.errors import Errors, growth_of, note_growth
from jaxspec.choices.excess.evidence import Evidence
from jaxspec.estimators.core.windows import Response
from jaxspec.fields.stokes import Stokes
from jaxspec.inference.survey.distribution import Arrays
from jaxspec.results.base import annotated
from jaxspec.results.result import Result, with_excess
from jaxspec.runtime.notes import note, option
from jaxspec.runtime.types import Array

_UNEVEN_SCATTER = 1.5  # with Gaussian errors, patches that differ by more than this many of them get a note
_MARGIN_BETWEEN_PATCHES = 1.5  # as `evidence.MARGIN`; it is wider, since a few patches give few draws


def _of_the_mean(weights: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    return np.einsum("pb,pbc,pc->bc", weights, covariances, weights)


def _with_errors(result: Result, stacks: Arrays, weights: np.ndarray, misses: np.ndarray, errors: Errors) -> Result:
    """The variation inside the patches is pooled. That between them is added if it is larger still."""
    scatter, baseline = (_of_the_mean(weights, stacks[name]) for name in ("scatter", "baseline"))
    # Pooling lowers the noise, but not the approximations that all patches share. So the bar is that of one patch.
    inside = Evidence(scatter, baseline, float(np.median(stacks["freedom"])))
    is_uneven = inside.is_significant()
    if is_uneven or errors == "empirical":
        result = with_excess(result, inside.excess())
    patches = 1 / np.mean(np.sum(weights**2, 0))
    if patches > 1.5:
        draws = weights * misses * np.sqrt(len(weights) * patches / (patches - 1))
        between = Evidence.of(draws, np.asarray(result.covariance), patches - 1)
        if between.is_significant(_MARGIN_BETWEEN_PATCHES):
            result = with_excess(result, between.excess())
            is_uneven = True
    if is_uneven:
        # A source dominates the survey if it dominates its patch, and that patch makes most of the scatter.
        parts = np.sum(weights**2 * np.diagonal(stacks["scatter"], 0, 1, 2) / baseline.diagonal(), 1)
        advice = str(stacks["advice"][parts.argmax()]) if parts.max() > parts.sum() / 2 else ""
        note_growth(growth_of(result.covariance, result.gaussian_covariance), advice)
    return result


def combined(measured: list[Arrays], common: Arrays, stokes: Stokes, errors: Errors) -> Result:
    """Each bandpower is the mean over the patches, weighted by the inverse of its Gaussian variance."""
    stacks = {name: np.array([outcome[name] for outcome in measured]) for name in measured[0]}
    variance = np.diagonal(stacks["covariance"], 0, 1, 2)
    shape = stacks["power"].shape[1:]
    weights = 1 / stacks["variance"]
    if stacks["has_peaks"].any():  # a patch's variance then follows its own power, so it counts by its area instead
        weights = np.broadcast_to(stacks["area"][:, None], weights.shape)
    weights = weights / weights.sum(0)

    def mean(name: str) -> np.ndarray:
        values = stacks[name].reshape(*weights.shape, -1)
        return np.einsum("pb,pbk->bk", weights, values).reshape(stacks[name].shape[1:])

    def as_given(name: str) -> Array | dict[str, Array]:
        return stokes.by_key(list(mean(name)))

    of_bins = weights.reshape(len(weights), *shape[:2], -1)[:, 0].mean(-1)
    response = Response(
        **{name: mean(name) if name in ("windows", "noise") else stacks[name][0] for name in Response._fields}
    )
    result = Result(
        np.sum(of_bins * stacks["mean_k"], 0),
        common["edges"],
        as_given("power"),
        _of_the_mean(weights, stacks["covariance"]) + common["shape_covariance"],
        None,
        as_given("split_noise") if "split_noise" in stacks else None,
        _shape_covariance=common["shape_covariance"],
        _response=response,
    )
    misses = (stacks["power"] - mean("power")).reshape(weights.shape)
    scatter = float(np.sqrt(np.sum(misses**2 / variance) / max(misses.size - variance.shape[1], 1)))
    if errors != "gaussian":
        result = _with_errors(result, stacks, weights, misses, errors)
    elif scatter > _UNEVEN_SCATTER:
        remedy = option('errors="auto"', "--errors auto")
        note(f"the patches differ by {scatter:.1f} times their Gaussian errors; {remedy} allows for that.")
    return annotated(result, {"scatter_over_errors": scatter, "errors": errors})
