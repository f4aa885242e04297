"""The names that were released, and what an editor sees of them."""

import importlib
import inspect
import re
import typing
from pathlib import Path

import pytest

import jaxspec as js

# What docs/api.md listed in releases 1.0 and 1.1, and what exported data sets name.
RELEASED_PATHS = {
    "inference.estimate": "estimate",
    "inference.result": "Result Tuning",
    "inference.tune": "tune",
    "inference.fitting": "fit Fit",
    "inference.likelihood": "BandpowerLikelihood WhittleLikelihood",
    "inference.pixel_likelihood": "PixelLikelihood",
    "inference.whittle": "WhittleLikelihood",
    "estimators.estimator": "Estimator Splits Coherence",
    "estimators.pairs": "Splits Coherence",
    "estimators.polarized": "PolarizedEstimator",
    "estimators.windows": "Windows",
    "estimators.decoupling": "NarrowBinsWarning",
    "estimators.series": "psd PowerSpectralDensity csd CrossSpectralDensity line_test LineTest spectrogram Spectrogram",
    "estimators.multitaper": "multitaper Multitaper eigenspectra binned_dof",
    "estimators.multitaper.maps": "multitaper Multitaper eigenspectra binned_dof",
    "estimators.multitaper.series": "psd csd line_test spectrogram",
    "estimators.multitaper.densities": "PowerSpectralDensity CrossSpectralDensity LineTest Spectrogram",
    "estimators.multitaper.adaptive": "ConvergenceWarning",
    "estimators.isotropic": "isotropic_coupling",
    "estimators.pseudo.isotropic": "isotropic_coupling",
    "estimators.adaptive": "ConvergenceWarning",
    "runtime.notes": "AssumptionWarning",
    "io.surveys": "survey",
    "io.candl": "write_candl Mixing",
    "filters.tapers": "Slepian Boxcar Apodized Tapers",
    "filters.prewhiteners": "DiscDifference Stencil Prewhitener",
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


def test_public_functions_say_what_they_take_and_return():
    functions = [getattr(js, name) for name in js.__all__] + [getattr(js.plot, name) for name in js.plot.__all__]
    for function in filter(inspect.isfunction, functions):
        signature = inspect.signature(function)
        assert all(f"{name}: " in function.__doc__ for name in signature.parameters), function
        assert "Returns:" in function.__doc__ or signature.return_annotation is None, function


def test_the_reference_promises_no_dotted_path():
    listed = re.findall(r"^::: (.*)", (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8"), re.M)
    assert {path.count(".") for path in listed} == {1}
