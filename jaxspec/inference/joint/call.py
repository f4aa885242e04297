"""One call from several maps to all their spectra, with a joint covariance."""

import dataclasses
import functools
import itertools
import json
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from jaxspec.estimators.core.covariance.draws import Draws
from jaxspec.estimators.core.options import SharedOptions
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.joint.covariance import joint_covariance
from jaxspec.estimators.joint.draws import RandomMaps
from jaxspec.estimators.joint.meter import joint_bandpowers
from jaxspec.estimators.joint.plan import JointPlan, check_joint_size, make_joint_plan, narrowest_overlap
from jaxspec.fields.field_sets import ByPair, FieldSet, JointSpectra
from jaxspec.fields.grid import Grid
from jaxspec.fields.lattice import Sampled
from jaxspec.fields.spectrum import SpectrumLike
from jaxspec.fields.stokes import Stokes
from jaxspec.inference.estimate.bins import common_edges
from jaxspec.inference.estimate.inputs import OnSky, free_choices, grid_for, prepare
from jaxspec.inference.estimate.method_choice import Choice, choose_method
from jaxspec.inference.excess.errors import (
    Errors,
    Subject,
    check_errors,
    find_excess,
    growth_of,
    measured_totals,
    modes_of_fields,
    note_growth,
)
from jaxspec.inference.joint.estimator import (
    PrewhitenerChoice,
    TapersChoice,
    check_method,
    design_of,
    joint_estimator_for,
)
from jaxspec.inference.joint.field import Field, about_field, check_names, field_set_of, options_of
from jaxspec.inference.joint.result import JointResult, with_declared_beams
from jaxspec.inference.pilot.correlations import cross_pilots
from jaxspec.inference.pilot.refinement import Piloting, warn_if_unsettled
from jaxspec.inference.pilot.uncertainty import shape_covariance
from jaxspec.intake.conventions import are_mirrored, is_mirrored
from jaxspec.intake.fill import Fill
from jaxspec.intake.labelled import Labelled
from jaxspec.intake.located import Located, gathered_field, locate
from jaxspec.intake.wcs import whole
from jaxspec.runtime.arrays import parameter
from jaxspec.runtime.execution.portable import on_host, portable
from jaxspec.runtime.execution.precision import float64
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.progress import track
from jaxspec.runtime.randomness import key_or_default
from jaxspec.runtime.types import Array, ArrayLike

_host_bandpowers = portable()(joint_bandpowers)


def _prepared(
    located: Located,
    grid: Grid,
    source: Labelled,
    field: Field,
    edges: ArrayLike | None,
    options: SharedOptions,
    fill: Fill,
    is_mirrored: bool,
) -> tuple[np.ndarray, Settings]:
    """One field's finite maps [1, component, ...] and its settings, on the pixels of the first."""
    options = located.options(options_of(field), source.unit) | options
    values = located.second(source, "the map")
    sky = OnSky(source.declared, field.convention, is_mirrored)
    return prepare(values, grid, located.mask(field.mask), edges, field.components, False, options, fill, sky)


def _check_distinct(fields: FieldSet, prepared: Sequence[tuple[np.ndarray, Settings]]) -> None:
    for (first, (ours, own)), (second, (theirs, other)) in itertools.combinations(
        zip(fields.names, prepared, strict=True), 2
    ):
        shared = (own.mask > 0) & (other.mask > 0)
        if shared.any() and any(np.array_equal(a[shared], b[shared]) for a in ours[0] for b in theirs[0]):
            raise ValueError(
                f"{first!r} and {second!r} hold the same map, but fields must have independent noise; give it once."
            )


def _bin_means(plan: JointPlan, sky: Sequence[Sampled]) -> np.ndarray:
    binning = plan.plans[0].binning
    return np.array([binning.mean(spectrum.native, plan.lattice.shape) for spectrum in sky])[:, binning.reported]


