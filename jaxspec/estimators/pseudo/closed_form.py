"""The covariance of the sums under a single window, without simulations.

If the prewhitened spectrum is nearly flat across the window's transform, two modes k and k' have the covariance
P(k) G(k - k'), where P is the mean periodogram and G the transform of the squared window. For a scalar field the sums
of the slots b and c then have the covariance

    2 sum_lag u_b(lag) A2(lag) u_c(lag),

with u_b the inverse transform of P times the slot's mode weights, and A2 the autocorrelation of the squared window.
That is the narrow-kernel approximation with the mask-convolved spectrum (Nicola et al. 2021, arXiv:2010.09717). It is
exact for a white field. Uneven noise is a second part of the field, whose G holds the variance map too.
"""

import itertools
from collections import defaultdict
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.core.method import ClosedForm
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.pseudo.expectation import MeanPeriodogram, noise_products
from jaxspec.estimators.pseudo.quadratic import QuadraticForm
from jaxspec.fields.bins import sum_by_index
from jaxspec.fields.lags import from_half_lags, to_half_lags
from jaxspec.fields.lattice import Sampled, multiplicity, unfold
from jaxspec.fields.stokes import combine
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import fft_for, portable
from jaxspec.runtime.execution.threads import in_threads
from jaxspec.runtime.numerics import add_all, ratio, real_product
from jaxspec.runtime.types import Array

# The errors are within 5% while leakage adds less than this fraction to a slot's power. Decoupling removes much of
# the scatter of power that came from far away, which the formula cannot know.
_MOST_NET_LEAKAGE = 0.08
# Power that only moves about between nearby modes does less harm. It may change each by this fraction, on average.
_MOST_CHANGE = 0.14

_Bracket: TypeAlias = tuple[int, int]


class _Part(NamedTuple):
    """The sky with any even noise, or the uneven noise of one kind of component."""

    power: dict[int, Array]  # the mean periodogram of each spectrum that it has, by position
    kernel: Array  # G


def _parts(
    form: QuadraticForm, instrument: Instrument, signal: list[Sampled] | None, products: Array | None
) -> list[_Part]:
    lattice = form.lattice
    stokes = form.stokes
    window = form.first.window
    harmonics = stokes.harmonics(lattice.shape, lattice.spacing)

    def kernel(weights: Array) -> Array:
        return fft_for(weights).rfftn(ratio(weights, weights.sum()))

    if products is None:
        products = MeanPeriodogram(lattice, form.first).of_planes(instrument.planes(signal, 1.0), roughly=True)
    parts = [_Part(dict(enumerate(combine(stokes.analysis, products, harmonics))), kernel(window**2))]
    if (noise := instrument.pixel_noise) is not None:
        power = combine(stokes.analysis, noise_products(lattice, form.first, noise, stokes.pairs)[0], harmonics)
        for kind, group in (("T", "TT"), ("QU", "PP")):
            if kind in stokes.components:
                variance = noise.variance[stokes.components.index(kind) :][: len(kind)].sum(0)
                own = {n: power[n] for n, number in enumerate(stokes.group_of) if stokes.groups[number] == group}
                parts.append(_Part(own, kernel(window**2 * variance)))
    return parts


def _pair_sums(form: QuadraticForm, left: Array, overlap: Array, rights: Array) -> Array:
    """[right, b, c]: the sum of left(k) G G*(k - k') right(k') over k in slot b and k' in slot c.

    `overlap` is the transform of G G*. Both factors hold the mode weights.
    """
    shape = form.lattice.shape
    binning = form.binning
    scale = form.lattice.size / multiplicity(shape)

    def row(band: Array, overlap: Array, columns: int | None = None) -> Array:
        spread = from_half_lags(to_half_lags(band, shape) * overlap, shape, columns)
        if columns is None:
            return binning.total(rights * spread)
        return sum_by_index(rights[..., :columns] * spread, binning.index[..., :columns], binning.slots)

    if namespace(left, overlap, rights) is not np:
        of_slot = jax.checkpoint(lambda slot: row(jnp.where(binning.index == slot, left * scale, 0), overlap))
        return jax.lax.map(of_slot, jnp.arange(binning.slots)).swapaxes(0, 1)

    ends = binning.last_columns(binning.index)
    rough_overlap = overlap.astype(np.float32)
    # With the same factor on both sides the sums are symmetric, so a row can stop at its own slot's last column.
    is_symmetric = len(rights) == 1 and np.array_equal(left, rights[0])
    left = left * scale

    def rough_row(slot: int) -> Array:
        """Float32 is precise enough, since each band is transformed alone and scaled to its peak."""
        band = np.where(binning.index[..., : ends[slot]] == slot, left[..., : ends[slot]], 0)
        peak = np.abs(band).max() or 1.0
        return peak * row((band / peak).astype(np.float32), rough_overlap, ends[slot] if is_symmetric else None)

    slots = np.flatnonzero(ends).tolist()
    sums = np.zeros((len(rights), binning.slots, binning.slots))
    sums[:, slots] = np.stack(in_threads(rough_row, slots, form.lattice.size, label="covariance"), 1)
    return np.where(ends[:, None] >= ends, sums, sums.mT) if is_symmetric else sums


