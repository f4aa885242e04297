"""Surveys from Python: tiles of an array, a memory map or a file."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Literal, TypeAlias, Unpack, cast

import jax
import numpy as np
from jax.sharding import Mesh

from jaxspec.estimators.covariance import Draws
from jaxspec.estimators.settings import SharedOptions
from jaxspec.fields.coordinates import locate
from jaxspec.fields.fill import Fill
from jaxspec.fields.grid import Grid
from jaxspec.fields.masks import check_mask
from jaxspec.fields.simulate import as_keys
from jaxspec.fields.spectrum import Spectra
from jaxspec.fields.stokes import Stokes
from jaxspec.inference.automatic import MethodName
from jaxspec.inference.preparation import grid_for
from jaxspec.inference.result import Result, annotated
from jaxspec.inference.survey import LEAST_COVERAGE, Patch, Survey, Tile, tiles
from jaxspec.io.checkpoints import Checkpoints, digest
from jaxspec.io.files import PathLike
from jaxspec.io.geometry import Box
from jaxspec.io.layers import Opener
from jaxspec.io.maps import check_aligned
from jaxspec.io.sky import SkyFiles
from jaxspec.runtime.arrays import concrete, parameter, whole_number
from jaxspec.runtime.pytree import brief
from jaxspec.runtime.types import Array, ArrayLike

Flip: TypeAlias = Callable[[np.ndarray], np.ndarray]
_SMALLEST_PATCH = 16


def _cut_out(values: ArrayLike, box: Box, name: str) -> np.ndarray:
    """Only the box is read, so the rest of a memory map stays on disk."""
    array = values if hasattr(values, "shape") else np.asarray(values)
    return concrete(cast(np.ndarray, array)[(..., *box)], name)


def _options_in(options: SharedOptions, box: Box, shape: tuple[int, ...], flip: Flip) -> SharedOptions:
    """Maps of the noise and templates are cut as the data are."""

    def cut(value: object, name: str) -> object:
        if isinstance(value, Mapping):
            return {key: cut(entry, name) for key, entry in value.items()}
        if callable(value) or not np.ndim(cast(ArrayLike, value)):
            return value
        if np.shape(cast(ArrayLike, value))[-2:] != shape:
            raise ValueError(f"{name} has shape {np.shape(cast(ArrayLike, value))}, but must end in the map's {shape}.")
        return flip(_cut_out(cast(ArrayLike, value), box, name))

    return cast(
        SharedOptions,
        {name: cut(value, name) if name in ("noise", "templates") else value for name, value in options.items()},
    )


def _paths(data: object) -> list[Path]:
    entries = data if isinstance(data, list | tuple) else [data]
    return [Path(entry) for entry in entries if isinstance(entry, str | os.PathLike)]


def survey(
    data: ArrayLike | PathLike | Sequence[PathLike],
    spacing: Grid | ArrayLike | None = None,
    mask: ArrayLike | PathLike | None = None,
    edges: ArrayLike | None = None,
    *,
    patch: int = 512,
    method: MethodName = "auto",
    theory: Spectra | None = None,
    components: Literal["T", "TQU", "QU"] | None = None,
    splits: bool = False,
    key: Array | None = None,
    precision: float = 0.02,
    fill: Fill = "auto",
    mesh: Mesh | None = None,
    resume: PathLike | None = None,
    **options: Unpack[SharedOptions],
) -> Result:
    """The spectrum of a large map, from its patches. Only one patch for each device is in memory at a time.

    The patches share one fiducial and one method. The arguments that are not listed here are those of `estimate`.

    Args:
        data: An array, a memory map or a DataArray; or a file, or several that are splits or Stokes maps. Files are
            read as the command reads them, so each patch has its own pixel size.
        spacing: The pixel size. By default it comes from the header or the coordinates.
        mask: An array, a memory map or a file.
        patch: The most pixels on a side of a patch.
        mesh: Devices among which to deal the patches. Under `jax.distributed`, they are dealt among the processes
            even without one, and every process gets the whole result.
        resume: A folder that keeps the finished patches until the end, so that the same call can take up again.
    """
    whole_number(patch, "patch", minimum=_SMALLEST_PATCH)
    paths, mask_paths = _paths(data), _paths(mask)
    with contextlib.ExitStack() as stack:
        opener, files = Opener(stack, None), None
        if paths:
            steps = spacing.spacing if isinstance(spacing, Grid) else spacing
            files = SkyFiles(opener, paths, components=components, spacing=steps, fill=fill)
            grid, units, stokes = files.grid, (files.unit, files.spacing_unit), files.components
            if files.planes > 1:
                raise ValueError(f"{paths[0]} holds {files.planes} planes; give components=, or pass one as an array.")
        else:
            stokes = components or "T"
            located = locate(data, spacing, int(splits) + len(Stokes(stokes).axis))
            grid, units = (
                grid_for(np.shape(located.values), located.spacing, stokes, splits),
                (located.unit, located.spacing_unit),
            )
            mask = mask if mask_paths else located.aligned(cast(ArrayLike, mask))
        if grid.ndim != 2:
            raise ValueError(f"a survey is a map with 2 axes, not {grid.ndim}; use js.estimate.")
        mask_image = opener(mask_paths[0], None, ("mask", "ivar", "data")) if mask_paths else None
        if mask_image is not None and files is not None:
            check_aligned(files.first, mask_image, 2, "the mask")
        if (
            mask is not None
            and (mask_shape := mask_image.shape if mask_image else np.shape(cast(ArrayLike, mask))) != grid.shape
        ):
            raise ValueError(f"the mask has shape {mask_shape}, but the map's shape is {grid.shape}; they must match.")

        def load(tile: Tile) -> Patch | None:
            box, shape = tile.box, tuple(part.stop - part.start for part in tile.box)
            weights = np.ones(shape)
            if mask is not None:
                weights = mask_image.read(box=box) if mask_image else _cut_out(cast(ArrayLike, mask), box, "the mask")
                weights = check_mask(weights, shape) if np.nan_to_num(weights).any() else np.zeros(shape)
            if np.mean(tile.without_shared(weights) > 0) < LEAST_COVERAGE:
                return None
            if files is None:
                maps, own = _cut_out(located.values, box, "the data"), _options_in(options, box, grid.shape, np.asarray)
                return Patch(maps, Grid(shape, grid.spacing), weights, own).usable(fill)
            maps, own_grid, frame = files.read(None, box, weights)
            return Patch(
                maps, own_grid, frame.flipped(weights), _options_in(options, box, grid.shape, frame.flipped)
            ).usable(None)

        draws = Draws(jax.random.key(0) if key is None else as_keys(key), parameter(precision, "precision"))
        parts, is_split = tiles(grid.shape, patch), len(files.layers) > 1 if files else splits
        arguments = (
            data,
            grid,
            mask,
            edges,
            patch,
            method,
            theory,
            stokes,
            splits,
            jax.random.key_data(draws.key),
            precision,
            fill,
            options,
        )
        description = {"arguments": digest(arguments, grid)} if resume else {}
        checkpoints = Checkpoints(Path(resume) if resume else None, paths + mask_paths, description)
        result = Survey(load, parts, edges, stokes, is_split, theory, method, draws).run(checkpoints, mesh)
        if files is not None:
            files.check_patches([part.box for part in parts])
    checkpoints.clear()
    given = {name: brief(options.get(name)) for name in ("beam", "noise") if options.get(name) is not None}
    return annotated(dataclasses.replace(result, unit=units[0], spacing_unit=units[1]), given)
