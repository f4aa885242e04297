"""The covariance of bandpowers from a method's closed form: where that holds, and what is done where it does not."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxspec.estimators.core.decoupling import Decoupler
from jaxspec.estimators.core.method import ClosedForm
from jaxspec.fields.stokes import Stokes
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.notes import note
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.types import Array

FORMULA_PRECISION = 0.02  # about how well it gives an error bar; a finer precision is had from draws alone
# The formula takes E and B as scalars. Its errors are within 5% while the mask turns less than this fraction of a
# slot's E into B.
_MOST_MIXING = 0.035


class Formula(NamedTuple):
    covariance: Array  # [bandpower, bandpower]
    doubt: Array  # [bandpower]: below 1 where the formula holds
    shares: Array  # [bandpower, sum]: the part of its variance that comes from each sum
    power: list[Array]  # as in `ClosedForm`

    @property
    def holds(self) -> Array:
        return (self.doubt < 1) & (self.covariance.diagonal() > 0)


def decoupled_formula(of_sums: ClosedForm, decoupler: Decoupler, stokes: Stokes) -> Formula:
    """A bandpower's doubt is the mean of those of the sums, weighted by what each adds to its variance."""
    doubt = of_sums.doubt
    xp = namespace(doubt, decoupler.matrix)
    if "EE" in stokes.names:
        e, b = map(stokes.names.index, ("EE", "BB"))
        mixing = ratio(decoupler.coupling[b, :, e].diagonal(), decoupler.coupling[e, :, e].diagonal())
        has_polarisation = np.array([name != "TT" for name in stokes.names])[:, None]
        doubt = xp.maximum(doubt, has_polarisation * xp.abs(mixing) / _MOST_MIXING)
    rows = decoupler.matrix.reshape(-1, doubt.size)
    covariance = of_sums.covariance.reshape(doubt.size, doubt.size)
    shares = rows**2 * xp.abs(covariance.diagonal())
    shares = ratio(shares, shares.sum(1, keepdims=True))
    decoupled = rows @ covariance @ rows.T
    return Formula((decoupled + decoupled.T) / 2, shares @ doubt.ravel(), shares, of_sums.power)


def warn_where_doubtful(formula: Formula, edges: Array, sectors: int) -> None:
    """Traced values are looked at by a callback, when the program runs."""

    def check(doubt: Array, edges: Array) -> None:
        failed = np.flatnonzero(~(np.asarray(doubt) < 1))
        if len(failed):
            first = failed[0] // sectors % (len(edges) - 1)
            note(
                f"too much power leaks for the closed-form covariance to hold in {len(failed)} of {len(doubt)} "
                f"bandpowers, first in the bin [{edges[first]:.6g}, {edges[first + 1]:.6g}). Their errors may be off "
                "by more than 5%; give covariance a key, or prewhiten better."
            )

    if is_traced(formula.doubt, edges):
        jax.debug.callback(check, formula.doubt, edges)
    else:
        check(formula.doubt, edges)


def _is_positive_definite(covariance: np.ndarray) -> bool:
    errors = np.sqrt(np.abs(covariance.diagonal()))
    return bool(errors.all() and np.linalg.eigvalsh(covariance / errors / errors[:, None])[0] > 0)


def completed(formula: Formula, draw: Callable[[np.ndarray], Array]) -> Array:
    """The formula's covariance, with the bins in which it fails from `draw`, which takes a flag for each bandpower.

    If the two do not fit together into a positive definite matrix, everything is drawn.
    """
    fails = ~np.asarray(formula.holds)
    covariance = np.asarray(draw(fails) if fails.any() else formula.covariance)
    return covariance if fails.all() or _is_positive_definite(covariance) else draw(np.ones_like(fails))
