"""Released paths of names that live in `multitaper/series.py`."""

from jaxspec.estimators.multitaper.series import (
    CrossSpectralDensity,
    LineTest,
    PowerSpectralDensity,
    Spectrogram,
    csd,
    line_test,
    psd,
    spectrogram,
)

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
