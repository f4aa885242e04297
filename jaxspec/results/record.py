"""The one record of measured spectra. Fits, likelihoods and exports read it, and know nothing of what made it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.special

from jaxspec.estimators.core.settings import Summary
from jaxspec.estimators.core.windows import Response
from jaxspec.fields.labels import Labels
from jaxspec.filters.beams import FWHM_PER_SIGMA
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.geometry.sphere.grids import Cylindrical, Healpix
from jaxspec.results.splits import SplitSpectra
from jaxspec.runtime.types import Array

Widths: TypeAlias = tuple[float, float]  # of a Gaussian beam, in full at half maximum, along its two axes
BEAMS = "beam_still_in"  # the entry of `settings` for declared beams that were not divided out
_FAINTEST_BEAM = 1e-20  # the fiducial is divided by it, and must stay within the range of float32


def beam_amplitude(widths: Widths | None, k: Array) -> np.ndarray:
    """The root of a Gaussian beam's factor on the power, averaged over direction."""
    if not widths:
        return np.ones(np.shape(k))
    wide, narrow = ((np.asarray(k) * width / FWHM_PER_SIGMA) ** 2 for width in (max(widths), min(widths)))
    return np.sqrt(np.exp(-narrow) * scipy.special.i0e((wide - narrow) / 2))


def measured_grid(settings: Summary) -> AnyGrid | None:
    """That of a result with these settings. The patches of a survey have no one grid."""
    if arguments := dict(settings.get("sphere", {})):
        return {"Healpix": Healpix, "Cylindrical": Cylindrical}[arguments.pop("kind")](**arguments)
    return Grid(settings["shape"], settings["spacing"]) if "spacing" in settings else None


def dimensions_of(settings: Summary) -> int:
    """Those of the maps of a result with these settings, if they are known; else 0."""
    return 2 if "sphere" in settings else len(settings.get("shape", ()))


@dataclasses.dataclass(frozen=True)
class Bandpowers:
    """Its spectra are those of `labels.keys`, and the sectors of a bin stand side by side."""

    labels: Labels
    k: np.ndarray
    edges: np.ndarray
    power: np.ndarray  # [spectrum, bin]
    autos: np.ndarray  # [label, bin]
    covariance: np.ndarray
    excess: np.ndarray  # the part of it that a Gaussian field would not have
    of_shape: np.ndarray  # the part that comes from the pilot's shape, which a model through the windows does not have
    units: tuple[str, ...]  # this and the next have an entry for each map
    beams: tuple[Widths | None, ...]  # those that the maps declare, and that are still in them
    spacing_unit: str
    settings: Summary
    find_response: Callable[[], Response]  # it is costly, so it is found when it is first needed
    splits: tuple[SplitSpectra | None, ...]  # for each map, if any has three or more
    sky_times_noise: Callable[[int], np.ndarray]  # for one map, as its `splits` need it. That is costly too.

    @property
    def ndim(self) -> int:
        return dimensions_of(self.settings)

    @functools.cached_property
    def response_to_the_maps(self) -> Response:
        return self.find_response()

    def beam_power(self, k: np.ndarray) -> np.ndarray:
        """[spectrum, k]: the factor of the `beams`."""
        amplitudes = [beam_amplitude(self.beams[owner], k) for owner in self.labels.owners]
        return np.array([amplitudes[a] * amplitudes[b] for a, b in self.labels.key_pairs])

    def response(self, k: np.ndarray | None = None) -> Response:
        """That to the sky, through the `beams`, at its own wavenumbers or at these."""
        own = self.response_to_the_maps if k is None else self.response_to_the_maps.resampled(k)
        if not any(self.beams):
            return own
        beam = np.maximum(self.beam_power(own.k), _FAINTEST_BEAM)
        return own._replace(
            windows=own.windows * beam[own.sources][:, None], fiducial=own.fiducial / beam, gain=own.gain * beam
        )
