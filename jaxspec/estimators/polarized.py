"""The estimator of temperature and polarisation spectra."""

from collections.abc import Iterator
from typing import Any, Literal, Unpack

import numpy as np
from jax.sharding import Mesh

from jaxspec.estimators.application import Maps
from jaxspec.estimators.estimator import Estimator, with_plan
from jaxspec.estimators.plan import Plan
from jaxspec.estimators.planning import plan_arguments
from jaxspec.estimators.settings import Options
from jaxspec.fields.grid import Grid
from jaxspec.runtime.arrays import as_float, check_choice, namespace
from jaxspec.runtime.frozen import Frozen
from jaxspec.runtime.types import Array, ArrayLike


class PolarizedEstimator(Estimator[dict[str, Array]]):
    """TT, TE, TB, EE, EB and BB from maps `(..., 3, ny, nx)` of T, Q and U.

    E = Q cos 2 phi - U sin 2 phi and B = Q sin 2 phi + U cos 2 phi, with phi = atan2(ky, kx) in array axes.
    The methods are those of `Estimator`. Spectra and bandpowers are dicts, in which an absent spectrum is
    zero, and the covariance runs over `names` and then over bins. Cross-spectra are symmetrised.

    Args:
        grid: A grid with two axes.
        edges: Bin edges.
        components: `"TQU"`, or `"QU"` for maps `(..., 2, ny, nx)`, which give EE, EB and BB.
        **options: As for `Estimator`. `fiducial` is a dict of spectra. `noise` is one value for every component,
            or a dict of pixel variances under `"T"`, `"Q"` and `"U"`, or of spectra under `"TT"`, `"EE"` and `"BB"`.
            `templates` may have an axis of components too; each of their planes leaves every component.
    """

    def __init__(
        self, grid: Grid, edges: ArrayLike, *, components: Literal["TQU", "QU"] = "TQU", **options: Unpack[Options]
    ) -> None:
        check_choice(components, "components", ("TQU", "QU"))
        self._frozen = Frozen(plan_arguments(grid, edges, components, options))

    @property
    def names(self) -> list[str]:
        """The spectra, in the order of the covariance."""
        return self._plan.stokes.names

    def __call__(self, maps: Maps, *, masks: ArrayLike | None = None, mesh: Mesh | None = None) -> dict[str, Array]:
        """A dict of bandpowers. Q and U without T give the three spectra that they determine."""
        if isinstance(maps, Iterator) or len(self.names) == 3 or np.shape(maps)[-3:] != (2, *self.grid.shape):
            return super().__call__(maps, masks=masks, mesh=mesh)
        maps = as_float(maps, "the map")
        xp = namespace(maps)
        spectra = super().__call__(
            xp.concatenate([xp.zeros_like(maps[..., :1, :, :]), maps], -3), masks=masks, mesh=mesh
        )
        return {name: values for name, values in spectra.items() if "T" not in name}


def estimator_for(plan: Plan) -> Estimator[Any]:
    return with_plan(PolarizedEstimator, plan) if plan.stokes.axis else with_plan(Estimator, plan)
