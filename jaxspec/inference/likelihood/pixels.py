"""The likelihood of the pixels themselves, with no bins (Vecchia 1988; Guinness 2019)."""

from typing import Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from equinox import field

from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.observation.noise import Noise
from jaxspec.estimators.optimal.conditionals import Patterns, batches, conditional_rows, correlations
from jaxspec.estimators.optimal.neighbours import Neighbours, find_neighbours
from jaxspec.fields.masks import check_mask, is_missing
from jaxspec.fields.spectrum import Spectra, SpectrumLike
from jaxspec.fields.stokes import Stokes, could_be_spectra
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.flat.harmonics import all_map_products
from jaxspec.geometry.flat.lattice import Lattice
from jaxspec.geometry.kinds import flat
from jaxspec.geometry.modes import Sampled, matched
from jaxspec.geometry.tables import tabulate
from jaxspec.intake.sources import decoded
from jaxspec.runtime.arrays import concrete, whole_number
from jaxspec.runtime.execution.precision import float64
from jaxspec.runtime.frozen import Frozen
from jaxspec.runtime.limits import check_memory
from jaxspec.runtime.linalg import inverse_cholesky
from jaxspec.runtime.pytree import Pytree, fresh
from jaxspec.runtime.types import Array, ArrayLike


def _compressed(neighbours: Neighbours, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pattern [row], the values [row, place, component] and the mean's coefficient [row] of each row.

    Residuals are linear in the last two, so the many rows of a common pattern can be replaced by the few of their
    QR factor, which have the same sums of products.
    """
    components = len(maps)
    places = neighbours.choices.shape[1]
    indices = neighbours.indices(neighbours.pixels, neighbours.pattern, maps.shape[1:])
    values = maps.reshape(components, -1).T[indices].reshape(len(indices), -1)
    rows = np.c_[values, np.ones(len(values))]
    pattern = neighbours.pattern
    common = np.flatnonzero(np.bincount(pattern) > 2 * rows.shape[1])
    factors = [np.linalg.qr(rows[pattern == number], mode="r") for number in common]
    rare = ~np.isin(pattern, common)
    pattern = np.r_[pattern[rare], np.repeat(common, rows.shape[1])]
    rows = np.concatenate([rows[rare], *factors])
    return pattern, rows[:, :-1].reshape(-1, places, components), rows[:, -1]


class _Terms(NamedTuple):
    instrument: Instrument
    patterns: Patterns
    repeats: Array  # [batch, pattern]: the number of pixels that have each pattern
    rows: tuple[Array, Array, Array]  # as `_compressed` gives them


class PixelLikelihood(Pytree):
    """The Gaussian log-likelihood of a map's pixels, as a function of the spectrum. The mean is marginalised.

    Each pixel is conditioned on its nearest earlier usable pixels. With G the matrix that gives the standardised
    residuals, u = G 1 and r = G d,

        log L = -|r|^2 / 2 + (u . r)^2 / (2 |u|^2) - log |u| + sum log G_ii - (n - 1) log(2 pi) / 2.

    A call costs one small factorisation for each distinct pattern of neighbours. It can be differentiated any
    number of times, and needs float64 when traced.

    Args:
        grid: The grid.
        data: One map. NaN pixels count as masked.
        mask: 0 for unusable pixels. Its other values do not matter.
        noise: A pixel variance (a number or a map), or a spectrum.
        beam: The beam's amplitude as a function of |k|.
        components: `"TQU"` or `"QU"` if the first axis of `data` runs over Stokes maps. Spectra are then dicts.
        neighbours: How many pixels each is conditioned on. More of them lose less information, but the
            time grows as the cube of their number.
        pixel_window: Whether the signal is averaged over each pixel.

    Raises:
        ValueError: If the shape is wrong, or fewer than three pixels are usable.
        MemoryError: If the map is too large for this many neighbours.

    Example:
        >>> noise = np.random.default_rng(0).normal(size=(16, 16))
        >>> likelihood = js.PixelLikelihood(js.Grid(noise.shape, 1.0), noise)
        >>> bool(likelihood(lambda k: 1 + 0 * k) > likelihood(lambda k: 2 + 0 * k))
        True
    """

    _terms: Frozen[_Terms]
    _grid: Grid = field(static=True)

    def __init__(
        self,
        grid: Grid,
        data: ArrayLike,
        mask: ArrayLike | None = None,
        noise: Noise | None = None,
        beam: SpectrumLike | None = None,
        *,
        components: Literal["T", "TQU", "QU"] = "T",
        neighbours: int = 30,
        pixel_window: bool = False,
    ) -> None:
        maps = concrete(decoded(data, components), "the map")
        flat(grid, "the pixel likelihood", "use js.BandpowerLikelihood")
        shape = (*Stokes(components).axis, *grid.shape)
        if maps.shape != shape:
            raise ValueError(f"the map has shape {maps.shape}, but {shape} is needed.")
        maps = maps.reshape(-1, *grid.shape)
        valid = (check_mask(decoded(mask), grid.shape) > 0) & ~is_missing(maps).any(0)
        if valid.sum() < 3:
            raise ValueError("fewer than three pixels are finite and unmasked; check the mask.")
        count = whole_number(neighbours, "neighbours")
        check_memory("The likelihood", 40.0 * valid.sum() * count * len(maps), "use fewer neighbours, or a smaller map")
        with jax.ensure_compile_time_eval():
            settings = Settings(grid, [0, 1], components, mask=valid, noise=noise, beam=beam, pixel_window=pixel_window)
        with float64(settings, needed_by="The pixel likelihood") as deliver:
            instrument = settings.instrument()
            variance = None
            levels = None
            if instrument.pixel_noise is not None:
                variance = concrete(instrument.pixel_noise.variance, "a map of the noise")
                levels = np.unique(variance.reshape(len(maps), -1), axis=1, return_inverse=True)[1].reshape(grid.shape)
            found = find_neighbours(valid, grid, count, False, levels)
            numbers = batches(found, len(maps), padded=False)
            repeats = np.bincount(found.pattern, minlength=numbers.size).reshape(numbers.shape)
            centred = np.where(valid, maps - maps[:, valid].mean(1).reshape(-1, *(1,) * grid.ndim), 0)
            patterns = Patterns.of(found, numbers, variance, len(maps))
            self._terms = Frozen(_Terms(deliver(instrument), patterns, repeats, _compressed(found, centred)))
            self._grid = grid

    def __repr__(self) -> str:
        terms = self._terms.value
        neighbours = terms.patterns.offsets.shape[-2] - 1
        return f"PixelLikelihood({self._grid}, components={terms.instrument.stokes.components!r}, {neighbours=})"

    def __call__(self, spectrum: Spectra) -> Array:
        """Evaluate the likelihood.

        Args:
            spectrum: The model, as a function of |k|, or a dict of them for polarisation. It may be traced.

        Returns:
            The natural log of the likelihood, a scalar; minus infinity if signal plus noise is negative or not finite.

        Raises:
            ValueError: If it is traced while JAX is in float32 mode.
        """
        terms = fresh(self._terms.value)
        stokes = terms.instrument.stokes
        tables = {
            name: tabulate(entry, self._grid, False, "the model", origin=False, check=False).fine
            for name, entry in stokes.as_dict(spectrum, "the model").items()
        }
        with float64(self, tables, needed_by="The pixel likelihood") as deliver:
            return deliver(_log_likelihood(*terms, [tables.get(name, np.zeros(())) for name in stokes.keys]))


@jax.jit
def _log_likelihood(
    instrument: Instrument, patterns: Patterns, repeats: Array, rows: tuple[Array, Array, Array], spectra: list[Array]
) -> Array:
    lattice = cast(Lattice, instrument.geometry)
    stokes = instrument.stokes
    power = jnp.stack([Sampled(np.zeros(()), entry).on_fine(lattice) for entry in spectra])
    observed = instrument.observed([Sampled(np.zeros(()), entry) for entry in power])
    valid = could_be_spectra(observed.reshape(len(power), -1), stokes.pairs)
    harmless = np.array([a == b for a, b in stokes.pairs], float).reshape(-1, *(1,) * len(lattice.shape))
    signal = [Sampled(np.zeros(()), entry) for entry in jnp.where(valid, power, harmless)]
    # The power at k = 0 goes with the mean, so any value will do. That of the next mode keeps correlations short.
    products = all_map_products(stokes, lattice, instrument.in_pixel_units(instrument.spectra(signal)))
    planes = jnp.stack(matched(*products, ndim=len(lattice.shape)))
    origin = (slice(None), *(0,) * (len(lattice.shape) - 1))
    xi = correlations(lattice, stokes, planes.at[(*origin, 0)].set(planes[(*origin, 1)]))
    table = jax.lax.map(jax.checkpoint(lambda batch: conditional_rows(xi, batch)), patterns)
    table = table.reshape(-1, *table.shape[2:])
    pattern, values, coefficient = rows
    r = jnp.einsum("nrpc,npc->nr", table[pattern], values).ravel()
    u = (table.sum(2)[pattern] * coefficient[:, None, None]).reshape(len(r), -1)
    of_mean = inverse_cholesky(u.T @ u, u.shape[1])
    log_determinant = repeats.ravel() @ jnp.log(jnp.diagonal(table[:, :, -1], 0, 1, 2)).sum(1)
    misfit = r @ r - jnp.sum((of_mean @ (u.T @ r)) ** 2)
    constant = (repeats.sum() - 1) * len(of_mean) * np.log(2 * np.pi)
    value = log_determinant + jnp.log(jnp.diag(of_mean)).sum() - (misfit + constant) / 2
    return jnp.where(valid & ~jnp.isnan(value), value, -jnp.inf)
