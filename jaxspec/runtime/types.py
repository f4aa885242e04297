"""Names for what functions take and return."""

from typing import TypeAlias

import jax
import numpy as np
import numpy.typing

# Concrete float64 results are NumPy arrays while JAX is in float32 mode, so most arrays may be of either kind.
Array: TypeAlias = jax.Array | np.ndarray
# One number, which may be traced. An astropy quantity is an array.
Scalar: TypeAlias = float | Array
# Whatever becomes an array: also lists, masked arrays and astropy quantities.
ArrayLike: TypeAlias = numpy.typing.ArrayLike | jax.Array
