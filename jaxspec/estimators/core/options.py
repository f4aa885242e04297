"""The keyword arguments that estimators and `estimate` take, with their types."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias, TypedDict

from jaxspec.estimators.observation.noise import Noise
from jaxspec.fields.spectrum import Spectra, SpectrumLike
from jaxspec.filters.prewhiteners import Prewhitener
from jaxspec.filters.tapers import Tapers
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.runtime.types import ArrayLike, Scalar

MethodName: TypeAlias = Literal["pseudo", "optimal"]
Weighting: TypeAlias = Literal["fiducial", "eigenvalue", "adaptive"]
Purify: TypeAlias = bool | float | Literal["auto"]  # a number is the width of the apodisation
OnModes: TypeAlias = Callable[..., ArrayLike] | ArrayLike  # function(ky, kx), or an array in FFT layout


class SharedOptions(TypedDict, total=False):
    """The arguments of `Estimator` that `estimate` takes too."""

    tapers: Tapers | None
    prewhitener: Prewhitener | None
    fiducial: Spectra | None
    weighting: Weighting
    slope: Scalar | None
    noise: Noise | None
    beam: SpectrumLike | None
    pixel_window: bool
    transfer: OnModes | None
    cut: OnModes | None
    templates: ArrayLike | None
    sectors: int
    periodic: bool
    remove_mean: bool
    guard_bins: bool
    parity_mixing: bool
    purify: Purify


class FieldOptions(SharedOptions, total=False):
    """The keyword arguments that describe one field."""

    method: MethodName
    mask: ArrayLike | None


class Options(FieldOptions, total=False):
    """The keyword arguments of `Estimator`."""

    second_mask: ArrayLike | None
    second_beam: SpectrumLike | None
    autos: tuple[SpectrumLike, SpectrumLike] | None


class Changes(Options, total=False):
    """Any argument of `Estimator` or `PolarizedEstimator`."""

    grid: AnyGrid
    edges: ArrayLike
    components: str


def named_arguments(variables: Mapping[str, Any], names: type) -> dict[str, Any]:
    """Those of a constructor's local variables that this typed dict `names`."""
    return {name: value for name, value in variables.items() if name in names.__annotations__}
