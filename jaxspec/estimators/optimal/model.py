"""The covariance for which W is built: the fiducial sky and the noise, made safe to invert."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxspec.estimators.observation.instrument import Instrument
from jaxspec.estimators.optimal.conditionals import correlations
from jaxspec.fields.stokes import Stokes
from jaxspec.geometry.bins import Binning
from jaxspec.geometry.flat.harmonics import map_products
from jaxspec.geometry.flat.lattice import Lattice
from jaxspec.geometry.modes import Sampled
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.types import Array

# The model gives no mode less than this fraction of the faintest bin's power. A fiducial that falls to zero would
# otherwise give all the weight to modes that hold nothing but rounding errors.
_FLOOR = 1e-3
# Nor does it give less than this fraction of the brightest bin's, since float64 cannot invert a wider range.
_DEEPEST_FLOOR = 1e-11
# A pixel's variance is kept below this many times that floor, or its covariance could not be factorised.
_DYNAMIC_RANGE = 1e13
_LEAST_WEIGHT = 1e-30  # of the largest; a smaller one would overflow the noise that it stands for


def _distrust(mask: np.ndarray) -> np.ndarray:
    """The noise that a mask's weights stand for, over the faintest bin's power. Masked pixels get none.

    It is 1 / w - 1, so that a white map is multiplied by its weights w, as in the pseudo method. They count relative to
    their own weighted mean, and in powers of two: pixels of nearly equal weight then share their rows of G.
    """
    weights = mask / mask.max()
    usual = np.sum(weights**2) / np.sum(weights)
    halvings = np.log2(usual) - np.log2(np.where(mask > 0, np.maximum(weights, _LEAST_WEIGHT), usual))
    return 2 ** np.round(halvings.clip(0)) - 1


def unit_of_power(levels: Sequence[Array]) -> float:
    """A power of four amid these, which changes no digit."""
    return 4.0 ** round(np.mean(np.frexp(np.asarray(levels))[1]) / 2)


class Model(NamedTuple):
    """All in a `unit` of pixel variance that lies amid the map's power, so that W fits in float32."""

    power: list[np.ndarray]  # of each field on the fine modes, with the stationary noise
    variance: np.ndarray | None  # [component, *shape]: the rest of the noise, or that which the weights stand for
    totals: list[np.ndarray]  # of each field on the native modes, with all the noise
    floors: list[float]
    unit: float

    @classmethod
    def of(cls, instrument: Instrument, fiducial: list[Sampled], mask: np.ndarray, binning: Binning) -> "Model":
        lattice = instrument.geometry
        valid = mask > 0
        window = valid / valid.sum() ** 0.5
        totals = [np.asarray(total.on_native(lattice)) for total in instrument.totals(fiducial, window)]
        unit = unit_of_power([binning.mean(total)[binning.reported] / lattice.pixel_volume for total in totals])
        volume = float(lattice.pixel_volume) * unit
        totals = [total / volume for total in totals]
        floors = []
        for field, total in zip(instrument.stokes.letters, totals, strict=True):
            means = binning.mean(total)[binning.reported]
            if not means.min() > 0:
                raise ValueError(
                    f"the fiducial{f' {field * 2}' if instrument.stokes.axis else ''} times the beam, plus the noise, "
                    f"is zero in bin {np.argmin(means) // binning.sectors}, so its modes would get infinite weight. "
                    "Give a positive fiducial, however rough, or the noise; or end the bins sooner."
                )
            floors.append(float(max(_FLOOR * means.min(), _DEEPEST_FLOOR * means.max())))
        stationary = dataclasses.replace(instrument, pixel_noise=None).totals(fiducial, window)
        power = [
            np.maximum(np.asarray(entry.fine) / volume, floor) for entry, floor in zip(stationary, floors, strict=True)
        ]
        variance = None if instrument.pixel_noise is None else np.asarray(instrument.pixel_noise.variance) / unit
        if (distrust := _distrust(mask)).any():
            # Q and U each hold both E and B, so the fainter of those counts.
            levels = np.array(
                [min(floors[:1] if letter == "T" else floors[-2:]) for letter in instrument.stokes.components]
            )
            variance = np.maximum(0 if variance is None else variance, np.multiply.outer(levels / _FLOOR, distrust))
        return cls(power, variance, [np.maximum(*pair) for pair in zip(totals, floors, strict=True)], floors, unit)

    def part(self, fields: slice) -> "Model":
        variance = None if self.variance is None else self.variance[fields]
        return Model(self.power[fields], variance, self.totals[fields], self.floors[fields], self.unit)

    def spectra(self, stokes: Stokes) -> list[Sampled]:
        return stokes.with_autos([Sampled(np.zeros(()), power) for power in self.power], Sampled.constant(0.0))

    def correlations(self, lattice: Lattice, stokes: Stokes) -> Array:
        """xi[component, component, *lags], with the largest scales weakened if their variance is out of range."""
        return _correlations(
            lattice, stokes, self._replace(power=list(map(self._within_range, self.power))).spectra(stokes)
        )

    def _within_range(self, power: np.ndarray) -> np.ndarray:
        while power.mean() > _DYNAMIC_RANGE * min(self.floors):
            power = np.minimum(power, power.max() / 4)
        return power


@portable("stokes")
def _correlations(lattice: Lattice, stokes: Stokes, spectra: list[Sampled]) -> Array:
    return correlations(lattice, stokes, map_products(stokes.blocks[0].kind, lattice, spectra))
