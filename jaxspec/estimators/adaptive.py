"""The released path of a name that lives in `multitaper/adaptive.py`."""

from jaxspec.estimators.multitaper.adaptive import ConvergenceWarning

__all__ = ["ConvergenceWarning"]
