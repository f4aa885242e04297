"""What the likelihood of bandpowers needs to know of an estimator, whether that has one map or several."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.core.windows import shells
from jaxspec.estimators.estimator import Estimator, plan_of
from jaxspec.fields.bins import sum_by_index
from jaxspec.fields.field_sets import FieldSet, JointSpectra, Pair
from jaxspec.fields.grid import Grid
from jaxspec.fields.lattice import Lattice, Sampled
from jaxspec.fields.spectrum import Spectra, SpectrumLike
from jaxspec.fields.stokes import Stokes
from jaxspec.inference.joint.estimator import JointEstimator, joint_plan_of, sparse_windows
from jaxspec.runtime.arrays import as_float
from jaxspec.runtime.execution.precision import float64
from jaxspec.runtime.types import Array, ArrayLike


class Measurement(NamedTuple):
    kind: Stokes | FieldSet  # what the spectra are
    k: np.ndarray
    windows: Array  # [spectrum, bin, source, k]
    sources: np.ndarray  # [spectrum, source]: the positions of the spectra that mix into each
    data: Array  # in one row, like the next
    noise: Array
    gain: Array  # [spectrum, k]: the factor from the model to the maps' power
    noise_spectra: Array  # [spectrum, k], in the maps
    centres: np.ndarray  # the mean |k| of each bin, or of each of its sectors
    origin: bool  # whether k = 0 counts


def names_of(kind: Stokes | FieldSet) -> list[str] | list[Pair]:
    return kind.names if isinstance(kind, Stokes) else kind.keys


def entries_of(kind: Stokes | FieldSet, model: Spectra | JointSpectra) -> list[SpectrumLike | None]:
    """A model's spectra in the order of the bandpowers, with None for those that it leaves out."""
    if isinstance(kind, FieldSet):
        return kind.listed(cast(JointSpectra, model), "the model")
    entries = kind.as_dict(cast(Spectra, model), "the spectra")
    return [entries.get(name) for name in kind.names]


def positions_of(kind: Stokes | FieldSet, spectra: Sequence[str] | Sequence[Pair] | None) -> list[int]:
    """Those of the chosen spectra, in the estimator's order."""
    if spectra is None:
        return list(range(len(kind.pairs)))
    if isinstance(spectra, str) or not len(spectra):
        raise ValueError(f"spectra must be a list with at least one entry, such as {names_of(kind)[:1]}.")
    if isinstance(kind, FieldSet):
        pairs = [tuple(pair) if isinstance(pair, list) else pair for pair in spectra]
        return sorted({kind.position_of(pair, "spectra") for pair in pairs})
    if unknown := [name for name in spectra if name not in kind.names]:
        raise ValueError(f"{unknown[0]!r} is not among the estimator's spectra, which are {kind.names}.")
    return [position for position, name in enumerate(kind.names) if name in spectra]


def _over_directions(planes: Array, grid: Grid, lattice: Lattice, k: np.ndarray) -> Array:
    """The means of values [..., *fine modes] around the circles of these wavenumbers."""
    radii, shell = shells(grid, lattice)
    means = sum_by_index(planes, shell, len(radii)) / np.bincount(shell.ravel())
    return jax.vmap(lambda row: jnp.interp(k, radii, row))(means)


def of_one_map(
    estimator: Estimator[Any], bandpowers: ArrayLike | Mapping[str, ArrayLike], k: ArrayLike | None
) -> Measurement:
    plan = plan_of(estimator)
    instrument = plan.instrument
    count = len(plan.stokes.names)
    with float64(estimator, bandpowers):
        nodes, windows = estimator.windows(k)
        planes = jnp.concatenate([instrument.gain().unfolded(instrument.lattice).fine[None], instrument.observed(None)])
        means = _over_directions(planes, plan.settings.grid, instrument.lattice, nodes)
        return Measurement(
            kind=plan.stokes,
            k=nodes,
            windows=jnp.reshape(windows, (count, -1, count, len(nodes))),
            sources=np.tile(np.arange(count), (count, 1)),
            data=plan.as_row(bandpowers, "the bandpowers"),
            noise=jnp.ravel(plan.noise_bias),
            gain=means[:1],
            noise_spectra=means[1:],
            centres=np.repeat(plan.k, plan.settings.sectors),
            origin=not plan.settings.remove_mean,
        )


def of_several_maps(
    estimator: JointEstimator, bandpowers: Mapping[Pair, ArrayLike], k: ArrayLike | None
) -> Measurement:
    plan = joint_plan_of(estimator)
    fields = plan.fields
    (nodes, windows), sources = sparse_windows(estimator, k)
    rows = fields.listed(bandpowers, "the bandpowers")
    if any(np.shape(cast(ArrayLike, row)) != estimator.k.shape for row in rows):
        raise ValueError(f"the bandpowers must hold an array of shape {estimator.k.shape} for each of {fields.keys}.")

    def radial(spectrum: Sampled) -> Array:
        return _over_directions(spectrum.unfolded(plan.lattice).fine[None], estimator.grid, plan.lattice, nodes)[0]

    with float64(bandpowers):
        gains = fields.gathered(
            [radial(gain)] * len(block.pairs) for block, gain in zip(fields.blocks, plan.gains(), strict=True)
        )
        noise = plan.observed([Sampled.constant(0.0)] * len(fields.pairs))
        return Measurement(
            kind=fields,
            k=nodes,
            windows=windows,
            sources=sources,
            data=jnp.concatenate([as_float(row, "the bandpowers") for row in rows]),
            noise=plan.noise_bias().ravel(),
            gain=jnp.stack(gains),
            noise_spectra=jnp.stack([radial(entry) if np.any(entry.fine) else 0 * nodes for entry in noise]),
            centres=estimator.k,
            origin=not plan.settings.remove_mean,
        )
