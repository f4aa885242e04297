"""What a user says of each map in a joint analysis."""

import dataclasses
from collections.abc import Mapping
from typing import Literal

import numpy as np

from jaxspec.estimators.core.options import OnModes, Purify, SharedOptions
from jaxspec.estimators.core.settings import ANY_SPLITS
from jaxspec.estimators.observation.noise import Noise
from jaxspec.fields.field_sets import FieldSet
from jaxspec.fields.spectrum import SpectrumLike
from jaxspec.intake.conventions import Convention
from jaxspec.runtime.arrays import check_choice, whole_number
from jaxspec.runtime.pytree import brief
from jaxspec.runtime.types import ArrayLike


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Field:
    """How one map of a joint analysis was observed. Its noise is independent of that of the others.

    Args:
        mask: 0 for unusable pixels; other values are weights.
        components: `"T"` for a scalar map. `"QU"` or `"TQU"` if an axis before the map's runs over Stokes parameters.
        splits: Whether the map's first axis runs over maps of one sky with independent noise, or their number. Its own
            spectra then come from crossing those, and `estimate_joint` takes the noise from their differences.
        convention: That of Q and U, as for `estimate`. A `JointEstimator` takes each map in the one that it declares.
        beam: The beam's amplitude as a function of |k|. It is divided out.
        noise: A pixel variance or a spectrum, as for `Estimator`. Its bias is subtracted from this map's own spectra.
            With splits it is that of one, and serves only for the weights and the errors.
        transfer: A filter's factor on the signal's power. A cross-spectrum has the geometric mean of two.
        cut: The Fourier modes to leave out, such as `Stripes(kx=90)`, as for `Estimator`.
        templates: Maps `(count, *grid.shape)` to be projected out of this map.
        pixel_window: Whether to divide out the averaging over each pixel.
        purify: On the sphere, whether B modes are made pure, as for `PolarizedEstimator`.

    Raises:
        ValueError: If `components` is none of those, or there are fewer than two splits.
    """

    mask: ArrayLike | None = None
    components: Literal["T", "QU", "TQU"] = "T"
    splits: bool | int = False
    convention: Convention | None = None
    beam: SpectrumLike | None = None
    noise: Noise | None = None
    transfer: OnModes | None = None
    cut: OnModes | None = None
    templates: ArrayLike | None = None
    pixel_window: bool = False
    purify: Purify = "auto"

    def __post_init__(self) -> None:
        check_choice(self.components, "components", ("T", "QU", "TQU"))
        splits_of(self)

    def __repr__(self) -> str:
        given = [entry.name for entry in dataclasses.fields(self) if getattr(self, entry.name) is not entry.default]
        return f"Field({', '.join(f'{name}={brief(getattr(self, name))}' for name in given)})"


def options_of(field: Field) -> SharedOptions:
    return SharedOptions(
        beam=field.beam,
        noise=field.noise,
        transfer=field.transfer,
        cut=field.cut,
        templates=field.templates,
        pixel_window=field.pixel_window,
        purify=field.purify,
    )


def splits_of(field: Field) -> int:
    """As in `Settings`."""
    if isinstance(field.splits, bool | np.bool_):
        return ANY_SPLITS if field.splits else 1
    return whole_number(field.splits, "splits, unless it is True or False,", minimum=2)


def field_set_of(fields: Mapping[str, Field]) -> FieldSet:
    if not isinstance(fields, Mapping) or not all(isinstance(field, Field) for field in fields.values()):
        raise TypeError("fields must be a dict such as {'a': js.Field(mask=mask), 'p': js.Field(components='QU')}.")
    return FieldSet(tuple(fields), tuple(field.components for field in fields.values()))


def check_names(maps: object, fields: FieldSet) -> None:
    if not isinstance(maps, Mapping):
        raise TypeError(f"the maps must be a dict with the keys {list(fields.names)}, not {type(maps).__name__}.")
    if set(maps) != set(fields.names):
        raise ValueError(f"the maps are named {list(maps)}, but the fields {list(fields.names)}; give one for each.")
