"""Warnings: of a guess, and of an iteration that did not settle. The command prints them as notes."""

import warnings


class AssumptionWarning(UserWarning):
    """The input left something unsaid, or strains an approximation. The message says what was assumed."""


class ConvergenceWarning(RuntimeWarning):
    """An iteration stopped before it settled. The message says which, and what that means for the result."""


def note(message: str) -> None:
    warnings.warn(message, AssumptionWarning, stacklevel=3)


def warn_unconverged(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
