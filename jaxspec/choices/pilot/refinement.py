"""Finding the pilots of a map: a first guess, corrected until the power that it predicts matches the map's."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxspec.choices.noise.depth import find_depth
from jaxspec.choices.pilot.curves import Pilot, corrected, first_guess, trends_of
from jaxspec.choices.pilot.levelling import with_fiducial
from jaxspec.choices.pilot.peaks import find_peaks
from jaxspec.choices.pilot.periodogram import tapered_periodograms
from jaxspec.choices.pilot.views import StencilView, View, WhitenedView
from jaxspec.estimators.core.measuring import mixture_of
from jaxspec.estimators.core.settings import Settings
from jaxspec.fields.spectrum import Spectra, Spectrum
from jaxspec.fields.stokes import SCALAR
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.tables import Tabulated
from jaxspec.runtime.notes import warn_unconverged
from jaxspec.runtime.progress import working

# A pilot whose last correction changed the map's expected power by less than this, in its log, is good enough.
_STEADY = 0.7
_SMALL_MOVE = 0.1  # after a correction this small, in log power, a round makes no further one


def _has_settled(before: list[Pilot], after: list[Pilot], tolerance: float) -> bool:
    """Whether log power has moved by less than two errors plus the `tolerance`, everywhere."""
    moves = [
        np.abs(new.curve.log_power - old.curve.log_power) - 2 * np.sqrt(np.diag(new.curve.covariance))
        for old, new in zip(before, after, strict=True)
    ]
    return bool(np.max(moves) < tolerance)


@working("pilot")
def refine(view: View, pilots: list[Pilot], theory: Spectra | None) -> list[Pilot]:
    """Correct each field's pilot, round after round, until it settles."""
    settings = view.settings
    trends = trends_of(settings, theory)
    ratios = []
    for _ in range(view.most_rounds):
        before = pilots
        spectra = [pilot.spectrum for pilot in pilots]
        for seen in view.comparisons(spectra):
            last = pilots
            pilots = [
                corrected(pilot, settings.grid, seen.ratio[field], seen.share[field], seen.modes[field], trends[field])
                for field, pilot in enumerate(pilots)
            ]
            spectra[:] = [pilot.spectrum for pilot in pilots]
            ratios.append(seen.ratio)
            is_steady = _has_settled(last, pilots, _SMALL_MOVE)
            if is_steady:
                break
        if (is_steady and seen.is_clear) or _has_settled(before, pilots, view.tolerance):
            break
    else:
        # Where a ring holds only leakage, its own power falls in every round, with no effect on the map.
        in_bins = (view.rings.k >= settings.edges[0]) & (view.rings.k < settings.edges[-1])
        if not np.all(np.abs(np.log(ratios[-1] / ratios[-2]))[:, in_bins] < _STEADY):
            return [pilot._replace(is_settled=False) for pilot in pilots]
    return [pilot._replace(is_settled=pilot.curve.converged) for pilot in pilots]


def warn_if_unsettled(pilots: list[Pilot]) -> None:
    """Call it for the pilots that are used in the end, and not for those that a better one replaces."""
    if not all(pilot.is_settled for pilot in pilots):
        warn_unconverged(
            "the pilot spectrum, which sets the weights and the error bars, was still changing in its last round, so "
            "the error bars are rough. That happens where power leaks over many decades, as beyond a band limit."
        )


class Completed(NamedTuple):
    """Settings with a fiducial, and the pilots that it came from; none if the user gave it."""

    settings: Settings
    pilots: list[Pilot]


