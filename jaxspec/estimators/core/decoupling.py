"""From a method's sums to bandpowers: inverting the coupling, and refusing bins for which that fails."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from equinox import field

from jaxspec.estimators.core.method import Coupled, PlannedField, Sides, Weights
from jaxspec.estimators.core.profiles import mean_shapes
from jaxspec.estimators.core.settings import Settings
from jaxspec.fields.labels import Block, Kind
from jaxspec.geometry.bins import Binning
from jaxspec.geometry.modes import Sampled
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.linalg import inverse
from jaxspec.runtime.numerics import absolute, ratio, tensordot
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.scaling import Wide
from jaxspec.runtime.types import Array

# Decoupling amplifies an error in the sums by some factor. Above this one, the errors grow enough for a warning.
_COSTLY_AMPLIFICATION = 50.0
# Above this factor the bandpowers are noise, and the bins are refused.
MAX_AMPLIFICATION = 2000.0
# Costly bins are refused too if they are narrower than this fraction of the resolution, as they then share all modes.
_HOPELESS_WIDTH = 0.27


class NarrowBinsWarning(UserWarning):
    """The bins can be decoupled, but only at the price of large, anticorrelated errors."""


def _inverse(coupling: Array, binning: Binning) -> Array:
    """The rows of M^-1 for the user's bins, [spectrum, bin, spectrum, slot]. Empty slots are left out of M."""
    xp = namespace(coupling)
    live = xp.tile(binning.live, len(coupling))
    matrix = xp.where(live[:, None] & live, coupling.reshape(len(live), -1), xp.eye(len(live), dtype=coupling.dtype))
    return inverse(matrix).reshape(coupling.shape)[:, binning.reported]


class Decoupler(Internal):
    """bandpowers = scales M^-1 (sums - bias), from sums [spectrum, slot] to bandpowers [spectrum, bin]."""

    coupling: Array  # M: the sums for each slot's profile
    wide_scales: Wide
    wide_matrix: Wide
    wide_bias: Wide
    white: Array  # as in `Coupled`

    @classmethod
    def of(cls, coupling: Array, scales: Array, matrix: Array, bias: Array, white: Array) -> "Decoupler":
        return cls(coupling, Wide.of(scales, ()), Wide.of(matrix, (2, 3)), Wide.of(bias), white)

    @property
    def scales(self) -> Array:
        """The bandpower of each profile."""
        return self.wide_scales.value

    @property
    def matrix(self) -> Array:
        """scales M^-1."""
        return self.wide_matrix.value

    @property
    def bias(self) -> Array:
        """The sums of the noise."""
        return self.wide_bias.value

    def __call__(self, sums: Array) -> Array:
        return tensordot(self.matrix, sums, 2)

    def with_coupling(self, sums: Array, coupling: Array, binning: Binning) -> Array:
        """The bandpowers under another coupling matrix, such as that of one map's adaptive weights."""
        return self.scales * jnp.tensordot(_inverse(coupling, binning), sums, 2, precision="highest")


class PlannedBlock(Internal):
    block: Block = field(static=True)
    weights: Weights
    decoupler: Decoupler
    amplification: Array  # [spectrum, bin]: |M^-1| |M| 1, by which decoupling can multiply an error in the sums

    def in_units(self, of_sums: Array | int) -> tuple["PlannedBlock", Array]:
        """For sums in units of 2 to this power; and the exponents [spectrum, bin] that its bandpowers then lack."""
        own = self.decoupler
        of_matrix = own.wide_matrix.exponent
        decoupler = dataclasses.replace(
            own,
            wide_scales=own.wide_scales.over(of_matrix[..., 0, 0]),
            wide_matrix=own.wide_matrix.over(of_matrix),
            wide_bias=own.wide_bias.over(of_sums),
        )
        block = dataclasses.replace(self, weights=self.weights.in_units(of_sums), decoupler=decoupler)
        return block, of_matrix[..., 0, 0] + of_sums

    def between(self, block: Block) -> "PlannedBlock":
        """From a field's own block to one between two of its maps. EB and BE then both give their mean."""
        rows = np.array([self.block.kind.position(*pair) for pair in block.kind.pairs])
        shares = (1 / np.bincount(rows)[rows])[:, None]
        own = self.decoupler
        coupling, matrix = (table[rows][:, :, rows] * shares for table in (own.coupling, own.matrix))
        decoupler = Decoupler.of(coupling, own.scales[rows], matrix, 0 * own.bias[rows], own.white[rows])
        return PlannedBlock(block, self.weights.crossed(block.kind, rows), decoupler, self.amplification[rows])


@portable("kind", "parity_mixing")
def _inverted(
    kind: Kind, binning: Binning, coupling: Array, scales: Array, bias: Array, white: Array, parity_mixing: bool
) -> tuple[Decoupler, Array]:
    parity = np.array([(a + b) % 2 for a, b in kind.pairs])
    rows = _inverse(coupling * (parity_mixing | (parity == parity[:, None]))[:, None, :, None], binning)
    # This factor does not change when a row of M is scaled, so a cut that only dims a bin is not refused.
    # It does when a column is. Bins that are too narrow make it large both for the white profiles and the plain ones.
    amplifications = (
        tensordot(absolute(rows), (absolute(coupling) * own).sum((2, 3)) * binning.live, 2) / own[:, binning.reported]
        for own in (white, np.ones(white.shape))
    )
    decoupler = Decoupler.of(coupling, scales, scales[:, :, None, None] * rows, bias, white)
    return decoupler, namespace(rows).minimum(*amplifications)


