"""Correcting the closed form in the lowest bins of a large map.

The formula often fails there, since a steep spectrum changes from one mode to the next. Such bins hold few modes, and
so need many draws, but they see only the broad outline of the window. A copy of the patch with far fewer pixels
therefore shows how far the formula is off.
"""

import dataclasses
import math

import jax
import numpy as np
import scipy.fft

from jaxspec.estimators.core.covariance.draws import Draws, redrawn
from jaxspec.estimators.core.covariance.formula import Formula, decoupled_formula
from jaxspec.estimators.core.meter import Meter
from jaxspec.estimators.core.method import Method
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.fields.coarsening import block_means, coarse_lattice, coarse_table
from jaxspec.fields.lattice import Lattice, Sampled
from jaxspec.runtime.pytree import Tree

_NEGLIGIBLE_SHARE = 0.01  # a bandpower is taken not to see the slots that add less than this to its variance in all
_HEADROOM = 6  # the copy's Nyquist frequency is this many times the highest wavenumber that its bins see
_LEAST_SAVING = 8  # the copy must have this many times fewer pixels
# Power that leaks from above the copy's Nyquist frequency is left to the formula. That is good to 3% in a bin with
# few modes, while the copy has at least this fraction of the variance.
_LEAST_EXPLAINED = 0.6


def _shape_for(method: Method, slot: int) -> tuple[int, ...]:
    """That of a copy which resolves the slots up to this one."""
    lattice = method.lattice
    columns = method.binning.last_columns(method.binning.index)[: slot + 1].max()
    sides = np.asarray(lattice.spacing) * lattice.shape
    wanted = np.ceil(_HEADROOM * columns * sides / sides[-1]).astype(int)
    return tuple(min(2 * scipy.fft.next_fast_len(half), size) for half, size in zip(wanted, lattice.shape, strict=True))


def _coarse_tables(tree: Tree, lattice: Lattice, coarse: Lattice) -> Tree:
    def is_table(node: object) -> bool:
        return isinstance(node, Sampled)

    return jax.tree.map(
        lambda node: coarse_table(node, lattice, coarse) if is_table(node) else node, tree, is_leaf=is_table
    )


def with_low_bins_drawn(
    formula: Formula, meter: Meter, instrument: Instrument, sky: list[Sampled] | None, draws: Draws
) -> Formula:
    """The formula, corrected in those of its doubtful bins for which a coarse copy serves."""
    method = meter.method.with_formula
    assert method is not None
    lattice = method.lattice
    by_slot = np.reshape(formula.shares, (len(formula.doubt), -1, method.binning.slots)).sum(1)
    last_seen = np.argmax(by_slot.cumsum(1) > 1 - _NEGLIGIBLE_SHARE, 1)
    shapes = {slot: _shape_for(method, slot) for slot in np.unique(last_seen[~formula.holds])}
    slots = [slot for slot, shape in shapes.items() if _LEAST_SAVING * math.prod(shape) <= lattice.size]
    if not slots:
        return formula
    coarse = coarse_lattice(lattice, shapes[max(slots)])

    # The copy's window is normalised anew, and its pixels are larger. The gain makes up for both.
    window = block_means(method.window, coarse.shape)
    gain = np.sqrt(np.sum(window**2)) * lattice.size / coarse.size
    small = _coarse_tables(dataclasses.replace(instrument, pixel_noise=None), lattice, coarse)
    small = dataclasses.replace(small, lattice=coarse, response=small.response * Sampled.constant(float(gain)))
    sky = _coarse_tables(sky, lattice, coarse)
    copy = method.coarsened(coarse, window)
    of_copy = decoupled_formula(copy.closed_form(small, sky), meter.decoupler, method.stokes)

    is_explained = of_copy.covariance.diagonal() > _LEAST_EXPLAINED * np.abs(formula.covariance.diagonal())
    wanted = ~formula.holds & (last_seen <= max(slots)) & is_explained
    if not wanted.any():
        return formula
    draws = draws._replace(precision=draws.precision / 2)  # they are cheap, and the copy has an error of its own
    problem = Meter(copy, meter.decoupler), small.maps(sky, 1.0)
    correction = redrawn(problem, of_copy, draws, wanted) - of_copy.covariance
    correction *= np.outer(is_explained, is_explained)
    return formula._replace(covariance=formula.covariance + correction, doubt=np.where(wanted, 0, formula.doubt))
