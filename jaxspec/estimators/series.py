"""Released paths of names that live in `multitaper/`."""

from jaxspec.estimators.multitaper.densities import CrossSpectralDensity, LineTest, PowerSpectralDensity, Spectrogram
from jaxspec.estimators.multitaper.series import csd, line_test, psd, spectrogram

__all__ = [
    "CrossSpectralDensity",
    "LineTest",
    "PowerSpectralDensity",
    "Spectrogram",
    "csd",
    "line_test",
    "psd",
    "spectrogram",
]
