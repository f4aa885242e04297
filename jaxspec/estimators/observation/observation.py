"""Everything that is known about the maps before they are looked at."""

from typing import NamedTuple

import numpy as np

from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.fields.grid import Grid
from jaxspec.fields.lattice import Lattice
from jaxspec.fields.stokes import Stokes


class Observation(NamedTuple):
    grid: Grid
    masks: tuple[np.ndarray, ...]  # one, or one for each of two fields
    instrument: Instrument
    remove_mean: bool  # whether the constant is among the modes that are projected out
    templates: np.ndarray | None  # [template, *shape]: further maps that are projected out of each component

    @property
    def lattice(self) -> Lattice:
        return self.instrument.lattice

    @property
    def stokes(self) -> Stokes:
        return self.instrument.stokes
