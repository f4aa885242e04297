"""Warnings: of a guess, and of an iteration that did not settle. The command prints them as notes."""

import contextlib
import warnings
from collections.abc import Iterator

_is_command = False


class AssumptionWarning(UserWarning):
    """The input left something unsaid, or strains an approximation. The message says what was assumed."""


class ConvergenceWarning(RuntimeWarning):
    """An iteration stopped before it settled. The message says which, and what that means for the result."""


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """While the command runs, messages name its flags. That holds in all threads, as a survey uses several."""
    global _is_command
    before = _is_command
    _is_command = True
    try:
        yield
    finally:
        _is_command = before


def option(argument: str, flag: str) -> str:
    """The way in which this user would give an option: as a Python `argument`, or as the command's `flag`."""
    return flag if _is_command else argument


def method_option(name: str) -> str:
    return option(f'method="{name}"', f"--method {name}")


def note(message: str) -> None:
    warnings.warn(message, AssumptionWarning, stacklevel=3)


def warn_unconverged(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