class Piloting:
    """Completes the settings from maps [split, component, ...]: the fiducial, and the noise if there are splits."""

    def __init__(self, settings: Settings, maps: np.ndarray, theory: Spectra | None) -> None:
        self.settings = settings
        self.maps = maps
        self.theory = theory
        self._starts: dict[str, list[Pilot]] = {}  # of the thorough pilots, if those are asked for later

    @functools.cached_property
    def _mean(self) -> np.ndarray:
        return np.asarray(mixture_of(self.maps, 0))[None]

    @functools.cached_property
    @working("first look")
    def _first_look(self) -> list[tuple[Sampled | None, np.ndarray]]:
        periodograms = tapered_periodograms(self.settings, self._mean[0])
        noises = self._look_at_noise if len(self.maps) > 1 else [None] * len(periodograms)
        return [find_peaks(own, self.settings, noise) for own, noise in zip(periodograms, noises, strict=True)]

    @functools.cached_property
    def _look_at_noise(self) -> np.ndarray:
        """That of the mean of the splits."""
        return tapered_periodograms(self.settings, np.asarray(mixture_of(self.maps, 1)))

    @property
    def peaks(self) -> list[Sampled | None]:
        """Those of each field, in the mean of the splits."""
        return [peaks for peaks, _ in self._first_look]

    def view(self, settings: Settings, thorough: bool) -> View:
        """Of the mean of the splits. Its peaks count as noise, so that a pilot follows the rest."""
        splits = len(self.maps)
        noise = dict(settings.noise or {})
        for field, own in zip(settings.stokes.letters, self.peaks, strict=True):
            if own is not None:
                total = own * Sampled.constant(splits)
                if (known := noise.get(field * 2)) is not None:
                    total += settings.on_modes(known, "the noise", labels=SCALAR)[0]
                noise[field * 2] = Tabulated(total.native, total.fine, settings.grid, settings.periodic)
        settings = settings.replace(noise=noise) if any(self.peaks) else settings
        return (WhitenedView if thorough else StencilView)(settings, self._mean, 1 / splits, may_be_striped=splits > 1)

    def _noise_pilots(self, settings: Settings, differences: np.ndarray, thorough: bool) -> tuple[list[Pilot], View]:
        view: View = StencilView(settings, differences, 1.0, may_be_striped=True)
        if "noise" not in self._starts or not thorough:
            periodograms = self._look_at_noise * len(self.maps)
            self._starts["noise"] = refine(view, first_guess(settings, view.rings, periodograms), None)
        if not thorough:
            return self._starts["noise"], view
        view = WhitenedView(settings, differences, 1.0, may_be_striped=True)
        return refine(view, self._starts["noise"], None), view

    def _sky_pilots(self, settings: Settings, thorough: bool) -> list[Pilot]:
        if not thorough or "sky" not in self._starts:
            view = self.view(settings, False)
            first = first_guess(settings, view.rings, np.array([rest for _, rest in self._first_look]))
            quick = refine(view, first, self.theory)
            # Through a stencil, what peaks leak can hide the rest, whose pilot then sinks beyond recall.
            self._starts["sky"] = first if any(self.peaks) else quick
        return refine(self.view(settings, True), self._starts["sky"], self.theory) if thorough else quick

    def with_noise(self, thorough: bool) -> Settings:
        """The settings with the noise that the differences of the splits show, unless it was given."""
        settings = self.settings
        count = len(self.maps)
        if count > 1 and settings.noise is None:
            differences = np.tensordot(scipy.linalg.helmert(count), self.maps, 1)
            if not differences.any():
                raise ValueError("the splits are identical, so their noise is not independent; pass one of them alone.")
            without_beam = settings.replace(beam=None, transfer=None, pixel_window=False)
            pilots, view = self._noise_pilots(without_beam, differences, thorough)
            spectra = [pilot.spectrum for pilot in pilots]
            if (depth := find_depth(settings, differences)) is not None:
                levels = (np.average(own, weights=window**2) for own, window in zip(depth, view.windows, strict=True))
                spectra = [
                    Spectrum(own.k, own.power / level, beyond="constant")
                    for own, level in zip(spectra, levels, strict=True)
                ]
            settings = settings.replace(noise=settings.stokes.by_name(spectra), depth=depth)
        return settings

    def __call__(self, thorough: bool) -> Completed:
        """A `thorough` pilot takes longer, and copes with any mask."""
        settings = self.with_noise(thorough)
        if settings.fiducial is not None:
            return Completed(settings, [])
        pilots = self._sky_pilots(settings, thorough)
        return self.completed(settings, pilots)

    def completed(self, settings: Settings, pilots: list[Pilot]) -> Completed:
        smooth = settings.stokes.by_name([pilot.spectrum for pilot in pilots])
        return Completed(with_fiducial(settings, smooth, self.peaks), pilots)
