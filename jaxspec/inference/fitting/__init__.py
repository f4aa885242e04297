"""`fit`: a model of the spectrum, fitted to a result."""

from jaxspec.inference.fitting.call import Fit, fit

__all__ = ["Fit", "fit"]