def _shape_covariance(plan: JointPlan, choices: Sequence[Choice], means: np.ndarray) -> np.ndarray:
    """What the uncertainty of the pilots' shapes adds, given the bin `means` of the spectra.

    A cross-spectrum moves with the mean of its two auto-spectra, and the pilots of correlated fields move together.
    """
    fields = plan.fields
    bins = means.shape[1]
    variances: list[np.ndarray] = []
    for own, choice in zip(plan.plans, choices, strict=True):
        variances.extend(shape_covariance(own, choice.pilots).diagonal().reshape(-1, bins)[own.stokes.autos])
    matrices = means[fields.positions]
    autos = np.einsum("aab->ab", matrices)
    relative = ratio(np.sqrt(np.abs(variances)), autos)
    amplitudes = np.sqrt(autos)
    of_labels = ratio(matrices, amplitudes * amplitudes[:, None]) ** 2 * relative * relative[:, None]
    halves = np.eye(len(fields.labels))[np.array(fields.pairs)].mean(1)
    by_bin = np.einsum("xa,acb,yc,xb,yb->xby", halves, of_labels, halves, means, means, optimize=True)
    return (by_bin[..., None] * np.eye(bins)[:, None]).reshape(means.size, -1)


def _subject(
    plan: JointPlan, maps: Sequence[np.ndarray], sky: Sequence[Sampled], rows: Sequence[np.ndarray]
) -> Subject:
    """`rows` [spectrum, bin] are the bin means of the `sky`, the bandpowers, and their errors."""
    fields = plan.fields
    modes = np.concatenate(
        [modes_of_fields(own.meter.method, pixels, 0) for own, pixels in zip(plan.plans, maps, strict=True)]
    )
    random_maps = functools.cache(lambda: RandomMaps(on_host(plan), on_host(plan.filtered(sky))))
    owners = [plan.plans[owner] for owner in fields.owners]
    means, power, errors, noise = (row[fields.positions.diagonal()] for row in (*rows, plan.noise_bias()))
    return Subject(
        [(1.0, modes)],
        lambda generator: [(1.0, random_maps().draw(generator))],
        [np.asarray(own.meter.method.window) for own in owners],
        [own.instrument.response for own in owners],
        np.array(list(map(measured_totals, means + noise, power + noise, errors, owners))),
    ).with_anisotropy(plan.plans[0])


