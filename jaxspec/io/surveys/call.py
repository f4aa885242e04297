"""Surveys from Python: tiles of an array, a memory map or a file."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, Unpack, cast

import jax
import numpy as np
from jax.sharding import Mesh

from jaxspec.choices.excess.errors import Errors, check_errors
from jaxspec.choices.method import MethodChoice
from jaxspec.estimators.core.options import SharedOptions
from jaxspec.estimators.covariance.draws import Draws
from jaxspec.fields.spectrum import Spectra
from jaxspec.fields.stokes import Stokes
from jaxspec.geometry.flat.grid import Grid
from jaxspec.inference.estimate.call import with_units
from jaxspec.inference.estimate.inputs import turned_options
from jaxspec.inference.survey.patches import Patch
from jaxspec.intake.conventions import Convention
from jaxspec.intake.fill import Fill
from jaxspec.intake.located import gathered_field, locate
from jaxspec.intake.wcs import Box
from jaxspec.io.files import PathLike
from jaxspec.io.maps.read import aligned
from jaxspec.io.maps.sky_files import Pixels, SkyFiles
from jaxspec.io.maps.stokes_planes import Opener
from jaxspec.io.surveys.checkpoints import Checkpoints, digest
from jaxspec.io.surveys.loading import Loader, MaskReader, SkyArray, cut_out
from jaxspec.results.base import annotated
from jaxspec.results.result import Result, with_beams
from jaxspec.runtime.arrays import parameter, whole_number
from jaxspec.runtime.pytree import brief
from jaxspec.runtime.randomness import key_or_default
from jaxspec.runtime.types import Array, ArrayLike

_SMALLEST_PATCH = 16  # pixels a side; a smaller patch has no room for a stencil and two bins


def _options_in(options: SharedOptions, box: Box | None, shape: tuple[int, ...]) -> SharedOptions:
    """Maps of the noise and templates are cut as the data are."""

    def cut(value: object, name: str) -> object:
        if isinstance(value, Mapping):
            return {key: cut(entry, name) for key, entry in value.items()}
        if callable(value) or not np.ndim(cast(ArrayLike, value)):
            return value
        if np.shape(cast(ArrayLike, value))[-2:] != shape:
            raise ValueError(f"{name} has shape {np.shape(cast(ArrayLike, value))}, but must end in the map's {shape}.")
        return cut_out(cast(ArrayLike, value), box, name)

    return cast(
        SharedOptions,
        {name: cut(value, name) if name in ("noise", "templates") else value for name, value in options.items()},
    )


def _paths(data: object) -> list[Path]:
    entries = data if isinstance(data, list | tuple) else [data]
    return [Path(entry) for entry in entries if isinstance(entry, str | os.PathLike)]


def _mask_reader(mask: ArrayLike | PathLike, sky: SkyFiles | SkyArray, opener: Opener) -> MaskReader:
    """A function that reads a box of the mask, once that is known to match the map."""
    image = opener(Path(mask), None, ("mask", "ivar", "data")) if isinstance(mask, str | os.PathLike) else None
    if image is not None and isinstance(sky, SkyFiles):
        image = aligned(sky.first, image, 2, "the mask")
    shape = image.shape if image else np.shape(cast(ArrayLike, mask))
    if shape != sky.grid.shape:
        raise ValueError(f"the mask has shape {shape}, but the map's shape is {sky.grid.shape}; they must match.")
    if image is None:
        return lambda plane, box: cut_out(cast(ArrayLike, mask), box, "the mask")
    return image.read


def survey(
    data: ArrayLike | PathLike | Sequence[PathLike],
    spacing: Grid | ArrayLike | None = None,
    mask: ArrayLike | PathLike | None = None,
    edges: ArrayLike | None = None,
    *,
    patch: int = 512,
    method: MethodChoice = "auto",
    errors: Errors = "auto",
    geometry: Literal["auto", "flat"] = "auto",
    theory: Spectra | None = None,
    components: Literal["T", "TQU", "QU"] | None = None,
    convention: Convention | None = None,
    splits: bool = False,
    key: Array | None = None,
    precision: float = 0.02,
    fill: Fill = "auto",
    mesh: Mesh | None = None,
    resume: PathLike | None = None,
    **options: Unpack[SharedOptions],
) -> Result:
    """The spectrum of a large map, from its patches. Only one patch for each device is in memory at a time.

    The patches share one method, and one pilot spectrum that is fitted to them all.

    Args:
        data: An array, a memory map, a DataArray or a `Map`; or a file, or several that are splits or Stokes maps.
            Files are read as the command reads them, so each patch has its own pixel size.
        spacing: The pixel size. By default it comes from the header or the coordinates.
        mask: An array, a memory map or a file.
        edges: Bin edges. By default they suit one patch.
        patch: The most pixels on a side of a patch.
        method: As for `estimate`.
        errors: As for `estimate`. The scatter between the patches counts too.
        geometry: `"auto"` refuses patches that are too large to be taken as flat, and `"flat"` accepts them.
        theory: As for `estimate`.
        components: As for `estimate`. By default files say for themselves, and an array is `"T"`.
        convention: As for `estimate`.
        splits: Whether the first axis of an array runs over maps of one sky with independent noise.
        key: The random key of the covariance, in the bins where its formula does not hold.
        precision: The relative precision of the error bars. Below 0.02, the formula is not used at all.
        fill: As for `estimate`.
        mesh: Devices among which to deal the patches. Under `jax.distributed`, they are dealt among the processes
            even without one, and every process gets the whole result.
        resume: A folder that keeps the finished patches until the end, so that the same call can take up again.
        **options: As for `estimate`. Maps of the noise and templates must cover the whole map.

    Returns:
        The mean of the patches' bandpowers, weighted by their inverse variances, with its covariance. The result has
        no `estimator`, but it can be fitted and exported.

    Raises:
        ValueError: If the map does not have two axes, the mask does not match it, or no patch can be measured.

    Example:
        >>> noise = np.random.default_rng(0).normal(size=(32, 64))
        >>> js.survey(noise, 1.0, edges=[0.5, 3.0], patch=32).settings["patches"]
        2
    """
    whole_number(patch, "patch", minimum=_SMALLEST_PATCH)
    check_errors(errors)
    draws = Draws(key_or_default(key), parameter(precision, "precision"))
    paths = _paths(data)
    with contextlib.ExitStack() as stack:
        opener = Opener(stack, None)
        sky: SkyFiles | SkyArray
        if paths:
            steps = spacing.spacing if isinstance(spacing, Grid) else spacing
            sky = SkyFiles(opener, paths, components=components, convention=convention, spacing=steps, fill=fill)
            located = sky.located
            if sky.planes > 1:
                raise ValueError(f"{paths[0]} holds {sky.planes} planes; give components=, or pass one as an array.")
        else:
            stokes = components or "T"
            located = locate(gathered_field(data, stokes, splits), spacing, int(splits) + len(Stokes(stokes).axis))
            sky = SkyArray(located, stokes, splits, convention, fill)
        edges = located.edges(edges)
        options = located.options(options)
        mask = mask if _paths(mask) else located.mask(mask)
        if sky.grid.ndim != 2:
            raise ValueError(
                f"a survey is a map with 2 axes, not {sky.grid.ndim}; for HEALPix and cubes use js.estimate."
            )

        def complete(pixels: Pixels, weights: np.ndarray, plane: int | None, box: Box | None) -> Patch:
            own = turned_options(_options_in(options, box, sky.grid.shape), pixels.frame, sky.components, pixels.grid)
            return Patch(pixels.maps, pixels.grid, weights, own)

        masks = {} if mask is None else {"the mask": _mask_reader(mask, sky, opener)}
        description = {}
        if resume:
            of_maps = paths or located.values, sky.grid, sky.components, mask, convention, splits, fill
            choices = edges, patch, method, errors, theory, jax.random.key_data(draws.key), precision, options
            description["arguments"] = digest((of_maps, choices), Grid(sky.grid.shape, sky.grid.spacing))
        checkpoints = Checkpoints(Path(resume) if resume else None, paths + _paths(mask), description)
        loader = Loader(sky, masks, complete)
        result = loader.survey(
            patch,
            checkpoints,
            edges=edges,
            theory=theory,
            method=method,
            errors=errors,
            draws=draws,
            mesh=mesh,
            geometry=geometry,
        )
    checkpoints.clear()
    given = {name: brief(options.get(name)) for name in ("beam", "noise") if options.get(name) is not None}
    result = with_beams(result, [None if "beam" in given else located.beam])
    unit = sky.unit if isinstance(sky, SkyFiles) else located.unit
    return annotated(with_units(result, (unit,), located.spacing_unit, located.is_on_earth), given)
