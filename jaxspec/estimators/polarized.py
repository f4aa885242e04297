"""The estimator of temperature and polarisation spectra."""

from collections.abc import Iterator
from typing import Any, Literal, Unpack

import numpy as np
from jax.sharding import Mesh

from jaxspec.estimators.core.batches import Batch
from jaxspec.estimators.core.options import Changes, Options
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.estimator import Estimator, plan_arguments
from jaxspec.estimators.planned import with_plan
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.intake.sources import decoded
from jaxspec.runtime.arrays import as_float, check_choice, namespace
from jaxspec.runtime.frozen import Frozen
from jaxspec.runtime.types import Array, ArrayLike


class PolarizedEstimator(Estimator[dict[str, Array]]):
    """TT, TE, TB, EE, EB and BB from maps `(..., 3, ny, nx)` of T, Q and U.

    E = Q cos 2 phi - U sin 2 phi and B = Q sin 2 phi + U cos 2 phi, with phi = atan2(ky, kx) in array axes.
    On the sphere, Q and U are HEALPix's, and the maps end in the grid's shape.
    The methods are those of `Estimator`. Spectra and bandpowers are dicts, in which an absent spectrum is
    zero, and the covariance runs over `names` and then over bins. Cross-spectra are symmetrised.

    Args:
        grid: A grid with two axes.
        edges: Bin edges.
        components: `"TQU"`, or `"QU"` for maps `(..., 2, ny, nx)`, which give EE, EB and BB.
        **options: As for `Estimator`. `fiducial` is a dict of spectra. `noise` is one value for every component,
            or a dict of pixel variances under `"T"`, `"Q"` and `"U"`, or of spectra under `"TT"`, `"EE"` and `"BB"`.
            `templates` may have an axis of components too. Each plane of a template is projected out of every
            component. On the sphere it is projected out of T, and out of Q and U together.
            `purify` is for the sphere. It makes the B modes pure (Smith 2006, Phys. Rev. D 74, 083002), so that no E
            leaks into them: `True`, `False`, or the width of their apodisation in radians. `"auto"`, the default,
            takes whichever gives the smaller errors for the fiducial.

    Raises:
        ValueError: As for `Estimator`, or if the grid does not have two axes.

    Example:
        >>> estimator = js.PolarizedEstimator(js.Grid((32, 32), 1.0), [0.5, 3.0], components="QU", tapers=js.Boxcar())
        >>> list(estimator(np.random.default_rng(0).normal(size=(2, 32, 32))))
        ['EE', 'EB', 'BB']
    """

    def __init__(
        self, grid: AnyGrid, edges: ArrayLike, *, components: Literal["TQU", "QU"] = "TQU", **options: Unpack[Options]
    ) -> None:
        check_choice(components, "components", ("TQU", "QU"))
        self._frozen = Frozen(plan_arguments(Changes(grid=grid, edges=edges, components=components, **options)))

    @property
    def names(self) -> list[str]:
        """The names of the spectra, such as `"EE"`, in the order of the covariance."""
        return self._plan.settings.stokes.keys

    def __call__(self, maps: Batch, *, masks: ArrayLike | None = None, mesh: Mesh | None = None) -> dict[str, Array]:
        """The bandpowers of one set of Stokes maps or of a batch.

        Args:
            maps: An array `(..., components, ny, nx)`. An estimator of T, Q and U also takes Q and U alone.
            masks: A mask `(..., ny, nx)` for each set, as for `Estimator`.
            mesh: Devices over which to spread the batch.

        Returns:
            Bandpowers `(..., bins)` under the name of each spectrum that the maps determine.

        Raises:
            ValueError: If a shape is wrong, or an unmasked pixel is not finite.
        """
        axis = -1 - self.grid.ndim
        if isinstance(maps, Iterator) or len(self.names) == 3 or np.shape(maps)[axis:] != (2, *self.grid.shape):
            return super().__call__(maps, masks=masks, mesh=mesh)
        maps = as_float(decoded(maps, "QU", self.grid), "the map")
        xp = namespace(maps)
        spectra = super().__call__(
            xp.concatenate([xp.zeros_like(maps.take(np.array([0]), axis)), maps], axis), masks=masks, mesh=mesh
        )
        return {name: values for name, values in spectra.items() if "T" not in name}


def estimator_for(plan: Plan) -> Estimator[Any]:
    return with_plan(PolarizedEstimator, plan) if plan.settings.stokes.axis else with_plan(Estimator, plan)
