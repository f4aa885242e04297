"""Likelihoods of a model spectrum, given bandpowers, Fourier modes or pixels."""

from jaxspec.inference.likelihood.bandpowers import BandpowerLikelihood
from jaxspec.inference.likelihood.pixels import PixelLikelihood
from jaxspec.inference.likelihood.whittle import WhittleLikelihood

__all__ = ["BandpowerLikelihood", "PixelLikelihood", "WhittleLikelihood"]
