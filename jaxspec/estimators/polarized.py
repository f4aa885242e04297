"""The estimator of temperature and polarisation spectra."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.estimator import Estimator, Mesh
from jaxspec.estimators.settings import Settings
from jaxspec.fields.grid import Grid
from jaxspec.fields.stokes import SCALAR, Stokes
from jaxspec.runtime.arrays import as_float, check_choice
from jaxspec.runtime.pytree import Array, assign


class PolarizedEstimator(Estimator):
    """TT, TE, TB, EE, EB and BB from maps `(..., 3, ny, nx)` of T, Q and U.

    E = Q cos 2 phi - U sin 2 phi and B = Q sin 2 phi + U cos 2 phi, with phi = atan2(ky, kx) in array axes.
    The methods are those of `Estimator`. Spectra and bandpowers are dicts, in which an absent spectrum is
    zero, and the covariance runs over `names` and then over bins. Cross-spectra are symmetrised.

    Args:
        grid: A grid with two axes.
        edges: Bin edges.
        components: `"TQU"`, or `"QU"` for maps `(..., 2, ny, nx)`, which give EE, EB and BB.
        **options: As for `Estimator`. `fiducial` is a dict of spectra. `noise` is a dict of pixel variances
            under `"T"`, `"Q"` and `"U"`, or of spectra under `"TT"`, `"EE"` and `"BB"`.
    """

    def __init__(self, grid: Grid, edges: Any, *, components: str = "TQU", **options: Any) -> None:
        check_choice(components, "components", ("TQU", "QU"))
        assign(self, _stokes=Stokes(components))
        super().__init__(grid, edges, **options)

    @property
    def names(self) -> list[str]:
        """The spectra, in the order of the covariance."""
        return self._stokes.names

    @property
    def _item(self) -> tuple[int, ...]:
        return (len(self._stokes.components), *self.grid.shape)

    def _unpack(self, values: Array) -> dict[str, Array]:
        return {name: self._by_sector(values[..., position, :]) for position, name in enumerate(self.names)}

    def __call__(self, maps: Any, *, mesh: Mesh | None = None) -> dict[str, Array]:
        """A dict of bandpowers. Q and U without T give the three spectra that they determine."""
        if isinstance(maps, Iterator) or len(self.names) == 3 or np.shape(maps)[-3:] != (2, *self.grid.shape):
            return super().__call__(maps, mesh=mesh)
        maps = as_float(maps, "the map")
        xp: Any = jnp if isinstance(maps, jax.Array) else np
        spectra = super().__call__(xp.concatenate([xp.zeros_like(maps[..., :1, :, :]), maps], -3), mesh=mesh)
        return {name: values for name, values in spectra.items() if "T" not in name}


def estimator_for(settings: Settings, stokes: Stokes) -> Estimator:
    return (Estimator if stokes == SCALAR else PolarizedEstimator)._of(settings, stokes)
