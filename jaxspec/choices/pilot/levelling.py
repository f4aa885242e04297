"""From pilots to a fiducial that makes every bandpower the plain mean over its bin.

Inside a bin, both methods weigh the modes by the inverse of the fiducial, and scale its shape. That gives the plain
mean only if the shape is right, which can be trusted where it is close to a power law. Elsewhere the fiducial is made
level, so that all modes count alike. The shape is then kept as the *relief*, which says where in the bin the power
lies, and so how it leaks and scatters.
"""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from jaxspec.estimators.core.settings import Settings
from jaxspec.fields.spectrum import Spectrum, common_nodes, magnitude
from jaxspec.geometry.bins import ring_of, sum_by_index
from jaxspec.geometry.flat.lattice import Lattice
from jaxspec.geometry.modes import Sampled
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.types import Array

_SAMPLES = 64  # of each bin, at which the pilot is compared with a power law
# A shape is not trusted if a power law would put this fraction of the bin's power in other places.
_MOST_MISPLACED = 0.1
_LEAST_PEAK = 0.1  # peaks matter in a bin if they add this fraction of its error
_FAINTEST_GAIN = 1e-30  # a peak where the beam leaves less than this is not on the sky


def is_sharp(spectrum: Spectrum, settings: Settings) -> np.ndarray:
    """[bin]: whether the spectrum is far from every power law."""
    grid = settings.grid
    edges = np.clip(settings.edges, 0.99 * grid.lowest, 1.01 * grid.k.max())
    k = np.linspace(edges[:-1], edges[1:], _SAMPLES, axis=1)
    modes = k ** (grid.dimensions - 1) / np.sum(k ** (grid.dimensions - 1), 1, keepdims=True)
    x, y = (v - np.sum(modes * v, 1, keepdims=True) for v in (np.log(k), np.log(np.maximum(spectrum(k), 1e-300))))
    law = x * ratio(np.sum(modes * x * y, 1), np.sum(modes * x * x, 1))[:, None]
    own, of_law = (modes * np.exp(v) / np.sum(modes * np.exp(v), 1, keepdims=True) for v in (y, law))
    return np.abs(own - of_law).sum(1) / 2 > _MOST_MISPLACED


def _bin_sums(values: Array, k: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.asarray(sum_by_index(values, ring_of(k, edges) + 1, len(edges) + 1))[1:-1]


def _with_steps(spectrum: Spectrum, edges: np.ndarray, levels: np.ndarray, is_level: np.ndarray) -> Spectrum:
    steps = edges[np.r_[is_level, False] | np.r_[False, is_level]]
    k = np.unique(np.r_[spectrum.k, steps * (1 - 1e-9), steps * (1 - 1e-12)])
    ring = ring_of(k * (1 + 1e-12), edges) + 1
    return Spectrum(k, np.where(np.pad(is_level, 1)[ring], np.pad(levels, 1)[ring], spectrum(k)), beyond="constant")


def _levelled(settings: Settings, smooth: Spectrum, peaks: np.ndarray | None) -> tuple[Spectrum, np.ndarray]:
    """One field's fiducial and its relief. `peaks` is the power that the `smooth` curve lacks, on the fine modes."""
    grid = settings.grid
    edges = settings.edges
    is_level = is_sharp(smooth, settings)
    if peaks is None and not is_level.any():
        return smooth, np.ones(())
    geometry = settings.geometry
    k = np.asarray(geometry.sample(magnitude, directional=peaks is not None).fine)
    counted = ~geometry.is_mean * geometry.multiplicity
    modes = _bin_sums(counted, grid.k, edges)
    levels = _bin_sums(smooth(grid.k) * counted, grid.k, edges) / modes
    sharp = smooth(k)
    if peaks is not None:
        per_fine_mode = grid.size / cast(Lattice, geometry).fine_size
        added = _bin_sums(peaks * geometry.fine_multiplicity, k, edges) * per_fine_mode / modes
        is_level |= added > _LEAST_PEAK * levels * np.sqrt(2 / modes)
        levels += added
        sharp = sharp + peaks
    fiducial = _with_steps(smooth, edges, levels, is_level)
    return fiducial, np.asarray(ratio(sharp, fiducial(k), otherwise=1.0))


def with_fiducial(settings: Settings, smooth: Mapping[str, Spectrum], peaks: Sequence[Sampled | None]) -> Settings:
    """The settings with the fiducial and the relief for `smooth` spectra, and for the peaks in each field's map."""
    on_the_sky: list[np.ndarray | None] = [None] * len(peaks)
    if any(peaks):
        instrument = settings.instrument()
        gain = instrument.gain().on_fine(instrument.geometry)
        undoing = ratio(1.0, np.where(gain > _FAINTEST_GAIN, gain, 0))
        on_the_sky = [None if own is None else np.asarray(own.fine * undoing) for own in peaks]
    fiducial = dict(smooth)
    relief = []
    for field, own in zip(settings.stokes.letters, on_the_sky, strict=True):
        fiducial[field * 2], factor = _levelled(settings, smooth[field * 2], own)
        relief.append(factor)
    if not any(map(np.ndim, relief)):
        return settings.replace(fiducial=fiducial, fiducial_is_pilot=True)
    for name in [name for name in smooth if name[0] != name[1]]:  # each cross-spectrum keeps its correlation
        k = common_nodes(np.asarray(smooth[name].k), *fiducial.values())
        factors = [np.sqrt(fiducial[field * 2](k) / smooth[field * 2](k)) for field in name]
        fiducial[name] = Spectrum(k, smooth[name](k) * factors[0] * factors[1], beyond="constant")
    return settings.replace(fiducial=fiducial, fiducial_is_pilot=True, relief=tuple(relief))
