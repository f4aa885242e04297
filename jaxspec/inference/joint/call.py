"""One call from several maps to all their spectra, with a joint covariance."""

import functools
import itertools
import json
from collections.abc import Mapping, Sequence

import numpy as np

from jaxspec.choices.excess.errors import Errors, check_errors
from jaxspec.choices.method import MethodChoice
from jaxspec.estimators.core.checks import check_joint_size
from jaxspec.estimators.core.options import SharedOptions
from jaxspec.estimators.core.settings import ANY_SPLITS, Settings
from jaxspec.estimators.covariance.draws import Draws
from jaxspec.fields.field_sets import ByPair, FieldSet, about_field
from jaxspec.fields.stokes import Stokes
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.inference.estimate.geometry import GeometryChoice, on_its_geometry
from jaxspec.inference.estimate.inputs import OnSky, free_choices, grid_for, prepare
from jaxspec.inference.estimate.measuring import Prepared, estimate_fields
from jaxspec.inference.joint.arguments import PrewhitenerChoice, TapersChoice, design_of, for_field
from jaxspec.inference.joint.estimator import joint_estimator_for
from jaxspec.inference.joint.field import Field, check_names, field_set_of, options_of, splits_of
from jaxspec.intake.conventions import are_mirrored, is_mirrored
from jaxspec.intake.fill import Fill
from jaxspec.intake.labelled import Labelled
from jaxspec.intake.located import Located, gathered_field, locate
from jaxspec.intake.wcs import whole
from jaxspec.results.base import settings_of
from jaxspec.results.joint import JointResult, with_declared_beams
from jaxspec.runtime.arrays import parameter
from jaxspec.runtime.execution.precision import float64
from jaxspec.runtime.randomness import key_or_default
from jaxspec.runtime.types import Array, ArrayLike

_COMPARED_PIXELS = 2**14


def _prepared(
    located: Located,
    grid: AnyGrid,
    source: Labelled,
    field: Field,
    edges: ArrayLike | None,
    options: SharedOptions,
    fill: Fill,
    is_mirrored: bool,
) -> tuple[np.ndarray, Settings]:
    """One field's finite maps [split, component, ...] and its settings, on the pixels of the first."""
    options = located.options(options_of(field), source.unit) | options
    values = located.second(source, "the map")
    sky = OnSky(source.declared, field.convention, is_mirrored)
    mask = located.mask(field.mask)
    maps, settings = prepare(values, grid, mask, edges, field.components, bool(field.splits), options, fill, sky)
    if splits_of(field) not in (ANY_SPLITS, len(maps)):
        raise ValueError(f"the map holds {len(maps)} splits, not {field.splits}; give splits=True.")
    return maps, settings.replace(splits=len(maps))


