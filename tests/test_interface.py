"""The names that were released, and what an editor sees of them."""

import importlib
import inspect
import typing

import pytest

import jaxspec as js

RELEASED_PATHS = {
    "inference.estimate": "estimate",
    "inference.result": "Result Tuning",
    "inference.tune": "tune",
    "inference.likelihood": "BandpowerLikelihood WhittleLikelihood",
    "estimators.estimator": "Estimator Splits Coherence",
    "estimators.polarized": "PolarizedEstimator",
    "estimators.windows": "Windows",
    "estimators.series": "psd PowerSpectralDensity csd CrossSpectralDensity line_test LineTest spectrogram Spectrogram",
    "estimators.multitaper": "multitaper Multitaper eigenspectra binned_dof",
    "estimators.isotropic": "isotropic_coupling",
    "estimators.adaptive": "ConvergenceWarning",
    "filters.tapers": "Slepian Boxcar Apodized",
    "filters.prewhiteners": "DiscDifference Stencil",
    "filters.beams": "GaussianBeam",
    "filters.dpss": "dpss",
    "fields.bins": "Stripes bin_average",
    "fields.grid": "Grid",
    "fields.spectrum": "Spectrum Anisotropic cmb_spectrum",
    "fields.simulate": "simulate",
    "fields.masks": "source_mask",
    "io.maps": "read_map Map",
    "io.theory": "read_spectrum read_beam",
    "io.tables": "write_table",
    "io.archive": "save load",
    "io.files": "AssumptionWarning",
    "plot": "bandpowers correlation coupling history patch residuals tapers windows",
}


@pytest.mark.parametrize("module", RELEASED_PATHS)
def test_released_paths_lead_to_the_public_objects(module):
    for name in RELEASED_PATHS[module].split():
        value = getattr(importlib.import_module(f"jaxspec.{module}"), name)
        assert value is getattr(js, name, value)


def test_public_parameters_have_types():
    functions = [getattr(js.plot, name) for name in js.plot.__all__]
    for value in (getattr(js, name) for name in js.__all__):
        members = vars(value).items() if inspect.isclass(value) else [("", value)]
        functions += [member for name, member in members if name[:1] != "_" or name in ("__init__", "__call__")]
    signatures = [
        inspect.signature(inspect.unwrap(getattr(f, "method", f)))
        for f in functions
        if inspect.isfunction(getattr(f, "method", f))
    ]
    annotations = [p.annotation for signature in signatures for p in signature.parameters.values() if p.name != "self"]
    assert len(annotations) > 200
    assert not [entry for entry in annotations if entry in (typing.Any, "Any", inspect.Parameter.empty)]
