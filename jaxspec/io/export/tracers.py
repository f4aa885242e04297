"""The fields of a galaxy survey, as SACC names them."""

import dataclasses
from collections.abc import Mapping
from typing import Literal

import numpy as np

from jaxspec.fields.field_sets import FieldSet
from jaxspec.fields.spectrum import is_sorted
from jaxspec.runtime.arrays import check_choice, concrete
from jaxspec.runtime.types import ArrayLike

KINDS = ("convergence", "shear", "counts")  # in the order in which the name of a data type has them
_QUANTITIES = {"convergence": "cmb_convergence", "shear": "galaxy_shear", "counts": "galaxy_density"}


@dataclasses.dataclass(frozen=True, eq=False)
class Tracer:
    """What a field of a joint analysis traces. Give these to `write_table`, for a SACC file that firecrown reads.

    Args:
        kind: `"counts"` for the overdensity of galaxies, `"shear"` for their lensing, or `"convergence"` for the CMB's.
        z: For galaxies, increasing redshifts.
        nz: Their number at each of those, in any normalisation.

    Raises:
        ValueError: If galaxies lack `z` and `nz`, the convergence has them, or they are no distribution.
    """

    kind: Literal["counts", "shear", "convergence"]
    z: ArrayLike | None = dataclasses.field(default=None, repr=False)
    nz: ArrayLike | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_choice(self.kind, "the kind of a tracer", KINDS)
        if self.kind == "convergence":
            if self.z is not None or self.nz is not None:
                raise ValueError("the convergence of the CMB has no n(z); leave that out.")
            return
        if self.z is None or self.nz is None:
            raise ValueError(f"a tracer of {self.kind} needs the redshifts of its galaxies; give their z and n(z).")
        z, nz = (np.array(concrete(own, "n(z)"), float) for own in (self.z, self.nz))
        if z.ndim != 1 or z.shape != nz.shape or len(z) < 2 or not is_sorted(z) or not 0 < nz.sum() < np.inf:
            raise ValueError("z must be increasing redshifts, and n(z) a finite number at each, with a positive sum.")
        object.__setattr__(self, "z", z)
        object.__setattr__(self, "nz", nz)

    @property
    def quantity(self) -> str:
        """Its name in SACC."""
        return _QUANTITIES[self.kind]


def check_tracers(labels: FieldSet, tracers: Mapping[str, Tracer]) -> None:
    components = dict(zip(labels.names, labels.maps, strict=True))
    for name, tracer in tracers.items():
        if name not in components or not isinstance(tracer, Tracer):
            raise ValueError(
                f"the tracers must be js.Tracer, under some of the names {list(components)}; not {name!r}."
            )
        if components[name] != (needed := "QU" if tracer.kind == "shear" else "T"):
            raise ValueError(
                f"{name!r} has the components {components[name]}, but a tracer of {tracer.kind} has {needed}."
            )


def data_type(first: Tracer, second: Tracer, letters: str) -> str:
    """That of a spectrum such as ET, between tracers in the order of `KINDS`."""
    subjects, (head, *rest) = (
        list(dict.fromkeys(words)) for words in zip(first.quantity.split("_"), second.quantity.split("_"), strict=True)
    )
    names = subjects[0] + "".join(map(str.title, subjects[1:])), head + "".join(map(str.title, rest))
    return "_".join([*names, "cl", letters.replace("T", "").lower()]).removesuffix("_")
