"""The keyword arguments that estimators and `estimate` take, with their types."""

from collections.abc import Callable
from typing import Literal, TypeAlias, TypedDict

import numpy as np

from jaxspec.estimators.methods import MethodName
from jaxspec.estimators.observation.noise import Noise
from jaxspec.fields.grid import Grid
from jaxspec.fields.spectrum import Spectra, SpectrumLike
from jaxspec.filters.prewhiteners import Prewhitener
from jaxspec.filters.tapers import Tapers
from jaxspec.runtime.types import ArrayLike, Scalar

Weighting: TypeAlias = Literal["fiducial", "eigenvalue", "adaptive"]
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


class Options(SharedOptions, total=False):
    """The keyword arguments of `Estimator`."""

    method: MethodName
    mask: ArrayLike | None
    second_mask: ArrayLike | None
    second_beam: SpectrumLike | None
    autos: tuple[SpectrumLike, SpectrumLike] | None


class Changes(Options, total=False):
    """Any argument of `Estimator` or `PolarizedEstimator`."""

    grid: Grid
    edges: ArrayLike
    components: str
    method_is_automatic: bool
    fiducial_is_pilot: bool
    relief: tuple[np.ndarray, ...] | None
