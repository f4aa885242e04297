"""Everything that is known about a map before it is looked at."""

from typing import NamedTuple

import numpy as np

from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.fields.stokes import Stokes
from jaxspec.geometry.base import Geometry
from jaxspec.geometry.flat.grid import Grid


class Observation(NamedTuple):
    grid: Grid
    mask: np.ndarray
    instrument: Instrument
    remove_mean: bool  # whether the constant is among the modes that are projected out
    templates: np.ndarray | None  # [template, *shape]: further maps that are projected out of each component

    @property
    def geometry(self) -> Geometry:
        return self.instrument.geometry

    @property
    def stokes(self) -> Stokes:
        return self.instrument.stokes
