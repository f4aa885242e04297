"""One call from a map to bandpowers with error bars."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Literal, Unpack

import numpy as np

from jaxspec.choices.excess.errors import Errors, check_errors
from jaxspec.choices.method import MethodChoice
from jaxspec.choices.pilot.refinement import Piloting
from jaxspec.estimators.core.options import SharedOptions
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.settings import Settings, Summary
from jaxspec.estimators.covariance.draws import Draws
from jaxspec.estimators.estimator import Estimator
from jaxspec.estimators.observation.noise import Noise
from jaxspec.estimators.planning import make_plan
from jaxspec.estimators.polarized import estimator_for
from jaxspec.fields.field_sets import FieldSet
from jaxspec.fields.labels import Labels
from jaxspec.fields.spectrum import Spectra, SpectrumLike
from jaxspec.fields.stokes import Stokes
from jaxspec.filters.prewhiteners import DiscDifference
from jaxspec.filters.tapers import Slepian, soft_edge
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.inference.estimate.geometry import GeometryChoice, on_its_geometry
from jaxspec.inference.estimate.inputs import OnSky, check_is_cube, free_choices, prepare
from jaxspec.inference.estimate.measuring import Estimate, Prepared, estimate_fields
from jaxspec.intake.conventions import Convention
from jaxspec.intake.fill import Fill
from jaxspec.intake.located import gathered, gathered_field, locate
from jaxspec.results.base import annotated
from jaxspec.results.result import Result, with_beams
from jaxspec.runtime.arrays import parameter
from jaxspec.runtime.execution.precision import float64
from jaxspec.runtime.randomness import key_or_default
from jaxspec.runtime.types import Array, ArrayLike


def estimate(
    data: ArrayLike,
    spacing: AnyGrid | ArrayLike | None = None,
    mask: ArrayLike | None = None,
    edges: ArrayLike | None = None,
    *,
    method: MethodChoice = "auto",
    errors: Errors = "auto",
    geometry: GeometryChoice = "auto",
    theory: Spectra | None = None,
    components: Literal["T", "TQU", "QU"] = "T",
    convention: Convention | None = None,
    splits: bool = False,
    second: ArrayLike | None = None,
    second_mask: ArrayLike | None = None,
    second_beam: SpectrumLike | None = None,
    second_noise: Noise | None = None,
    key: Array | None = None,
    precision: float = 0.02,
    fill: Fill = "auto",
    **options: Unpack[SharedOptions],
) -> Result:
    """Bandpowers and their covariance, with everything else chosen from the data.

    A bandpower is the mean over its bin of P(k) = <|integral of d(x) exp(-i k x) dx|^2> / volume, so white noise has
    its variance times the pixel volume. The method is that of Das, Hajian & Spergel (2009, arXiv:0809.1092).

    A smooth pilot spectrum serves as the fiducial. For the paper's method, a stencil is fitted to flatten it, and
    the stencil's support and the apodisation are those that give the smallest errors. The same input gives the
    same result.

    Args:
        data: A series, a map or a cube: an array, a `Map` from `read_map`, an HDU, a pixell map, a DataArray or a
            pandas Series. NaN pixels count as masked, and so do those that a DataArray declares missing. Where the
            mask, the noise, the templates and a second field have labels, they are aligned with the data by those.
        spacing: The pixel size, as for `Grid`, or a grid such as `Healpix(nside)`. By default it comes from the data.
        mask: 0 for unusable pixels; other values are weights.
        edges: Bin edges, in radians per unit of the spacing or as astropy quantities. By default up to 16 bins reach
            the Nyquist frequency, or 2 nside.
        method: `"pseudo"`, `"optimal"`, or `"auto"`, which takes the optimal method where it shrinks the errors
            enough to be worth its time. `result.settings["method_note"]` then says what it took and gained.
        errors: `"gaussian"` gives the errors of a Gaussian field. `"empirical"` adds the excess covariance that the
            map shows, where its power varies from place to place. `"auto"` adds that only if it is significant,
            and an `AssumptionWarning` then says by how much the errors grew.
        geometry: For a map whose header or coordinates place it on a sphere. `"auto"` takes the `"flat"` sky where that
            moves no bandpower by more than 0.4 of its error. Elsewhere it takes the `"curved"` one, if the rows are
            parallels, and refuses the map if they are not.
        theory: A guess at the spectrum. The pilot takes on its features if the data bear them out.
        components: `"TQU"` or `"QU"` if an axis before the map's runs over Stokes parameters. If it is
            labelled with their letters, it may be any axis, and in any order.
        convention: That of Q and U: `"iau"`, `"cosmo"` or `"array"`. By default a map with a header or a WCS has its
            own, as in the command, and a bare array has the array's.
        splits: Whether the first axis runs over maps of one sky with independent noise.
        second: Another scalar field on the same grid, whose noise is independent. The result is then the
            cross-spectrum, with both auto-spectra in its `autos`.
        second_mask: Its mask; by default `mask`.
        second_beam: Its beam; by default `beam`. `GaussianBeam(0)` says that it has none.
        second_noise: Its noise, to be subtracted from its auto-spectrum. `noise` is that of the first field alone.
        key: The random key of the covariance, in the bins where its formula does not hold.
        precision: The relative precision of the error bars. Below 0.02, the formula is not used at all.
        fill: The value that marks missing pixels, or None if there is none. By default, padding and marks such
            as -9999 are found and masked, with an `AssumptionWarning`.
        **options: Arguments of `Estimator`, such as `beam`, `noise` and `templates`. A given `fiducial` is used as
            it is. So are `tapers` and a `prewhitener`, and they select the paper's method.

    Returns:
        The bandpowers `(bins,)`, in the data's unit squared times the pixel volume, with their covariance and the
        estimator that measured them.

    Raises:
        ValueError: If the map is constant or wholly masked, a shape is wrong, or a bin is empty or far too narrow.
        TypeError: If the spacing is not known, or an option does not exist.
        MemoryError: If the map is too large to plan in one piece; `survey` cuts it into patches.

    Example:
        >>> result = js.estimate(np.random.default_rng(0).normal(size=(32, 32)), 1.0, edges=[0.5, 3.0])
        >>> bool(np.all(np.abs(result.power - 1) < 3 * result.error))
        True
    """
    if second is None and not (second_mask is None and second_beam is None and second_noise is None):
        raise TypeError("second_mask, second_beam and second_noise describe a second field; give it as second=.")
    if second is not None and (splits or components != "T"):
        raise ValueError("a cross-spectrum is that of two scalar maps; leave out splits and components.")
    check_errors(errors)
    leading = int(splits) + len(Stokes(components).axis)
    stored = locate(gathered_field(data, components, splits), spacing, leading)
    edges = stored.edges(edges)
    if not leading:
        check_is_cube(stored.values, stored.spacing)

    def measured(grid: AnyGrid | None) -> Result:
        located = stored.on(grid)
        draws = Draws(key_or_default(key), parameter(precision, "precision"))
        shared = located.options(options)
        sky = OnSky(located.source.declared, convention)
        weights = located.mask(mask)
        first = prepare(located.values, located.spacing, weights, edges, components, splits, shared, fill, sky)
        fields = [Prepared(*first, free_choices(options), method, theory)]
        beams = [located.beam if options.get("beam") is None else None]
        units = [located.unit]
        labels: Labels = Stokes(components)
        names = [""] * len(components)
        if second is not None:
            other = dataclasses.replace(located, source=gathered(second), axes=())
            own: SharedOptions = {**options, "noise": second_noise, "beam": second_beam or options.get("beam")}
            own = located.options(own, other.unit)
            other_mask = located.mask(mask if second_mask is None else second_mask)
            maps, settings = prepare(located.second(second), first[1].grid, other_mask, edges, "T", False, own, fill)
            fields.append(fields[0]._replace(maps=maps, settings=settings))
            beams.append(other.beam if own["beam"] is None else None)
            units.append(other.unit)
            labels = FieldSet(("first", "second"), ("T", "T"))
            names = ["the first map", "the second map"]
        found = estimate_fields(labels, fields, edges is not None, draws, errors, names)
        result = _as_result(found, {"errors": errors} | ({"splits": len(first[0])} if splits else {}))
        return with_units(with_beams(result, beams), tuple(units), located.spacing_unit, located.is_on_earth)

    with float64() as deliver:
        return deliver(
            on_its_geometry(measured, stored.spacing, stored.curvature, geometry, lambda: stored.usable(mask))
        )


def _as_result(found: Estimate, notes: Summary) -> Result:
    whole = found.measured.plan

    def view(plan: Plan, spectra: slice, reasons: Sequence[str]) -> Result:
        rows = np.arange(len(found.covariance)).reshape(len(found.measured.power), -1)[spectra].ravel()
        part = np.ix_(rows, rows)
        reason = " For the second map, ".join(dict.fromkeys(filter(None, reasons)))
        return Result(
            plan.k,
            plan.settings.edges.copy(),
            plan.as_given(found.measured.power[spectra]),
            found.covariance[part],
            estimator_for(plan),
            plan.as_given(found.measured.noise[spectra]) if "splits" in notes else None,
            _notes=json.dumps(({"method_note": reason} if reason else {}) | notes),
            _shape_covariance=found.of_shape[part],
            _gaussian_covariance=None if found.gaussian is None else found.gaussian[part],
            _splits=found.splits,
        )

    if len(whole.fields) == 1:
        return view(whole, slice(None), found.reasons)
    autos = tuple(view(whole.alone(n), slice(2 * n, 2 * n + 1), [reason]) for n, reason in enumerate(found.reasons))
    return dataclasses.replace(view(whole.crossed(), slice(1, 2), found.reasons), autos=autos)


def with_units(result: Result, units: tuple[str, ...], spacing_unit: str, is_on_earth: bool) -> Result:
    """`units` are those of the map, or of the two maps of a cross-spectrum."""
    autos = result.autos and tuple(
        with_units(auto, (unit,), spacing_unit, is_on_earth) for auto, unit in zip(result.autos, units, strict=True)
    )
    result = annotated(result, {"geographic": True}) if is_on_earth else result
    return dataclasses.replace(result, unit=units[0], spacing_unit=spacing_unit, autos=autos)


def paper_estimator(maps: np.ndarray, settings: Settings, theory: Spectra | None) -> Estimator:
    """An estimator with the paper's tapers and discs, scaled to these pixels and bins. Call it in float64."""
    settings, _ = Piloting(settings, maps, theory)(False)
    # The tapers' band must fit in the narrowest bin.
    nw = float(np.clip(np.floor(np.diff(settings.edges).min() / settings.grid.fundamental) / 2, 1, 3))
    prewhitener = DiscDifference(0.8 * min(settings.grid.spacing), 0.02)
    tapers = Slepian(nw) if isinstance(settings.grid, Grid) else soft_edge(settings.grid)
    return estimator_for(make_plan(settings.replace(tapers=tapers, prewhitener=prewhitener)))