def estimate_joint(
    maps: Mapping[str, ArrayLike],
    spacing: Grid | ArrayLike | None = None,
    fields: Mapping[str, Field] | None = None,
    edges: ArrayLike | None = None,
    *,
    errors: Errors = "auto",
    method: Literal["auto", "pseudo"] = "auto",
    tapers: TapersChoice = None,
    prewhitener: PrewhitenerChoice = "auto",
    periodic: bool = False,
    key: Array | None = None,
    precision: float = 0.02,
    fill: Fill = "auto",
) -> JointResult:
    """Every auto- and cross-spectrum of several maps of one sky, with the covariance of them all.

    Each map gets the pilot, the stencil and the window that `estimate` would give it with the pseudo method. The same
    input gives the same result.

    Args:
        maps: The data of each field under its name, as `estimate` takes them. Labelled maps are aligned with the first.
        spacing: The pixel size, as for `Grid`, or a `Grid`. By default it comes from the first map.
        fields: A `Field` under each name. By default all are scalar, with no mask, beam or noise.
        edges: Bin edges. By default up to 16 bins reach as far as the widest beam allows.
        errors: `"auto"`, `"gaussian"` or `"empirical"`, as for `estimate`.
        method: The optimal method is not offered, so both choices give the pseudo one.
        tapers: As for `JointEstimator`.
        prewhitener: As for `JointEstimator`.
        periodic: Whether the maps wrap around at their edges.
        key: The random key of the covariance, in the bins where its formula does not hold.
        precision: The relative precision of the error bars. Below 0.02, the formula is not used at all.
        fill: The value that marks missing pixels, as for `estimate`.

    Returns:
        The bandpowers `(bins,)` of each pair of labels, their covariance, and the estimator that measured them.

    Raises:
        ValueError: If the names of the maps and the fields differ, the maps lie on different grids, two masks do not
            overlap, a map is given twice, there are more than 16, or as for `estimate`.
        TypeError: If the spacing is not known.
        MemoryError: If the plan would not fit in memory.

    Example:
        >>> sky, noise = np.random.default_rng(0).normal(size=(2, 32, 32))
        >>> result = js.estimate_joint({"a": sky, "b": sky + noise}, 1.0, edges=[0.5, 3.0])
        >>> bool(np.abs(result.power["a", "b"] - 1) < 3 * result.error["a", "b"]), result.covariance.shape
        (True, (3, 3))
    """
    check_method(method)
    check_errors(errors)
    if not isinstance(maps, Mapping):
        raise TypeError("the maps must be a dict, such as {'a': first, 'b': second}; for one map use js.estimate.")
    fields = dict.fromkeys(maps, Field()) if fields is None else fields
    field_set = field_set_of(fields)
    check_names(maps, field_set)
    first = field_set.names[0]
    sources = {}
    for name, field in fields.items():
        with about_field(name):
            sources[name] = gathered_field(maps[name], field.components)
    located = locate(sources[first], spacing, len(Stokes(field_set.components[0]).axis))
    edges = located.edges(edges)
    with about_field(first):
        grid = grid_for(np.shape(located.values), located.spacing, field_set.components[0], False)
    check_joint_size(field_set, grid.shape, 16 if edges is None else np.size(edges))
    designs = {name: design_of(name, field_set, tapers, prewhitener) for name in fields}
    with float64() as deliver:
        draws = Draws(key_or_default(key), parameter(precision, "precision"))
        mirrored = are_mirrored(
            is_mirrored(sources[name].declared, field.convention, whole(grid.shape))
            for name, field in fields.items()
            if "Q" in field.components
        )
        prepared = []
        for name, field in fields.items():
            with about_field(name):
                options = designs[name] | {"periodic": periodic}
                prepared.append(_prepared(located, grid, sources[name], field, edges, options, fill, mirrored))
        _check_distinct(field_set, prepared)
        settings = [own for _, own in prepared]
        overlap = narrowest_overlap(field_set.names, settings).mask
        if edges is None:
            edges = common_edges(settings, overlap)
            settings = [own.replace(edges=edges) for own in settings]
        choices = []
        for name, (pixels, _), own in zip(track(field_set.names, "fields"), prepared, settings, strict=True):
            with about_field(name):
                free = free_choices(designs[name])
                choices.append(choose_method(Piloting(own, pixels, None), "pseudo", draws.key, free=free, splits=1))
        warn_if_unsettled([pilot for choice in choices for pilot in choice.pilots])
        result = _measured(field_set, [pixels[0] for pixels, _ in prepared], choices, draws, errors)
        notes: dict[str, object] = {"errors": errors} | ({"geographic": True} if located.is_on_earth else {})
        declared = {
            name: Located(source, grid, located.spacing_unit, len(np.shape(source.values)) - grid.ndim).beam
            for name, source in sources.items()
            if fields[name].beam is None
        }
        units = tuple(source.unit for source in sources.values())
        result = dataclasses.replace(result, spacing_unit=located.spacing_unit, _units=units, _notes=json.dumps(notes))
        return deliver(with_declared_beams(result, declared))


def _measured(
    fields: FieldSet, maps: list[np.ndarray], choices: list[Choice], draws: Draws, errors: Errors
) -> JointResult:
    """From each map's own plan to the result."""
    plans = [choice.plan for choice in choices]
    crosses = cross_pilots(plans, maps)
    named: ByPair[SpectrumLike] = ByPair(
        ((fields.labels[a], fields.labels[b]), spectrum) for (a, b), spectrum in crosses.items()
    )
    plan = make_joint_plan(fields, plans, named)
    spectra: JointSpectra = plan.fiducial
    reliefs = [relief for own in plan.plans for relief in own.settings.reliefs()]
    sky = [
        spectrum * reliefs[a] * reliefs[b] if np.ndim(spectrum.native) else spectrum
        for spectrum, (a, b) in zip(plan.on_modes(spectra), fields.pairs, strict=True)
    ]
    means = _bin_means(plan, sky)
    power = np.asarray(_host_bandpowers(plan.meter, *maps))
    isotropic = joint_covariance(plan, spectra, sky, draws)
    of_shape = _shape_covariance(plan, choices, means)
    subject = _subject(plan, maps, sky, [means, power, np.sqrt(isotropic.diagonal()).reshape(power.shape)])
    covariance = gaussian = isotropic * subject.growth(fields.pairs) + of_shape
    if errors != "gaussian":
        finding = find_excess(subject, plan.plans[0], fields.pairs, isotropic + of_shape)
        if (excess := finding.excess(errors)) is not None:
            covariance = gaussian + excess
        if finding.evidence.is_significant():
            advice = finding.source.advice(fields.labels[finding.source.field]) if finding.source else ""
            note_growth(growth_of(covariance, gaussian), advice)
    return JointResult(fields.by_pair(power), covariance, gaussian, joint_estimator_for(plan))
