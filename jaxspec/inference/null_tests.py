"""Differences that should be zero, and whether they are."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import cast

import numpy as np
import scipy.special

from jaxspec.fields.field_sets import FieldSet
from jaxspec.fields.labels import Key, Labels
from jaxspec.geometry.bins import in_range
from jaxspec.inference.likelihood.bandpowers import whitening_of
from jaxspec.intake.units import wavenumbers_per
from jaxspec.results.base import BaseResult, record_of
from jaxspec.results.printing import Table
from jaxspec.results.record import Bandpowers
from jaxspec.runtime.execution.precision import float64
from jaxspec.runtime.notes import option


@dataclasses.dataclass(frozen=True, repr=False)
class NullTest(Table):
    """The result of `null_test`.

    Attributes:
        name: What was tested.
        k: The mean |k| of each bin that was used.
        power: The difference, `(bins,)`. For splits it is `(splits, bins)`: the spectrum of each one crossed with the
            others, less that of the others crossed among themselves. Those sum to zero.
        covariance: That of the flattened `power`.
        chi2: The squared distance of `power` from zero, under that covariance.
        dof: The number of independent differences.
    """

    name: str
    k: np.ndarray
    power: np.ndarray
    covariance: np.ndarray
    chi2: float
    dof: int

    @property
    def error(self) -> np.ndarray:
        """The standard deviation of each difference, in the shape of `power`."""
        return np.sqrt(self.covariance.diagonal()).reshape(self.power.shape)

    @property
    def pte(self) -> float:
        """The chance of exceeding `chi2` if the true difference is zero. It is then uniform from 0 to 1."""
        return float(scipy.special.chdtrc(self.dof, self.chi2))

    def columns(self) -> dict[str, np.ndarray]:
        """The table that is printed.

        Returns:
            The arrays `k`, `power` and `error`; for splits, a `power` and an `error` with the number of each.
        """
        rows = [np.atleast_2d(values) for values in (self.power, self.error)]
        columns = {"k": self.k}
        for number, (power, error) in enumerate(zip(*rows, strict=True)):
            suffix = f"_{number}" * (self.power.ndim > 1)
            columns |= {f"power{suffix}": power, f"error{suffix}": error}
        return columns

    def caption(self) -> str:
        """The line above that table, which gives the outcome."""
        return f"Null test of {self.name}: chi2 = {self.chi2:.4g} for {self.dof} dof (PTE = {self.pte:.2g})"


@dataclasses.dataclass(frozen=True, repr=False)
class NullTests(Table):
    """Several, with a row for each."""

    tests: Sequence[NullTest]

    def columns(self) -> dict[str, np.ndarray]:
        titles = {"null test": "name", "chi2": "chi2", "dof": "dof", "PTE": "pte"}
        return {title: np.array([getattr(own, name) for own in self.tests]) for title, name in titles.items()}

    def caption(self) -> str:
        limit = failing_chance(len(self.tests))
        failed = sum(own.pte < limit for own in self.tests)
        remark = " A foreground fails a test between bands, too." * any(" - " in own.name for own in self.tests)
        return f"Null tests: {failed} of {len(self.tests)} fail, with a PTE below {limit:.2g}.{remark}"


def failing_chance(tests: int) -> float:
    """One of so many sound tests falls below it once in a hundred analyses."""
    return 0.01 / tests


def _name(key: Key) -> str:
    return key if isinstance(key, str) else " x ".join(key)


def _tested(name: str, k: np.ndarray, power: np.ndarray, covariance: np.ndarray, dof: int) -> NullTest:
    """The first `dof` values are independent."""
    with float64():
        whitening, _ = whitening_of(covariance[:dof, :dof], dof)
    return NullTest(name, k, power, covariance, float(np.sum((whitening @ power.ravel()[:dof]) ** 2)), dof)


def _owners(labels: Labels, index: int) -> list[int]:
    return [labels.owners[label] for label in labels.key_pairs[index]]


def _of_spectra(record: Bandpowers, first: int, second: int, k: np.ndarray, bins: np.ndarray) -> NullTest:
    labels = record.labels
    names = [_name(labels.keys[index]) for index in (first, second)]
    if first == second:
        raise ValueError(f"both spectra are {names[0]}; name two, or one alone to test its splits.")
    units, beams = (
        [sorted(str(of_maps[owner]) for owner in _owners(labels, index)) for index in (first, second)]
        for of_maps in (record.units, record.beams)
    )
    if units[0] != units[1] and all(itertools.chain(*units)):
        raise ValueError(f"{names[0]} and {names[1]} have different units; convert the maps to one, and measure again.")
    if beams[0] != beams[1]:
        remedy = option("Field(beam=)", "--beam")
        raise ValueError(f"{names[0]} and {names[1]} still hold different beams; divide those out with {remedy}.")
    size = record.power.shape[1]
    rows = np.eye(record.power.size)[first * size + bins] - np.eye(record.power.size)[second * size + bins]
    covariance = rows @ record.covariance @ rows.T
    return _tested(" - ".join(names), k, rows @ record.power.ravel(), covariance, len(bins))


def _of_splits(record: Bandpowers, index: int, k: np.ndarray, bins: np.ndarray) -> NullTest:
    labels = record.labels
    name = _name(labels.keys[index])
    owner, other = _owners(labels, index)
    splits = record.splits[owner] if owner == other and record.splits else None
    if splits is None:
        raise ValueError(
            f"{name} is not the spectrum of one field with three splits or more, so it has no cross-spectra of splits "
            "to compare; name a second spectrum."
        )
    count, _, size = splits.deviations.shape
    place = labels.of_map(owner, range(len(labels.pairs))).index(index)
    rows = (np.arange(count)[:, None] * splits.deviations[0].size + place * size + bins).ravel()
    covariance = splits.covariance(record.sky_times_noise(owner))[np.ix_(rows, rows)]
    power = np.asarray(splits.deviations)[:, place, bins]
    return _tested(f"the splits of {name}", k, power, covariance, (count - 1) * len(bins))


def null_test(
    result: BaseResult,
    first: Key | None = None,
    second: Key | None = None,
    *,
    k_range: tuple[float, float] | None = None,
) -> NullTest:
    """Whether two spectra agree, or the splits of one.

    With d the difference and C its covariance, chi2 = d' C^-1 d. Maps of one sky share its sample variance, so their
    difference shows far smaller faults than the errors of either would suggest.

    Args:
        result: What `estimate_joint` returned, or `estimate`.
        first: A spectrum, such as `("a", "a")` or `"EE"`. A result that has only one needs none.
        second: The spectrum to subtract. Without it, the splits of the first are tested against each other, which
            takes three or more. They may differ in depth.
        k_range: Use only the bins whose `k` lies between these two wavenumbers.

    Returns:
        The difference with its covariance, its chi-square, and the chance of exceeding that.

    Raises:
        ValueError: If a spectrum is not known, the two differ in their units or beams, or there are too few splits.
        TypeError: If `result` is not a result.

    Example:
        >>> sky, *noise = np.random.default_rng(0).normal(size=(3, 32, 32))
        >>> maps = {"a": sky + 0.1 * noise[0], "b": 1.1 * sky + 0.1 * noise[1]}
        >>> result = js.estimate_joint(maps, 1.0, dict.fromkeys(maps, js.Field(noise=0.01)), [0.5, 3.0])
        >>> js.null_test(result, ("a", "a"), ("b", "b")).pte < 1e-6
        True
    """
    if not isinstance(result, BaseResult):
        raise TypeError(f"null_test takes what estimate_joint or estimate returns, not {type(result).__name__}.")
    return _null_test(record_of(result), first, second, k_range)


def _null_test(
    record: Bandpowers, first: Key | None, second: Key | None, k_range: tuple[float, float] | None = None
) -> NullTest:
    labels = record.labels
    if k_range is not None:
        k_range = cast(tuple[float, float], wavenumbers_per(record.spacing_unit, k_range, "k_range"))
    k = np.repeat(record.k, record.power.shape[1] // len(record.k))
    if not len(bins := np.flatnonzero(in_range(k, k_range))):
        raise ValueError(f"no bin lies in k_range={k_range}; the bins' means are {record.k}.")
    index = 0 if first is None and len(labels.keys) == 1 else labels.index_of(first, "null_test")
    if second is None:
        return _of_splits(record, index, k[bins], bins)
    return _of_spectra(record, index, labels.index_of(second, "null_test"), k[bins], bins)


def usual_null_tests(result: BaseResult) -> list[NullTest]:
    """Those of each field's splits; and between each field with splits and the next that is like it."""
    record = record_of(result)
    labels = record.labels
    own = [labels.of_map(number, labels.keys) for number in range(len(labels.maps))]
    tests = [
        _null_test(record, key, None)
        for keys, splits in zip(own, record.splits, strict=False)
        if splits
        for key in keys
    ]
    if isinstance(labels, FieldSet):
        bands = [number for number, name in enumerate(labels.names) if "splits" in record.settings["fields"][name]]
        for a, b in itertools.pairwise(bands):
            if all(of_maps[a] == of_maps[b] for of_maps in (labels.maps, record.units, record.beams)):
                tests += [_null_test(record, *keys) for keys in zip(own[a], own[b], strict=True)]
    return tests
