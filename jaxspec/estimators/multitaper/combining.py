"""From the spectra under several tapers to one spectrum. Maps, series and adaptive estimators all combine so."""

import jax.numpy as jnp
import numpy as np
from equinox import field

from jaxspec.estimators.multitaper.adaptive import adaptive_weights, degrees_of_freedom, fixed_point
from jaxspec.runtime.arrays import check_choice, parameter, whole_number
from jaxspec.runtime.pytree import Pytree
from jaxspec.runtime.types import Array, Scalar


class Combiner(Pytree):
    """Weights the tapers by their eigenvalues or, if `adaptive`, by Thomson's iteration."""

    leakage: Array  # [taper]: 1 - lambda
    tol: Scalar
    max_iter: Scalar
    adaptive: bool = field(static=True)

    @classmethod
    def of(cls, leakage: Array, weighting: str, tol: float, max_iter: int) -> "Combiner":
        """From a user's arguments, which are checked."""
        check_choice(weighting, "weighting", ("adaptive", "eigenvalue"))
        tolerance = np.array(parameter(tol, "tol", allow_zero=True))
        most_steps = np.array(whole_number(max_iter, "max_iter"), np.int32)
        return cls(leakage, tolerance, most_steps, adaptive=weighting == "adaptive")

    def __call__(self, spectra: Array) -> tuple[Array, Array, Array]:
        """The power, whether it converged, and the steps taken. `spectra` [taper, mode] are over the variance."""
        if self.adaptive:
            return fixed_point(spectra, self.leakage, self.tol, self.max_iter)
        return jnp.matmul(self._eigenvalue_weights(), spectra, precision="highest"), jnp.array(True), jnp.int32(0)

    def _eigenvalue_weights(self) -> Array:
        return (1 - self.leakage) / jnp.sum(1 - self.leakage)

    def weights(self, power: Array) -> Array:
        """[taper, mode or 1]: the weights that give this power. They sum to 1 over the tapers."""
        if not self.adaptive:
            return self._eigenvalue_weights()[:, None]
        table = adaptive_weights(power, self.leakage[:, None])
        return table / table.sum(0)

    def dof(self, power: Array) -> Array:
        """The degrees of freedom of each complex mode."""
        if self.adaptive:
            return degrees_of_freedom(power, self.leakage)
        return jnp.full_like(power, 2 / jnp.sum(self._eigenvalue_weights() ** 2))
