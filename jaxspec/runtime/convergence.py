"""Reporting an iteration that ran in JAX and did not settle."""

import jax
import numpy as np

from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.notes import warn_unconverged
from jaxspec.runtime.types import Array


def report_convergence(converged: Array, message: str) -> None:
    """Warn unless every flag is set. Traced flags are looked at by a callback, when the program runs."""

    def check(converged: Array) -> None:
        if not np.all(converged):
            warn_unconverged(message)

    if is_traced(converged):
        jax.debug.callback(check, converged.all())
    else:
        check(converged)