def _covariance(form: QuadraticForm, parts: list[_Part]) -> Array:
    """Cov(ab, cd) = <ac><bd> + <ad><bc>, where each bracket is a sum over the parts."""
    stokes = form.stokes
    xp = namespace(form.mode_weights, parts[0].kernel)
    count = len(stokes.names)
    # The blocks to which each product of two brackets adds. A bracket is known by the group whose weights it has,
    # and by its spectrum.
    uses: dict[_Bracket, dict[_Bracket, list[tuple[int, int]]]] = defaultdict(lambda: defaultdict(list))
    for (x, (a, b)), (y, (c, d)) in itertools.product(enumerate(stokes.pairs), repeat=2):
        for first, second in ((c, d), (d, c)):
            left = stokes.group_of[x], stokes.position(a, first)
            uses[left][stokes.group_of[y], stokes.position(b, second)].append((x, y))

    def weighted(part: _Part, bracket: _Bracket) -> Array:
        group, spectrum = bracket
        return form.mode_weights[group] * form.taper_weights[group, 0, 0] * part.power[spectrum]

    blocks = [[xp.zeros((form.binning.slots,) * 2) for _ in range(count)] for _ in range(count)]
    for one, other in itertools.product(parts, repeat=2):
        overlap = to_half_lags(real_product(one.kernel, other.kernel), form.lattice.shape)
        for left, partners in uses.items():
            rights = [right for right in partners if right[1] in other.power]
            if left[1] not in one.power or not rights:
                continue
            sums = _pair_sums(form, weighted(one, left), overlap, xp.stack([weighted(other, r) for r in rights]))
            for right, block in zip(rights, sums, strict=True):
                for x, y in partners[right]:
                    blocks[x][y] = blocks[x][y] + block
    matrix = xp.array(blocks).transpose(0, 2, 1, 3)
    return (matrix + matrix.transpose(2, 3, 0, 1)) / 2


def _doubt(form: QuadraticForm, instrument: Instrument, signal: list[Sampled] | None, power: list[Array]) -> Array:
    """[spectrum, slot]: how much leakage changes a slot's power, as a fraction of what the formula can bear."""
    stokes = form.stokes
    zero = [Sampled.constant(0.0)] * len(stokes.names)
    own = instrument.totals([(signal or zero)[position] for position in stokes.autos], form.first.window)
    xp = namespace(form.mode_weights, *power)
    by_field = []
    for position, total, seen in zip(stokes.autos, own, power, strict=True):
        weights = form.mode_weights[stokes.group_of[position]]
        change = seen - unfold(total.native, form.lattice.shape) / form.lattice.pixel_volume
        net, by_mode, size = form.binning.total(weights * xp.stack([change, abs(change), abs(seen)]))
        by_field.append(ratio(xp.maximum(net / _MOST_NET_LEAKAGE, by_mode / _MOST_CHANGE), size))
    return xp.stack([xp.maximum(by_field[a], by_field[b]) for a, b in stokes.pairs])


@portable()
def closed_form(
    form: QuadraticForm, instrument: Instrument, signal: list[Sampled] | None, periodogram: Array | None
) -> ClosedForm:
    """As `MethodWithFormula.closed_form`."""
    parts = _parts(form, instrument, signal, periodogram)
    power = [add_all(part.power[auto] for part in parts if auto in part.power) for auto in form.stokes.autos]
    return ClosedForm(_covariance(form, parts), _doubt(form, instrument, signal, power), power)
