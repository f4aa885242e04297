"""The modes of a call's own maps. The cross pilots, the bandpowers and the excess share them."""

from typing import cast

import numpy as np

from jaxspec.estimators.core.measuring import mixture_of
from jaxspec.estimators.core.method import Channel
from jaxspec.estimators.pseudo.method import Pseudo, aperture_of
from jaxspec.geometry.base import Geometry
from jaxspec.geometry.flat.plane import Plane
from jaxspec.runtime.execution.portable import on_host, portable
from jaxspec.runtime.memo import remembered
from jaxspec.runtime.types import Array


@remembered
def windowed_modes(channel: Channel, splits: np.ndarray, term: int) -> np.ndarray:
    """What a single window gives for one `mixture_of` a field's maps [split, component, ...]."""
    filtered = cast(Pseudo, channel).filter.of_blanked(np.asarray(mixture_of(splits, term)))
    return np.asarray(aperture_of(channel).transform(filtered))


@portable("is_filtered")
def _weighted(channel: Channel, maps: Array, is_filtered: bool) -> Array:
    return channel.weighted(maps if is_filtered else channel.prefilter(maps))


def observed_modes(geometry: Geometry, channel: Channel, splits: np.ndarray, term: int = 0) -> np.ndarray:
    """Those of T, E and B in one `mixture_of` a field's maps, as its channel weights them."""
    if channel.is_single_window:
        return np.asarray(geometry.labelled(windowed_modes(on_host(channel), splits, term)))
    return np.asarray(cast(Plane, geometry).analyse(np.asarray(_weighted(channel, mixture_of(splits, term), False))))


def simulated_modes(geometry: Geometry, channel: Channel, maps: Array) -> np.ndarray:
    """The same for maps that have passed the prefilter."""
    if channel.is_single_window:
        return np.asarray(geometry.labelled(aperture_of(on_host(channel)).transform(maps)))
    return np.asarray(cast(Plane, geometry).analyse(np.asarray(_weighted(channel, maps, True))))
