"""What an estimator returns for splits, and for the coherence of two maps."""

from typing import Generic, NamedTuple

from typing_extensions import TypeVar

from jaxspec.runtime.types import Array

# Bandpowers: an array or, for polarisation, a dict of them.
Power = TypeVar("Power", default=Array)


class Splits(NamedTuple, Generic[Power]):
    """The mean cross-spectrum of several splits (`power`), and the noise bandpowers of one (`noise`)."""

    power: Power
    noise: Power


class Coherence(NamedTuple):
    """The magnitude-squared `coherence`, from 0 to 1, and the `phase` by which the second field leads."""

    coherence: Array
    phase: Array
