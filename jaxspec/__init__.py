"""Differentiable power spectra of finite, masked patches.

Names are imported on first use, so that `jaxspec --help` answers without starting JAX.
"""

import importlib
from typing import Any

__version__ = "1.0.0"

_EXPORTS = {
    "fields.grid": ("ARCMIN", "DEGREE", "Grid"),
    "fields.spectrum": ("Anisotropic", "Spectrum", "cmb_spectrum"),
    "fields.bins": ("Stripes", "bin_average"),
    "fields.masks": ("source_mask",),
    "fields.simulate": ("simulate",),
    "filters.dpss": ("dpss",),
    "filters.tapers": ("Apodized", "Boxcar", "Slepian"),
    "filters.prewhiteners": ("DiscDifference", "Stencil"),
    "filters.beams": ("GaussianBeam",),
    "estimators.adaptive": ("ConvergenceWarning",),
    "estimators.multitaper": ("binned_dof", "eigenspectra", "multitaper"),
    "estimators.estimator": ("Estimator",),
    "estimators.polarized": ("PolarizedEstimator",),
    "estimators.isotropic": ("isotropic_coupling",),
    "estimators.series": ("csd", "line_test", "psd", "spectrogram"),
    "inference.estimate": ("estimate",),
    "inference.result": ("Result",),
    "inference.tune": ("tune",),
    "inference.likelihood": ("BandpowerLikelihood", "WhittleLikelihood"),
    "runtime.notes": ("AssumptionWarning",),
    "io.maps": ("read_map",),
    "io.theory": ("read_beam", "read_spectrum"),
    "io.tables": ("write_table",),
    "io.archive": ("load", "save"),
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("jaxspec.plot")
    if name not in _MODULES:
        raise AttributeError(f"module 'jaxspec' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"jaxspec.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "plot"]
