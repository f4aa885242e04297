"""From a mask on the sphere to the steps that take a map to its modes."""

import dataclasses
import math
from typing import cast

import numpy as np

from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.pseudo.method import Pseudo
from jaxspec.estimators.pseudo.purity import pure_leg, purifying_width
from jaxspec.filters.prewhiteners import Prewhitener, checked_kernel
from jaxspec.filters.tapers import Boxcar, Tapers, soft_edge
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.sphere.fourier import FourierCut
from jaxspec.geometry.sphere.grids import Cylindrical, SphereGrid
from jaxspec.geometry.sphere.legs import Leg
from jaxspec.geometry.sphere.masks import area_of, shrunk
from jaxspec.geometry.sphere.stencils import Polynomial
from jaxspec.geometry.sphere.windows import SphereWindow
from jaxspec.geometry.windows import Prefilter
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.memo import remembered
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.types import Array

# Removing the monopole and the dipole is accounted for up to this multipole, over the root of the sky's fraction.
_REACH = 40


@remembered
def _window(mask: np.ndarray, grid: SphereGrid, steps: int, tapers: Tapers) -> Array:
    usable = shrunk(mask, grid, steps)
    envelope = tapers.envelope(grid, usable, False)
    if np.shape(envelope) not in ((), mask.shape):
        raise ValueError(f"the tapers' envelope has shape {np.shape(envelope)}, but the grid has {mask.shape}.")
    window = mask * envelope
    window *= usable
    window /= mask.max()
    window = window if grid.areas is None else window * np.sqrt(grid.areas)
    if not is_traced(window) and not window.any():
        raise ValueError(
            f"the mask is empty after shrinking it by the prewhitener's support of {steps} pixels; use a smaller "
            "radius or support, or no prewhitener."
        )
    window /= namespace(window).vdot(window, window) ** 0.5
    return window


def _amplitudes(settings: Settings, leg: Leg) -> np.ndarray:
    """Those of the fiducial in the maps; without one, those that the stencil makes white."""
    if is_traced(settings):
        raise ValueError("the transfer of a cut on the sphere is found outside jit, grad and vmap; build it there.")
    whitened = ratio(1.0, leg.whitening) * (leg.grid.k > 1)
    instrument = settings.instrument()
    fiducial = settings.assumed(instrument).fiducial or [Sampled.constant(0.0)] * len(settings.components)
    rows = (np.sqrt(np.abs((own * instrument.gain()).on_native(settings.geometry))) for own in fiducial)
    return np.array([own * (leg.grid.k > 1) / own.max() if own.any() else whitened for own in rows])


def sphere_channel(settings: Settings, grid: SphereGrid, tapers: Tapers, prewhitener: Prewhitener | None) -> Pseudo:
    mask = settings.mask
    stencil = None
    if prewhitener is not None:
        stencil = Polynomial.nearest(checked_kernel(prewhitener, grid.tangent), mask, grid)
        # A sharp edge would couple the bins to the whitened noise at the pixels' own scale.
        tapers = soft_edge(grid) if isinstance(tapers, Boxcar) and stencil.degree else tapers
    leg = Leg.of(grid, _window(mask, grid, stencil.degree if stencil else 0, tapers), stencil)
    valid = shrunk(mask, grid, 0)
    width = purifying_width(settings, grid)
    pure = None if width is None else pure_leg(mask, grid, width)
    if settings.cut is not None and settings.cut.any():
        leg = dataclasses.replace(leg, cut=FourierCut.of(settings.cut, mask, cast(Cylindrical, grid)))
    templates = None
    if settings.templates is not None and settings.template_basis() is not None:
        templates = np.where(valid, settings.templates, 0)
    reach = min(math.ceil(_REACH * math.sqrt(4 * math.pi / area_of(valid, grid))), grid.lmax)
    window = SphereWindow.of(leg, pure, settings.components, settings.remove_mean, templates, reach)
    if settings.cut is not None:
        window = dataclasses.replace(window, amplitudes=_amplitudes(settings, leg))
    return Pseudo(Prefilter(valid, None, None), window)