def decoupled(
    block: Block, coupled: Coupled, first: PlannedField, second: PlannedField, binning: Binning, parity_mixing: bool
) -> PlannedBlock:
    """Without `parity_mixing`, what the masks mix between spectra of opposite parity, as TE and TB, is not undone."""
    instrument = first.instrument
    geometry = instrument.geometry
    bias: Array = np.zeros(coupled.scales.shape)
    if instrument.has_noise and not block.is_cross:
        noise = instrument.spectra(None)
        pairs = [(block.first.offset + a, block.second.offset + b) for a, b in block.kind.pairs]
        spectra = [noise[instrument.stokes.positions[pair]] for pair in pairs]
        uneven = instrument.noise_of(block.first) if block.first == block.second else None
        if uneven is not None or not all(entry.equals(0) for entry in spectra):
            sides = Sides.of(geometry, binning, block, first.channel, second.channel)
            bias = coupled.weights.noise_sums(sides, instrument.in_pixel_units(spectra), uneven)
    scales = coupled.scales[:, binning.reported] * geometry.pixel_volume
    white = coupled.white * np.ones(coupled.scales.shape)
    inverted = _inverted(block.kind, binning, coupled.coupling, scales, bias, white, parity_mixing)
    return PlannedBlock(block, coupled.weights, *inverted)


def exact_for(
    planned: PlannedBlock, fiducials: Sequence[Sampled], first: PlannedField, second: PlannedField, binning: Binning
) -> PlannedBlock:
    """A block between two maps, changed so that any multiple of its fiducials gives their plain means over the bins.

    Where they change sign the profiles do not follow them, which leaves an error in what leaks. Each bandpower makes up
    for that error, in proportion to the amplitude of the fiducials that all the bins show.
    """
    decoupler = planned.decoupler
    instrument = first.instrument
    gain = instrument.gain(second.instrument)
    sides = Sides.of(instrument.geometry, binning, planned.block, first.channel, second.channel)
    spectra = instrument.in_pixel_units([entry * gain for entry in fiducials])
    measured = decoupler(planned.weights.expectation(sides, spectra))
    xp = namespace(measured)
    plain, scales = (
        xp.stack([binning.mean(entry.native)[binning.reported] for entry in entries])
        for entries in (fiducials, mean_shapes(planned.block, first.assumed, second.assumed))
    )
    fitting = ratio(ratio(measured, scales), scales) * binning.modes
    amplitude = tensordot(ratio(fitting, xp.sum(fitting * measured)), decoupler.matrix, 2)
    matrix = decoupler.matrix + tensordot(plain - measured, amplitude, 0)
    return dataclasses.replace(planned, decoupler=dataclasses.replace(decoupler, wide_matrix=Wide.of(matrix, (2, 3))))


def check_decoupling(settings: Settings, blocks: Sequence[PlannedBlock], resolution: float) -> None:
    if not blocks or is_traced([planned.amplification for planned in blocks]):
        return
    scales = np.concatenate([planned.decoupler.scales for planned in blocks])
    edges = settings.edges

    def describe(bad: np.ndarray) -> tuple[str, float]:
        low = int(np.argmax(bad.reshape(len(bad), len(edges) - 1, -1).any(axis=(0, 2))))
        return f"[{edges[low]:.6g}, {edges[low + 1]:.6g})", edges[low + 1] - edges[low]

    if (blind := np.isnan(scales)).any():
        raise ValueError(
            f"the beam, transfer function or prewhitener leaves no signal in the bin {describe(blind)[0]}; end the "
            "bins sooner, or check that the beam's width is in the units of the spacing."
        )
    amplification = np.nan_to_num(np.concatenate([planned.amplification for planned in blocks]), nan=np.inf)
    if (largest := amplification.max()) > _COSTLY_AMPLIFICATION:
        worst, present = describe(amplification == largest)
        wider = float(f"{max(1.3 * resolution, 2 * present):.2g}")
        tapers = " and these tapers" if settings.uses_tapers else ""
        remedy = f"with this mask{tapers}, make each at least {wider:g} wide"
        remedy += ", or use fewer sectors." if settings.sectors > 1 else "."
        if largest > MAX_AMPLIFICATION or present < _HOPELESS_WIDTH * resolution:
            raise ValueError(f"the bins are too narrow to decouple, worst at {worst}; {remedy}")
        warnings.warn(
            f"decoupling bins as narrow as {worst} inflates their errors; {remedy}", NarrowBinsWarning, stacklevel=5
        )


@contextlib.contextmanager
def trial_plan() -> Iterator[None]:
    """Leave the block without an error if its design leaves no pixels, or cannot decouple the bins well."""
    with (
        warnings.catch_warnings(action="error", category=NarrowBinsWarning),
        contextlib.suppress(ValueError, NarrowBinsWarning),
    ):
        yield
