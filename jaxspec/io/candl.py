"""What an exported candl data set needs when it is opened. Users' data sets name this module, so it cannot move."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import cast

import jax.numpy as jnp
import numpy as np

from jaxspec.runtime.types import Array

MIXING_FILE = "mixing.npz"


class Mixing:
    """A transformation for candl's data model, which adds what each spectrum takes from the others, as B from E.

    candl bins each spectrum with its own windows alone. So each is changed by the least that, once binned, gives
    that share.
    """

    descriptor = "Mixing between spectra"
    operation_hint = "additive"

    def __init__(self, data_set_dict: Mapping[str, object], spec_types: Sequence[str]) -> None:
        """candl passes both arguments by their names. `spec_types` are the spectra that `data_selection` has left."""
        self.param_names: list[str] = []
        self.names = [next(iter(entry))[:2] for entry in cast(list[dict[str, int]], data_set_dict["spectra_info"])]
        self.selected = list(spec_types)
        rows = [self.names.index(name) for name in self.selected]
        with np.load(Path(str(data_set_dict["data_set_path"]), MIXING_FILE)) as arrays:
            self.between = jnp.asarray(arrays["between"][rows])
            self.unbinning = jnp.asarray(arrays["unbinning"][rows])
            self.fiducial = dict(zip(self.names, arrays.get("fiducial", ()), strict=False))

    def transform(self, spectra: Array, parameters: Mapping[str, Mapping[str, Array]]) -> Array:
        """A spectrum that was not selected still mixes in. It is the theory's if that has it, or else the fiducial."""
        selected = dict(zip(self.selected, spectra.reshape(len(self.selected), -1), strict=True))
        known = {**self.fiducial, **parameters["Dl"], **selected}
        shares = jnp.tensordot(self.between, jnp.stack([known[name] for name in self.names]), 2)
        return spectra + jnp.einsum("slb,sb->sl", self.unbinning, shares).ravel()
