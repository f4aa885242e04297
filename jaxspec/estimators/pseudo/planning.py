"""From an observation, tapers and a prewhitener to the weights and the coupling of the paper's method."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from equinox import field

from jaxspec.estimators.method import Planned, noise_sums
from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.observation.observation import Observation
from jaxspec.estimators.profiles import profiles
from jaxspec.estimators.pseudo.apertures import ApertureMaker
from jaxspec.estimators.pseudo.method import Pseudo, TaperTables
from jaxspec.estimators.pseudo.quadratic import QuadraticForm
from jaxspec.estimators.pseudo.weights import weigh
from jaxspec.estimators.settings import Settings, Weighting
from jaxspec.fields.bins import Binning
from jaxspec.fields.lattice import Sampled
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array

_COLUMN_STEP = 8  # the columns measured with all tapers are a multiple of this, to limit recompiling


def _reach(binning: Binning, count: int, adaptive: bool) -> int:
    """The columns that hold every mode to be measured with all tapers."""
    columns = binning.index.shape[-1]
    if count == 1 or adaptive:
        return columns
    near = ~binning.distant[binning.index].reshape(-1, columns)
    needed = np.flatnonzero(near.any(axis=0))[-1] + 1
    return min(_COLUMN_STEP * math.ceil(needed / _COLUMN_STEP), columns)


@jax.jit
def _per_taper(form: QuadraticForm, powers: Array, instrument: Instrument) -> tuple[Array, Array]:
    def one(taper: Array) -> tuple[Array, Array]:
        single = Pseudo((), form.single(taper))
        matrix = single.responses(powers, form.binning.fine_index, form.binning.slots)
        return matrix[0, :, 0], noise_sums(single, instrument)[0]

    return jax.lax.map(one, jnp.arange(form.first.count))


class Blueprint(Pytree):
    """The part of a plan that does not depend on the mask."""

    maker: ApertureMaker
    instrument: Instrument  # with the prewhitener's response
    binning: Binning
    shapes: list[Sampled]  # these two as `Settings.shapes` gives them
    fiducial: list[Sampled] | None
    by_shape: bool = field(static=True)
    weighting: Weighting = field(static=True)
    reach: int = field(static=True)  # as in `QuadraticForm`

    @classmethod
    def of(
        cls, settings: Settings, maker: ApertureMaker, instrument: Instrument, binning: Binning, reach: int
    ) -> "Blueprint":
        by_shape = settings.slope is not None
        return cls(maker, instrument, binning, *settings.shapes(), by_shape, settings.weighting, reach)

    def planned(self, masks: Sequence[Array]) -> Planned:
        """The plan for one mask, or for those of two fields. They may be traced."""
        instrument, binning = self.instrument, self.binning
        prefilters, apertures = zip(*map(self.maker, masks), strict=True)
        gain = instrument.gain()
        form = weigh(
            instrument.lattice,
            binning,
            apertures[0],
            apertures[1] if len(apertures) > 1 else None,
            self.maker.leakage,
            shapes=self.shapes,
            gain=gain,
            totals=self.fiducial and instrument.totals(self.fiducial, apertures[0].window),
            by_shape=self.by_shape,
            stokes=instrument.stokes,
            reach=self.reach,
            by_eigenvalue=self.weighting == "eigenvalue",
        )
        powers, scales = profiles(instrument.stokes, instrument.lattice, binning, self.shapes, gain)
        tables = None
        if self.weighting == "adaptive" and form.first.count > 1:
            tables = TaperTables(self.maker.leakage.ravel(), *_per_taper(form, powers, instrument))
        method = Pseudo(prefilters, form, tables)
        emphasis = _emphasis(form, gain.native)
        del gain  # on a large map, the coupling needs all the memory that there is
        coupling = method.responses(powers, binning.fine_index, binning.slots)
        return Planned(method, instrument, coupling, scales, emphasis)


def plan_pseudo(settings: Settings, observation: Observation, binning: Binning) -> Planned:
    maker = ApertureMaker.of(settings, settings.tapers, settings.prewhitener, observation.templates)
    reach = _reach(binning, maker.leakage.size, settings.weighting == "adaptive")
    instrument = observation.instrument.filtered(maker.kernel)
    return Blueprint.of(settings, maker, instrument, binning, reach).planned(observation.masks)


@jax.jit
def _emphasis(form: QuadraticForm, gain: Array) -> Array:
    return form.mode_weights[np.array(form.stokes.group_of)[form.stokes.autos]] * gain
