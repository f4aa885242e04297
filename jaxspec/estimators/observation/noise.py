"""Noise that is added after the beam: a spectrum, or an independent variance in each pixel."""

from collections.abc import Mapping
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxspec.fields.spectrum import SpectrumLike
from jaxspec.fields.stokes import ALL_SPECTRA, Stokes
from jaxspec.geometry.kinds import AnyGrid, geometry_of
from jaxspec.geometry.modes import Sampled
from jaxspec.geometry.tables import on_modes
from jaxspec.intake.sources import decoded
from jaxspec.runtime.arrays import as_float, namespace, parameter
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.notes import note
from jaxspec.runtime.types import Array, ArrayLike

NoisePart: TypeAlias = ArrayLike | SpectrumLike
Noise: TypeAlias = NoisePart | Mapping[str, NoisePart]


def noise_parts(noise: Noise, stokes: Stokes, grid: AnyGrid) -> dict[str, NoisePart]:
    """Variances under the names of components, and spectra under those of spectra. One value serves for all."""
    if isinstance(noise, Mapping):
        for key, value in noise.items():
            if key not in (ALL_SPECTRA if callable(value) else ("T", "Q", "U")):
                raise ValueError(
                    "a dict of noise holds pixel variances under 'T', 'Q' and 'U', or spectra (functions of |k|) "
                    f"under 'TT', 'EE' and 'BB'; not this under {key!r}."
                )
        return {key: decoded(value, "T", grid, "the noise") for key, value in noise.items()}
    noise = decoded(noise, "T", grid, "the noise")
    keys = [stokes.keys[position] for position in stokes.autos] if callable(noise) else list(stokes.components)
    if not callable(noise) and np.ndim(noise) == grid.ndim + 1 and len(variances := as_float(noise)) == len(keys):
        return dict(zip(keys, variances, strict=True))
    if len(keys) == 3:
        note(
            "the noise is taken as equal in T, Q and U; if not, give a dict, such as {'T': v, 'Q': 2 * v, 'U': 2 * v}."
        )
    return dict.fromkeys(keys, noise)


def _variance_map(values: ArrayLike, valid: np.ndarray, name: str) -> Array:
    values = as_float(values, name)
    if values.shape not in ((), valid.shape):
        raise ValueError(
            f"{name} has shape {values.shape}; it must be a pixel variance (a number, or a map of shape "
            f"{valid.shape}) or a function of |k| such as js.Spectrum."
        )
    if is_traced(values):
        return jnp.where(valid, values, 0.0)
    values = np.where(valid, np.asarray(values, np.float64), 0.0)
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError(f"{name} is negative, NaN or infinite in unmasked pixels; mask those pixels.")
    return values


def _white_levels(variances: dict[str, ArrayLike], stokes: Stokes, grid: AnyGrid) -> list[Sampled] | None:
    """Flat spectra in place of variances that are plain numbers and equal for Q and U; else None.

    A spectrum is cheaper to plan for than a map of variances.
    """
    q = variances.get("Q")
    u = variances.get("U")
    if any(np.ndim(value) for value in variances.values()) or not (q is u or (not is_traced(q, u) and q == u)):
        return None
    if np.ndim(geometry_of(grid, True).areas):  # smaller pixels then have less noise
        return None
    levels = [Sampled.constant(0.0)] * len(stokes.pairs)
    for position, value in zip(stokes.autos, variances.values(), strict=True):
        levels[position] = Sampled.constant(parameter(value, "the noise variance", allow_zero=True) * grid.pixel_volume)
    return levels


def split_noise(
    noise: Mapping[str, NoisePart], stokes: Stokes, grid: AnyGrid, valid: np.ndarray, periodic: bool, origin: bool
) -> tuple[list[Sampled] | None, Array | None]:
    """The result of `noise_parts` as spectra and as variance maps; each is None where there is none."""
    functions = {key: value for key, value in noise.items() if callable(value)}
    numbers = {key: value for key, value in noise.items() if not callable(value)}
    spectra = on_modes(stokes, functions, grid, periodic, "the noise", origin=origin) if functions else None
    if not numbers:
        return spectra, None
    variances = {key: numbers.get(key, 0.0) for key in stokes.components}
    if spectra is None and (levels := _white_levels(variances, stokes, grid)) is not None:
        return levels, None
    maps = [_variance_map(value, valid, f"the noise of {key}") for key, value in variances.items()]
    return spectra, namespace(*maps).stack(maps)
