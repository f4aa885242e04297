"""What the functions of `series.py` return."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.special
from equinox import field

from jaxspec.runtime.arrays import check_choice
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array

if TYPE_CHECKING:
    import xarray


class PowerSpectralDensity(Pytree):
    """The result of `psd`.

    Attributes:
        frequency: In the units of `fs`.
        power: Per unit frequency; one-sided for a real series.
        dof: The degrees of freedom at each frequency.
        converged: For each series, whether the adaptive weights settled.
        iterations: For each series, the number of steps taken.
        log_variance: The jackknife variance of log power, if it was asked for.
        unit: That of the series, if it states one.
        time_unit: That of its coordinate, if it states one; `"s"` for dates.
    """

    frequency: Array
    power: Array
    dof: Array
    converged: Array
    iterations: Array
    log_variance: Array | None
    _count: int = field(static=True)
    unit: str = field(static=True, default="")
    time_unit: str = field(static=True, default="")
    _dims: tuple[str, ...] = field(static=True, default=())

    def to_xarray(self) -> "xarray.Dataset":
        """Convert the result for xarray, which must be installed.

        Returns:
            A dataset of the `power`, its `dof`, and its 95% interval as `low` and `high`, against `frequency`.
        """
        import xarray

        low, high = self.interval()
        shape = np.shape(self.power)
        along = len(shape) - 1 - shape[::-1].index(len(self.frequency))
        dims = self._dims or tuple("frequency" if axis == along else f"dim_{axis}" for axis in range(len(shape)))
        frequency_unit = {"s": "Hz", "": ""}.get(self.time_unit, f"1 / {self.time_unit}")
        units = {"units": f"({self.unit})^2 {self.time_unit}".strip()} if self.unit else {}
        arrays = {"power": self.power, "low": low, "high": high, "dof": self.dof}
        return xarray.Dataset(
            {name: (dims, np.asarray(values), {} if name == "dof" else units) for name, values in arrays.items()},
            {"frequency": ("frequency", np.asarray(self.frequency), {"units": frequency_unit})},
        )

    def interval(self, level: float = 0.95, *, method: str = "chi2") -> tuple[np.ndarray, np.ndarray]:
        """A confidence interval for the power at each frequency.

        Args:
            level: The probability that it covers the truth.
            method: `"chi2"` takes it from the degrees of freedom, and `"jackknife"` from the scatter between the
                tapers.

        Returns:
            The lower and the upper ends, as NumPy arrays of the shape and the units of `power`.

        Raises:
            ValueError: If `level` is no probability, or a jackknife is asked for without `psd(..., jackknife=True)`.
        """
        check_choice(method, "method", ("chi2", "jackknife"))
        if not 0 < level < 1:
            raise ValueError(f"level is a probability such as 0.95, not {level}.")
        power = np.asarray(self.power)
        dof = np.asarray(self.dof)
        tail = (1 - level) / 2
        if method == "chi2":
            return power * dof / scipy.special.chdtri(dof, tail), power * dof / scipy.special.chdtri(dof, 1 - tail)
        if self.log_variance is None:
            raise ValueError("a jackknife interval needs psd(..., jackknife=True).")
        factor = np.exp(-scipy.special.stdtrit(self._count - 1, tail) * np.sqrt(np.asarray(self.log_variance)))
        return power / factor, power * factor


class CrossSpectralDensity(NamedTuple):
    """The complex `power` conj(X) Y, the squared `coherence`, and the `phase` by which y leads x."""

    frequency: Array
    power: Array
    coherence: Array
    phase: Array


class LineTest(NamedTuple):
    """Thomson's F `statistic`, its `p_value` under noise alone, and the complex `amplitude` of the best line."""

    frequency: Array
    statistic: Array
    p_value: Array
    amplitude: Array


class Spectrogram(NamedTuple):
    """`power` is `(..., frequency, time)`, and `time` holds the segments' centres."""

    frequency: Array
    time: Array
    power: Array
