"""A batch in which each map has its own mask. One compiled loop plans for each mask, and measures its map."""

import dataclasses
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxspec.estimators.core.batches import map_shape
from jaxspec.estimators.core.decoupling import MAX_AMPLIFICATION, decoupled
from jaxspec.estimators.core.measuring import bandpowers
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.multitaper.adaptive import report_weights
from jaxspec.estimators.pseudo.planning import Blueprint, PseudoField
from jaxspec.fields.masks import check_finite, check_mask, check_shape
from jaxspec.geometry.kinds import flat
from jaxspec.intake.sources import decoded
from jaxspec.runtime.arrays import as_float, as_lazy_float
from jaxspec.runtime.execution.batching import map_batch
from jaxspec.runtime.execution.precision import float64, is_traced
from jaxspec.runtime.types import Array, ArrayLike


def _measure(shared: tuple[Blueprint, Plan], maps: Array, own_mask: Array) -> tuple[Array, Array]:
    """The bandpowers of one map, or NaN if its mask cannot be used; and whether adaptive weights converged."""
    blueprint, plan = shared
    mask = plan.settings.mask * jnp.where(jnp.isnan(own_mask), 0, own_mask)
    field, by_block = blueprint.under(mask, tuple(plan.labels.blocks))
    blocks = tuple(
        decoupled(block, coupled, field, field, plan.binning, plan.settings.parity_mixing)
        for block, coupled in zip(plan.labels.blocks, by_block, strict=True)
    )
    power, converged = bandpowers(dataclasses.replace(plan, fields=(field,), blocks=blocks).meter, maps)
    amplification = jnp.concatenate([planned.amplification for planned in blocks])
    is_usable = jnp.all(amplification < MAX_AMPLIFICATION) & jnp.all(mask >= 0)
    return jnp.where(is_usable, power, jnp.nan), converged


def _explain_failure(power: Array, maps: Array, masks: Array, common_mask: np.ndarray) -> None:
    failed = ~np.isfinite(power).all((-2, -1))
    if not failed.any():
        return
    position = tuple(np.argwhere(failed)[0].tolist())
    mask = check_mask(masks[position], common_mask.shape, f"mask {position}")
    check_finite(as_float(maps[position]), mask * common_mask > 0, f"map {position}")
    raise ValueError(
        f"mask {position} leaves too few pixels to decouple these bins, once it has shrunk by the prewhitener's "
        "support; use wider bins or a smaller support, or leave that map out."
    )


def measure_under_own_masks(plan: Plan, maps: ArrayLike, masks: ArrayLike, mesh: Mesh | None) -> Array:
    """Bandpowers [..., spectrum, bin] in float64. Each of the `masks` multiplies the plan's own."""
    settings = plan.settings
    if not settings.uses_tapers:
        raise ValueError(
            'masks= needs the pseudo method; use estimator.replace(method="pseudo"), or call '
            "estimator.replace(mask=mask) for each map."
        )
    flat(settings.grid, "masks=", "call estimator.replace(mask=mask) for each map")
    item = map_shape(settings)
    maps = as_lazy_float(decoded(maps, settings.components), "the map")
    masks = as_lazy_float(decoded(masks), "masks")
    check_shape(maps.shape, item, "the map")
    wanted = (*maps.shape[: -len(item)], *settings.grid.shape)
    if masks.shape != wanted:
        raise ValueError(f"masks has shape {masks.shape}, but these maps need {wanted}: one mask for each.")
    with float64(plan, maps, masks, needed_by="Planning for each map's own mask") as deliver:
        shared = Blueprint.of_planned(settings, cast(PseudoField, plan.fields[0]), plan.binning), plan
        power, converged = map_batch(_measure, shared, maps, masks, item_ndim=len(item), mesh=mesh, dtype=np.float64)
        if not is_traced(power):
            _explain_failure(power, maps, masks, settings.mask)
        if settings.weighting == "adaptive":
            report_weights(converged, 'use weighting="fiducial"')
        return deliver(power)