def _check_distinct(fields: FieldSet, prepared: Sequence[tuple[np.ndarray, Settings]]) -> None:
    for (first, (ours, own)), (second, (theirs, other)) in itertools.combinations(
        zip(fields.names, prepared, strict=True), 2
    ):
        shared = np.flatnonzero((own.mask > 0) & (other.mask > 0))
        sample = shared[:: len(shared) // _COMPARED_PIXELS + 1]
        left, right = (maps.reshape(-1, own.grid.size)[:, sample] for maps in (ours, theirs))
        if len(shared) and (left[:, None] == right).all(-1).any():
            raise ValueError(
                f"{first!r} and {second!r} hold the same map, but fields must have independent noise; give it once."
            )


def estimate_joint(
    maps: Mapping[str, ArrayLike],
    spacing: AnyGrid | ArrayLike | None = None,
    fields: Mapping[str, Field] | None = None,
    edges: ArrayLike | None = None,
    *,
    errors: Errors = "auto",
    geometry: GeometryChoice = "auto",
    method: MethodChoice | Mapping[str, MethodChoice] = "auto",
    tapers: TapersChoice = None,
    prewhitener: PrewhitenerChoice = "auto",
    sectors: int = 1,
    periodic: bool = False,
    key: Array | None = None,
    precision: float = 0.02,
    fill: Fill = "auto",
) -> JointResult:
    """Every auto- and cross-spectrum of several maps of one sky, with the covariance of them all.

    Each map gets the pilot, the method and the weights that `estimate` would give it, and is transformed once. The same
    input gives the same result.

    Args:
        maps: The data of each field under its name, as `estimate` takes them. Labelled maps are aligned with the first.
        spacing: The pixel size, as for `Grid`, or a `Grid`. By default it comes from the first map.
        fields: A `Field` under each name. By default all are scalar, with no mask, beam, noise or splits.
        edges: Bin edges. By default up to 16 bins reach as far as the widest beam allows.
        errors: `"auto"`, `"gaussian"` or `"empirical"`, as for `estimate`.
        geometry: `"auto"`, `"flat"` or `"curved"`, as for `estimate`.
        method: As for `estimate`, or a dict of those by name. With `"auto"`, each map gets the one that suits it.
        tapers: As for `JointEstimator`.
        prewhitener: As for `JointEstimator`.
        sectors: Split each bin into this many directions.
        periodic: Whether the maps wrap around at their edges.
        key: The random key of the covariance, in the bins where its formula does not hold.
        precision: The relative precision of the error bars. Below 0.02, the formula is not used at all.
        fill: The value that marks missing pixels, as for `estimate`.

    Returns:
        The bandpowers `(bins,)` of each pair of labels, their covariance, and the estimator that measured them.

    Raises:
        ValueError: If the names of the maps and the fields differ, the maps lie on different grids, two masks do not
            overlap, a map is given twice, there are more than 36, or as for `estimate`.
        TypeError: If the spacing is not known.
        MemoryError: If the plan would not fit in memory.

    Example:
        >>> sky, noise = np.random.default_rng(0).normal(size=(2, 32, 32))
        >>> result = js.estimate_joint({"a": sky, "b": sky + noise}, 1.0, edges=[0.5, 3.0])
        >>> bool(np.abs(result.power["a", "b"] - 1) < 3 * result.error["a", "b"]), result.covariance.shape
        (True, (3, 3))
    """
    check_errors(errors)
    if not isinstance(maps, Mapping):
        raise TypeError("the maps must be a dict, such as {'a': first, 'b': second}; for one map use js.estimate.")
    fields = dict.fromkeys(maps, Field()) if fields is None else fields
    field_set = field_set_of(fields)
    check_names(maps, field_set)
    first = field_set.names[0]
    sources = {}
    for name, field in fields.items():
        with about_field(field_set, field_set.names.index(name)):
            sources[name] = gathered_field(maps[name], field.components, bool(field.splits))
    is_split = bool(fields[first].splits)
    stored = locate(sources[first], spacing, is_split + len(Stokes(field_set.components[0]).axis))
    edges = stored.edges(edges)
    designs = {name: design_of(name, field_set, tapers, prewhitener) for name in fields}

    def measured(chosen: AnyGrid | None) -> JointResult:
        located = stored.on(chosen)
        with about_field(field_set, 0):
            grid = grid_for(np.shape(located.values), located.spacing, field_set.components[0], is_split)
        check_joint_size(field_set, grid, 16 if edges is None else np.size(edges))
        draws = Draws(key_or_default(key), parameter(precision, "precision"))
        mirrored = are_mirrored(
            is_mirrored(sources[name].declared, field.convention, whole(grid.shape))
            for name, field in fields.items()
            if "Q" in field.components and isinstance(grid, Grid)
        )
        prepared = []
        for name, field in fields.items():
            with about_field(field_set, field_set.names.index(name)):
                options = designs[name] | {"periodic": periodic, "sectors": sectors}
                prepared.append(_prepared(located, grid, sources[name], field, edges, options, fill, mirrored))
        _check_distinct(field_set, prepared)
        each = [
            Prepared(*own, free_choices(designs[name]), for_field(method, name, field_set, "auto"))
            for name, own in zip(fields, prepared, strict=True)
        ]
        found = estimate_fields(field_set, each, edges is not None, draws, errors, field_set.labels)
        plan = found.measured.plan
        notes = settings_of(plan.recipe)
        notes |= {"errors": errors} | ({"geographic": True} if located.is_on_earth else {})
        for own, reason in zip(notes["fields"].values(), found.reasons, strict=True):
            own |= {"method_note": reason} if reason else {}
        declared = {
            name: Located(source, grid, located.spacing_unit, len(np.shape(source.values)) - grid.ndim).beam
            for name, source in sources.items()
            if fields[name].beam is None
        }
        noise = plan.as_given(found.measured.noise)
        of_splits = [
            key for n, count in enumerate(plan.splits) if count > 1 for key in field_set.of_map(n, field_set.keys)
        ]
        result = JointResult(
            plan.as_given(found.measured.power),
            found.covariance,
            found.covariance if found.gaussian is None else found.gaussian,
            joint_estimator_for(plan, [own.free for own in each]),
            plan.k,
            plan.settings.edges.copy(),
            located.spacing_unit,
            _units=tuple(source.unit for source in sources.values()),
            _notes=json.dumps(notes),
            _shape_covariance=found.of_shape,
            _splits=found.splits,
            noise=ByPair((key, noise[key]) for key in of_splits) or None,
        )
        return with_declared_beams(result, declared)

    with float64() as deliver:
        usable = functools.partial(stored.usable, fields[first].mask)
        return deliver(on_its_geometry(measured, stored.spacing, stored.curvature, geometry, usable))
