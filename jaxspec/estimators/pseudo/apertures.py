"""From a mask, which may be traced, to the steps that take a map to its tapered modes."""

from typing import cast

import numpy as np
from equinox import field

from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.pseudo.method import Pseudo
from jaxspec.filters.prewhiteners import Prewhitener, checked_kernel
from jaxspec.filters.tapers import Tapers, separable_factors
from jaxspec.geometry.flat.aperture import Aperture
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.flat.masks import shrink
from jaxspec.geometry.flat.stencils import Convolution
from jaxspec.geometry.windows import Filter, Prefilter
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.pytree import Constant, Pytree
from jaxspec.runtime.types import Array, Scalar


class ApertureMaker(Pytree):
    """Everything about the prewhitener, the tapers and the templates that does not depend on the mask."""

    tapers: Tapers
    stencil: Filter | None
    axes: tuple[Array, ...] | None  # the tapers' factors, as in `Aperture`
    leakage: Array  # 1 - lambda of each taper
    templates: Array | None  # prewhitened
    footprint: Constant = field(static=True)  # the pixels that the kernel reads
    grid: Grid = field(static=True)
    periodic: bool = field(static=True)
    remove_mean: bool = field(static=True)

    @classmethod
    def of(
        cls, settings: Settings, tapers: Tapers, prewhitener: Prewhitener | None, templates: Array | None
    ) -> "ApertureMaker":
        grid = cast(Grid, settings.grid)
        periodic = settings.periodic
        stencil = None
        footprint = np.ones((1,) * grid.ndim, bool)
        if prewhitener is not None:
            stencil = Convolution(checked_kernel(prewhitener, grid), periodic)
            footprint = prewhitener.footprint(stencil.kernel.shape)
            templates = None if templates is None else stencil(templates)
        margins = tuple(0 if periodic else size // 2 for size in footprint.shape)
        axes, leakage = separable_factors(tapers, grid.shape, margins)
        return cls(tapers, stencil, axes, leakage, templates, Constant(footprint), grid, periodic, settings.remove_mean)

    def __call__(self, mask: Array) -> Pseudo:
        xp = namespace(mask)
        valid = mask > 0
        usable = shrink(valid, self.footprint.value, self.periodic)
        if not is_traced(usable) and not usable.any():
            raise ValueError(
                "the mask is empty after shrinking it by the prewhitener's support of "
                f"{max(self.footprint.value.shape) // 2} pixels; use a smaller radius or support, or no prewhitener."
            )
        envelope = self.tapers.envelope(self.grid, usable, self.periodic)
        if np.shape(envelope) not in ((), mask.shape):
            raise ValueError(f"the tapers' envelope has shape {np.shape(envelope)}, but the grid has {mask.shape}.")
        anchor = xp.asarray(xp.argmax(usable), np.int32) if self.remove_mean else None
        aperture = _aperture(xp.where(usable, mask, 0), envelope, self.axes, self.templates, self.remove_mean)
        return Pseudo(Prefilter(valid, self.stencil, anchor), aperture)


@portable("remove_mean")
def _aperture(
    weights: Array, envelope: Scalar, axes: tuple[Array, ...] | None, templates: Array | None, remove_mean: bool
) -> Aperture:
    return Aperture.of(weights * envelope, axes, remove_mean, templates)
