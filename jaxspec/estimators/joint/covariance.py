"""The covariance of all the bandpowers of several maps: by the formula where it holds, and else from draws."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from jaxspec.estimators.core.covariance.draws import Draws, until_precise
from jaxspec.estimators.core.covariance.formula import FORMULA_PRECISION, Formula
from jaxspec.estimators.joint.draws import RandomMaps
from jaxspec.estimators.joint.formula import closed_form
from jaxspec.estimators.joint.plan import JointPlan
from jaxspec.fields.field_sets import JointSpectra
from jaxspec.fields.lattice import Sampled
from jaxspec.runtime.execution.portable import on_host
from jaxspec.runtime.randomness import generator

_FEWEST_DRAWS = 4  # from which the scatter of a column is judged
_LEAST_VARIANCE = 1e-10  # of any combination of one bin's spectra, over that of each; rounding leaves no more
_LEAST_INDEPENDENCE = 1e-3  # the least eigenvalue of the matrix between the bins, once each is made white


def _positive(covariance: np.ndarray, bins: int) -> np.ndarray:
    """The matrix, made positive definite if it is not. Its parts come from different draws, or from the formula."""
    spectra = len(covariance) // bins
    order = np.arange(len(covariance)).reshape(spectra, bins).T.ravel()
    errors = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    correlation = (covariance / errors / errors[:, None])[np.ix_(order, order)]
    blocks = np.einsum("bxby->bxy", correlation.reshape(bins, spectra, bins, spectra))
    values, vectors = np.linalg.eigh(blocks)
    sizes = np.sqrt(np.maximum(np.abs(values), _LEAST_VARIANCE))[:, None]
    whitening = scipy.linalg.block_diag(*(vectors / sizes))
    white = whitening.T @ correlation @ whitening
    np.fill_diagonal(white, 1)
    between, directions = np.linalg.eigh(white)
    if values.min() > _LEAST_VARIANCE and between.min() > 0:
        return covariance
    factor = (
        scipy.linalg.block_diag(*(vectors * sizes))
        @ directions
        * np.sqrt(np.maximum(np.abs(between), _LEAST_INDEPENDENCE))
    )
    factor = factor[np.argsort(order)]
    factor *= (errors / np.linalg.norm(factor, axis=1))[:, None]
    return factor @ factor.T


def _formulas_alone(plan: JointPlan, spectra: JointSpectra, sky: Sequence[Sampled]) -> list[Formula]:
    """Each map's own. That for its fiducial is known from the choice of its design."""
    fields = plan.fields
    given = fields.listed(spectra, "the spectrum")
    fiducial = fields.listed(plan.fiducial, "the fiducial")
    formulas = []
    for block, own in zip(fields.blocks, plan.plans, strict=False):
        pairs = zip(fields.within(block, given), fields.within(block, fiducial), strict=True)
        is_fiducial = own.settings.fiducial is not None and all(first is second for first, second in pairs)
        is_fiducial &= own.settings.relief is None
        formula = own.fiducial_formula(1) if is_fiducial else own.closed_form(fields.within(block, sky))
        assert formula is not None
        formulas.append(formula)
    return formulas


def joint_covariance(plan: JointPlan, spectra: JointSpectra, sky: Sequence[Sampled], draws: Draws) -> np.ndarray:
    """For Gaussian fields with these `spectra`, whose values on the modes are `sky`, plus each map's noise.

    All the spectra of a bin come from the same draws, since maps that are nearly alike make them nearly dependent.
    """
    filtered = on_host(plan.filtered(sky))
    bins = len(plan.settings.edges) - 1
    bin_of = np.tile(np.arange(bins), len(plan.fields.pairs))
    covariance = np.zeros((len(bin_of),) * 2)
    holds = np.zeros(bins, bool)
    if draws.precision >= FORMULA_PRECISION:
        covariance, holds = closed_form(on_host(plan), filtered, _formulas_alone(plan, spectra, sky))
    if not holds.all():
        maps = RandomMaps(on_host(plan), filtered)

        def draw(number: int, wanted: np.ndarray) -> list[tuple[np.ndarray, float]]:
            return [(maps.columns(generator(draws.key, number), wanted), 1.0)]

        least = np.array(_FEWEST_DRAWS)
        covariance = np.asarray(until_precise(draw, ~holds[bin_of], least, draws, covariance, groups=bin_of))  # type: ignore[arg-type]
    return _positive(covariance, bins)
