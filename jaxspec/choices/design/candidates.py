"""The stencils and the windows that are worth trying for a mask and a spectrum."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from jaxspec.choices.design.flatness import Target, flattest_stencil, make_target
from jaxspec.estimators.core.settings import Settings
from jaxspec.fields.spectrum import SpectrumLike
from jaxspec.filters.prewhiteners import Stencil
from jaxspec.filters.tapers import Apodized, Boxcar, Tapers
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.geometry.tables import call_spectrum, radial_profile

# The supports to try, by the number of axes. A stencil's cost, and the pixels that it loses, grow with its volume.
_SUPPORTS = {1: (0, 1, 2, 4, 8, 16), 2: (0, 1, 2, 3), 3: (0, 1)}
_DEGREES = (0, 1, 2)  # of the polynomials on a sphere
_KEPT_BY_THE_SMALLEST = 0.1  # a steep spectrum needs some stencil, so that of support 1 may cost most of the pixels
_WIDTHS = (2.5, 6, 15, 40, 100)  # of the apodisation, in pixels; the errors change little between neighbours


def single_windows(settings: Settings) -> list[Tapers]:
    """From the sharpest to the softest that fits in the mask."""
    pixel = max(settings.grid.spacing)
    side = settings.geometry.extent(settings.mask)
    widths = _WIDTHS[isinstance(settings.grid, SphereGrid) :]  # there, a stencil softens a sharp edge as much
    return [Boxcar(), *(Apodized(pixel * width) for width in widths if 2 * pixel * width <= side)]


def can_afford(settings: Settings, support: int, kept: float) -> bool:
    """Whether a stencil of this support fits in the map, and leaves the fraction `kept` of the unmasked pixels."""
    if 4 * support + 2 > min(settings.grid.tangent.shape):
        return False
    usable = settings.geometry.shrunk(settings.mask, support)
    return bool(np.count_nonzero(usable) >= kept * np.count_nonzero(settings.mask))


def affordable_supports(settings: Settings, kept: float) -> list[int]:
    """The supports of the stencils that leave the fraction `kept` of the unmasked pixels, beginning with 0."""
    supports = list(_DEGREES if isinstance(settings.grid, SphereGrid) else _SUPPORTS[settings.grid.ndim])
    while supports[-1] and not can_afford(settings, supports[-1], kept if supports[-1] > 1 else _KEPT_BY_THE_SMALLEST):
        supports.pop()
    return supports


def observed_power(settings: Settings, spectra: Mapping[str, SpectrumLike], fields: str, k: np.ndarray) -> np.ndarray:
    """The power of the maps in some of the fields T, E and B, with the beam and the noise."""
    noise = settings.noise or {}
    power = np.zeros(len(k))
    gain = 1 if settings.beam is None else np.asarray(settings.beam(k)) ** 2
    for field, component in zip(settings.stokes.letters, settings.components, strict=True):
        if field in fields:
            for spectrum, factor in ((spectra.get(field * 2), gain), (noise.get(field * 2), 1)):
                if callable(spectrum):
                    power += factor * call_spectrum(radial_profile(spectrum, settings.grid), [k], "the spectrum")
            variance = np.asarray(noise.get(component, 0.0))
            power += np.median(variance[settings.mask > 0] if variance.ndim else variance) * settings.grid.pixel_volume
    return power


def flatness_target(
    settings: Settings,
    spectra: Mapping[str, SpectrumLike],
    edges: np.ndarray | None = None,
    of: Sequence[str] = ("T", "EB"),
) -> Target:
    """What a stencil should flatten: the maps' power in temperature and in polarisation, for this sky."""
    parts = [functools.partial(observed_power, settings, spectra, fields) for fields in of]
    return make_target(settings.grid, settings.edges if edges is None else edges, parts)


def flattening_stencil(target: Target, support: int) -> Stencil:
    ndim = target.phases.shape[1]
    return Stencil(flattest_stencil(target, support, (2 * support + 1,) * ndim)[0], support=support)
