"""The choice of `geometry=`: the plane, wherever its bias is small beside the errors, and else the sphere."""

import warnings
from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from jaxspec.geometry.kinds import AnyGrid, FlatOnlyError
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.intake.curvature import Curvature
from jaxspec.results.base import AnyResult, BaseResult, record_of
from jaxspec.runtime.arrays import check_choice
from jaxspec.runtime.notes import option

GeometryChoice: TypeAlias = Literal["auto", "flat", "curved"]

_TOLERATED = 0.4  # of a bandpower's error
_CLEAR = 3  # the slope is taken from the bins that lie this many errors above zero
_STEEPEST = 8


def flat_sky_bias(result: BaseResult, curvature: Curvature, usable: np.ndarray | None = None) -> float:
    """The most by which the flat sky has moved one of the auto-spectra, in its errors."""
    record = record_of(result)
    labels = record.labels
    if len(record.power) < len(labels.pairs):  # a cross-spectrum
        return max(flat_sky_bias(own, curvature, usable) for own in getattr(result, "autos", ()))
    bins = len(record.k)
    powers = record.autos.reshape(-1, bins, record.power.shape[1] // bins).mean(-1)
    errors = np.sqrt(record.covariance.diagonal()).reshape(len(record.power), bins, -1)[labels.autos].mean(-1)
    worst = 0.0
    for label, (power, error) in enumerate(zip(powers, errors, strict=True)):
        slopes = np.zeros(bins)
        if np.count_nonzero(is_clear := power > _CLEAR * error) > 1:
            slopes[is_clear] = -np.gradient(np.log(power[is_clear]), np.log(record.k[is_clear]))
        bias, mixing = curvature.bias(slopes.clip(-_STEEPEST, _STEEPEST), usable)
        moved = bias * power + (labels.letters[label] == "B") * mixing * (powers[label - 1] - power)
        worst = max(worst, float(np.max(np.abs(moved) / error.clip(1e-300))))
    return worst


def _insist() -> str:
    return option('geometry="flat"', "--geometry flat")


def check_flat_enough(bias: float, remedy: str) -> None:
    if bias > _TOLERATED:
        raise ValueError(
            f"the pixels change so much across the map that a flat sky moves a bandpower by {bias:.2g} times its "
            f"error; {remedy}. To accept that bias, give {_insist()}."
        )


def _stated_sphere(curvature: Curvature | None, grid: object, choice: GeometryChoice) -> SphereGrid | None:
    """The one that the choice itself asks for."""
    check_choice(choice, "geometry", ("auto", "flat", "curved"))
    sphere = curvature.sphere if curvature else grid if isinstance(grid, SphereGrid) else None
    if choice == "curved" and sphere is None:
        raise ValueError(
            "the curved sky needs a HEALPix map, or one in rows of latitude (CAR or CEA) whose header or coordinates "
            "say so; reproject the map, and leave out its pixel size."
        )
    if choice == "flat" and curvature is None and sphere is not None:
        raise ValueError(f"these pixels lie on no flat grid; leave out {_insist()}.")
    return sphere if choice == "curved" else None


def on_its_geometry(
    measure: Callable[[AnyGrid | None], AnyResult],
    grid: object,
    curvature: Curvature | None,
    choice: GeometryChoice,
    find_usable: Callable[[], np.ndarray],
) -> AnyResult:
    """`measure` takes the grid to use, or None for the one that the map has."""
    sphere = _stated_sphere(curvature, grid, choice)
    if sphere is not None or curvature is None:
        return measure(sphere)
    usable = find_usable()
    if choice == "flat":
        return measure(curvature.flat(usable))
    patches = option("js.survey", "--patch")
    remedy = f"bring it to HEALPix or to rows of latitude, or measure it in smaller parts with {patches}"

    def on_the_sphere() -> AnyResult | None:
        nonlocal remedy
        try:
            return None if curvature.sphere is None else measure(curvature.sphere)
        except (FlatOnlyError, MemoryError) as error:
            remedy = f"but {str(error).rstrip('.')}, or use {patches}"
            return None

    is_wide = curvature.is_wide(usable)
    if is_wide and (result := on_the_sphere()) is not None:
        return result
    with warnings.catch_warnings(record=True, action="always") as notes:  # they count only if the result is kept
        on_the_plane = measure(curvature.flat(usable))
    bias = flat_sky_bias(on_the_plane, curvature, usable)
    if bias > _TOLERATED and not is_wide and (result := on_the_sphere()) is not None:
        return result
    check_flat_enough(bias, remedy)
    for own in notes or ():
        warnings.warn(own.message, stacklevel=3)
    return on_the_plane
