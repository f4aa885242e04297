"""The arrays of other libraries, as `Labelled` ones. None of those libraries is imported here."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.geometry.sphere.grids import Healpix
from jaxspec.intake.cf import label_data_array
from jaxspec.intake.conventions import choose_convention, frame_on, has_convention
from jaxspec.intake.headers import label_with_header
from jaxspec.intake.healpix import converted
from jaxspec.intake.labelled import Coordinate, Declared, Labelled, StatedGrid, direction_of
from jaxspec.intake.lazy import LazyArray, Sliceable
from jaxspec.intake.maps import Map, axes_of, curvature_of, declared_by, with_stokes
from jaxspec.intake.wcs import whole
from jaxspec.runtime.arrays import as_float, unit_of

if TYPE_CHECKING:
    import pandas
    import xarray

Given = TypeVar("Given")


def _coordinate(index: "pandas.Index", default_name: str) -> Coordinate | None:
    if index.nlevels > 1:
        return None
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    if index.inferred_type == "date":
        index = index.astype("datetime64[s]")
    if getattr(index, "tz", None) is not None:
        local = index.tz_localize(None)
        index = local if (local == local.normalize()).all() else index.tz_convert(None)
    name = str(index.name or default_name)
    return Coordinate(name, np.asarray(index), "", direction_of(name))


def _label_pandas(data: "pandas.Series | pandas.DataFrame") -> Labelled:
    types = [data.dtype] if data.ndim == 1 else data.dtypes
    is_nullable = not all(isinstance(dtype, np.dtype) for dtype in types)
    values = data.to_numpy(float, na_value=np.nan) if is_nullable else data.to_numpy()
    defaults = ("index", "columns")[: data.ndim]
    coordinates = tuple(map(_coordinate, data.axes, defaults))
    if data.ndim == 2 and data.columns.dtype.kind not in "iufMm":
        coordinates = (coordinates[0], None)
    dims = tuple(str(index.name or default) for index, default in zip(data.axes, defaults, strict=True))
    return Labelled(values, dims, coordinates, str(data.attrs.get("units", data.attrs.get("unit", ""))))


def _label_map(sky: Map) -> Labelled:
    """Its coordinates and its WCS are dropped if they no longer fit its pixels."""
    stated = StatedGrid(sky.grid, sky.spacing_unit, sky.is_on_earth, curvature_of(sky))
    header, shape = declared_by(sky)
    declared = cast(Declared, header or Declared())
    if np.shape(sky.data)[-2:] != shape:
        declared = declared._replace(geometry=None)
    declared = declared._replace(healpix=sky.grid if isinstance(sky.grid, Healpix) else None)
    axes = cast(tuple[tuple[str, Coordinate | None], ...], axes_of(sky)[-np.ndim(sky.data) :])
    sizes = [coordinate and len(coordinate.values) for _, coordinate in axes]
    if len(axes) != np.ndim(sky.data) or any(
        size not in (None, own) for size, own in zip(sizes, sky.data.shape, strict=True)
    ):
        return Labelled(sky.data, unit=sky.unit, stated=stated, declared=declared)
    dims, coordinates = zip(*axes, strict=True)
    return Labelled(sky.data, dims, coordinates, sky.unit, stated=stated, declared=declared)


def _is_data_array(data: object) -> bool:
    return hasattr(data, "dims") and hasattr(data, "coords") and not hasattr(data, "data_vars")


def _has_header(data: object) -> bool:
    return hasattr(data, "is_image") or hasattr(getattr(data, "wcs", None), "to_header")


def decoded(
    data: Given, components: str = "T", grid: AnyGrid | None = None, name: str = "the map"
) -> Given | np.ndarray:
    """For what has its own grid: the values of a labelled array in their stored order. Anything else is kept.

    They are unpacked, with NaN where missing. If the `components` hold Q and U, those are turned to the axes of the
    `grid`. A HEALPix map takes its ordering.
    """
    if not (_is_data_array(data) or _has_header(data) or isinstance(data, Map)):
        return data
    source = label(with_stokes(data, components))
    values = np.asarray(as_float(source.values))
    if source.declared.healpix and isinstance(grid, Healpix):
        values = converted(values, source.declared.healpix, grid, name, is_mask=name == "the mask")
    grid = grid or (source.stated.grid if source.stated else None)
    ndim = 2 if grid is None else grid.ndim
    if "Q" not in components or not has_convention(source.declared) or values.ndim <= ndim:
        return values
    first = values.reshape(-1, *values.shape[-1 - ndim :])[0]
    grid = grid or Grid(values.shape[-2:], 1.0)
    convention = choose_convention(source.declared, None, first, np.isfinite(first).all(0), grid)
    frame = frame_on(grid, source.declared, convention, whole(values.shape))
    if frame.mirrored:
        raise ValueError(
            "this map shows the sky mirrored, so its Q and U must be flipped together with its mask; give it to "
            "js.estimate, or flip the map and its WCS first."
        )
    return frame.turned(values)


def label(data: object) -> Labelled:
    """Nothing is read from disk yet. A plain array, a list or a traced array is kept as it is."""
    if isinstance(data, Labelled):
        return data
    if isinstance(data, Map):
        return _label_map(data)
    if isinstance(data, Mapping) and hasattr(data, "data_vars"):
        names = [repr(name) for name in data] or ["'name'"]
        raise TypeError(f"a Dataset may hold many arrays ({', '.join(names)}); pass one, such as dataset[{names[0]}].")
    if _is_data_array(data):
        return label_data_array(cast("xarray.DataArray", data))
    if _has_header(data):
        return label_with_header(data)
    if hasattr(data, "to_numpy") and hasattr(data, "axes"):
        return _label_pandas(cast("pandas.Series", data))
    array = cast(Sliceable, data)
    if hasattr(data, "ncattrs"):  # a variable of netCDF4, which decodes what it reads
        return Labelled(LazyArray(array.shape, array.__getitem__), unit=str(getattr(data, "units", "")))
    return Labelled(array, unit=unit_of(data))
