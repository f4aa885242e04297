"""How a guess is announced. The command prints these warnings as notes."""

import warnings


class AssumptionWarning(UserWarning):
    """The input left something unsaid, or strains an approximation. The message says what was assumed."""


def note(message: str) -> None:
    warnings.warn(message, AssumptionWarning, stacklevel=3)
