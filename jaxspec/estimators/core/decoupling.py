"""From a method's sums to bandpowers: inverting the coupling, and refusing bins for which that fails."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.core.settings import Settings
from jaxspec.fields.bins import Binning
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.linalg import inverse
from jaxspec.runtime.numerics import tensordot
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array, Scalar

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
    scales: Array  # the bandpower of each profile
    matrix: Array  # scales M^-1
    bias: Array  # the sums of the noise

    def __call__(self, sums: Array) -> Array:
        return tensordot(self.matrix, sums, 2)

    def keeping(self, couples: np.ndarray, binning: Binning) -> "Decoupler":
        """The decoupler that undoes the mixing only between the spectra which `couples` [spectrum, spectrum] flags."""
        rows = _inverse(self.coupling * couples[:, None, :, None], binning)
        return dataclasses.replace(self, matrix=self.scales[:, :, None, None] * rows)

    def with_coupling(self, sums: Array, coupling: Array, binning: Binning) -> Array:
        """The bandpowers under another coupling matrix, such as that of one map's adaptive weights."""
        return self.scales * jnp.tensordot(_inverse(coupling, binning), sums, 2, precision="highest")


@portable()
def make_decoupler(
    binning: Binning, coupling: Array, scales: Array, bias: Array, pixel_volume: Scalar
) -> tuple[Decoupler, Array]:
    """The decoupler, and the factor |M^-1| |M| 1 by which it can amplify an error in each bin."""
    xp = namespace(coupling)
    rows = _inverse(coupling, binning)
    scales = scales[:, binning.reported] * pixel_volume
    # This factor does not change when a row of M is scaled, so a cut that only dims a bin is not refused.
    amplification = tensordot(xp.abs(rows), xp.abs(coupling).sum((2, 3)) * binning.live, 2)
    return Decoupler(coupling, scales, scales[:, :, None, None] * rows, bias), amplification


def check_decoupling(settings: Settings, scales: Array, amplification: Array, resolution: float) -> None:
    if is_traced(amplification):
        return
    edges = settings.edges

    def describe(bad: np.ndarray) -> tuple[str, float]:
        low = int(np.argmax(bad.reshape(len(bad), len(edges) - 1, -1).any(axis=(0, 2))))
        return f"[{edges[low]:.6g}, {edges[low + 1]:.6g})", edges[low + 1] - edges[low]

    if (blind := np.isnan(np.asarray(scales))).any():
        raise ValueError(
            f"the beam, transfer function or prewhitener leaves no signal in the bin {describe(blind)[0]}; end the "
            "bins sooner, or check that the beam's width is in the units of the spacing."
        )
    amplification = np.nan_to_num(np.asarray(amplification), nan=np.inf)
    if (largest := amplification.max()) > _COSTLY_AMPLIFICATION:
        worst, present = describe(amplification == largest)
        wider = float(f"{max(1.3 * resolution, 2 * present):.2g}")
        tapers = " and these tapers" if settings.kind.uses_tapers else ""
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
