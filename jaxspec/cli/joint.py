"""`jaxspec joint`."""

import contextlib
import dataclasses
import glob
import itertools
import re
import string
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, cast

import click

from jaxspec.choices.excess.errors import Errors
from jaxspec.choices.method import MethodChoice
from jaxspec.cli.fit import Fitting
from jaxspec.cli.inputs import Inputs, open_inputs
from jaxspec.cli.options import MapOptions
from jaxspec.cli.outputs import Outputs
from jaxspec.cli.pictures import draw_joint
from jaxspec.cli.session import plain, say
from jaxspec.fields.field_sets import FieldSet
from jaxspec.fields.labels import Pair
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.inference.estimate.geometry import GeometryChoice, on_its_geometry
from jaxspec.inference.estimate.inputs import turned_options
from jaxspec.inference.joint.call import estimate_joint
from jaxspec.inference.joint.field import Field
from jaxspec.inference.null_tests import NullTests, null_test, usual_null_tests
from jaxspec.inference.survey.patches import Patch
from jaxspec.intake.conventions import Frame, are_mirrored, is_mirrored
from jaxspec.intake.labelled import Declared
from jaxspec.intake.maps import Map
from jaxspec.intake.wcs import whole
from jaxspec.io.export.archive import save as save_result
from jaxspec.io.export.multipoles import check_is_map
from jaxspec.io.export.tables import table_format, write_table
from jaxspec.io.export.tracers import Tracer, check_tracers
from jaxspec.io.formats.text.cells import Decimal
from jaxspec.io.theory.redshifts import read_redshifts, redshift_file
from jaxspec.results.base import annotated
from jaxspec.results.joint import JointResult, with_declared_beams


def _for_each(values: Sequence[str], count: int, flag: str) -> list[str | None]:
    """An option is given once for all the maps, or once for each. `none` leaves one out."""
    if len(values) not in (0, 1, count):
        raise ValueError(
            f"{flag} is given {len(values)} times for {count} maps; give it once, or once for each, with none where a "
            "map has none."
        )
    listed = list(values) if len(values) == count else [next(iter(values), "none")] * count
    return [None if value.lower() == "none" else value for value in listed]


def _files(text: str | None) -> tuple[Path, ...]:
    """One file, or several with commas between them. Each may be a pattern."""
    if text is None:
        return ()
    parts = [text] if Path(text).exists() else text.split(",")
    matches = ([part] if Path(part).exists() else sorted(glob.glob(part)) or [part] for part in parts)
    return tuple(map(Path, itertools.chain(*matches)))


def _default_names(maps: Sequence[MapOptions]) -> list[str]:
    """Those of the files, if they differ, and else letters. Numbered splits lose their last word."""

    def name_of(paths: Sequence[Path]) -> str:
        stems = [path.name.partition(".")[0] for path in paths]
        shared = {re.sub(r"[-_ ][a-zA-Z]*\d+$", "", stem) for stem in stems}
        return shared.pop() if len(shared) == 1 < len(stems) else stems[0]

    stems = [name_of(own.maps) for own in maps]
    return (
        stems
        if len(set(stems) - {""}) == len(stems)
        else [f"{string.ascii_lowercase[n % 26]}{n // 26 or ''}" for n in range(len(maps))]
    )


def _tracer(kind: str | None, table: str | None, decimal: Decimal | None) -> Tracer | None:
    if kind is None:
        if table is not None:
            raise ValueError("--nz belongs to a tracer; give --tracer counts or --tracer shear for that field too.")
        return None
    return Tracer(cast(Any, kind), *(() if table is None else read_redshifts(table, decimal)))


def _null_pairs(text: str, labels: FieldSet) -> list[Pair]:
    pairs = [tuple(part.split(",")) for part in text.split(":")]
    if len(pairs) != 2 or any(len(pair) != 2 for pair in pairs):
        raise ValueError(
            f"--null must be two spectra, each a pair of {', '.join(labels.labels)}, as in a,a:b,b; not {text!r}."
        )
    return [labels.keys[labels.index_of(pair, "--null")] for pair in pairs]


def _facing_alike(inputs: Sequence[Inputs], patches: Sequence[Patch]) -> list[Patch]:
    """Polarisation on a mirrored sky has been flipped, so that B keeps its sign. The scalar maps must follow it."""
    mirrored = are_mirrored(
        is_mirrored(own.sky.first.declared, own.sky.conventions[0], whole(own.grid.shape))
        for own in inputs
        if own.sky.conventions and isinstance(own.grid, Grid)
    )

    def followed(patch: Patch) -> Patch:
        frame = Frame(Declared(), "array", whole(patch.grid.shape), mirrored=True)
        options = turned_options(patch.options, frame, "T", patch.grid)
        return Patch(frame.flipped(patch.data), patch.grid, frame.flipped(patch.mask), options)

    pairs = zip(inputs, patches, strict=True)
    return [followed(patch) if mirrored and own.components == "T" else patch for own, patch in pairs]


def _as_fields(names: Sequence[str], inputs: Sequence[Inputs]) -> FieldSet:
    for name, own in zip(names, inputs, strict=True):
        if own.sky.planes > 1:
            raise ValueError(
                f"{name} holds several planes. For Stokes maps give --components; give splits as files of their own."
            )
    return FieldSet(tuple(names), tuple(own.components for own in inputs))


def _measure(names: Sequence[str], inputs: Sequence[Inputs], **choices: Any) -> JointResult:
    patches = _facing_alike(inputs, [own.read_whole(None) for own in inputs])
    maps = {}
    fields = {}
    for name, own, patch in zip(names, inputs, patches, strict=True):
        maps[name] = Map(
            patch.data, patch.grid, plain(own.sky.unit), own.sky.spacing_unit, is_on_earth=own.sky.is_on_earth
        )
        components = cast(Literal["T", "QU", "TQU"], own.components)
        fields[name] = Field(mask=patch.mask, components=components, splits=own.is_split, **cast(Any, patch.options))
    result = estimate_joint(maps, None, fields, inputs[0].edges, fill=None, **choices)
    return with_declared_beams(result, {name: own.declared_beam for name, own in zip(names, inputs, strict=True)})


def run(
    *,
    maps: tuple[str, ...],
    names: tuple[str, ...],
    nulls: tuple[str, ...],
    fit: str | None,
    fit_range: str | None,
    fit_spectrum: str | None,
    method: MethodChoice,
    errors: Errors,
    geometry: GeometryChoice,
    precision: float,
    output: Path | None,
    save: Path | None,
    plot: Path | None,
    dl: bool,
    overwrite: bool,
    pixel: str | None,
    unit: str | None,
    bins: str | None,
    pixel_window: bool,
    detrend: str,
    fill: str,
    decimal: Decimal | None,
    **by_map: tuple[str, ...],
) -> None:
    """`by_map` holds the options that may be given once for each map."""
    each = {name: _for_each(values, len(maps), f"--{name.replace('_', '-')}") for name, values in by_map.items()}
    kinds, tables = each.pop("tracer"), each.pop("nz")
    shared = MapOptions(
        pixel=pixel, unit=unit, bins=bins, pixel_window=pixel_window, detrend=detrend, fill=fill, decimal=decimal
    )
    options = []
    for number, text in enumerate(maps):
        own = {name: values[number] for name, values in each.items()}
        files = {"maps": _files(text), "masks": _files(own.pop("mask")), "templates": _files(own.pop("template"))}
        options.append(dataclasses.replace(shared, **cast(Any, files | own)))
    labels = list(names) or _default_names(options)
    if len(set(labels)) != len(maps) or len(labels) != len(maps):
        raise ValueError(f"--name must be given once for each of the {len(maps)} maps, and the names must differ.")
    FieldSet(tuple(labels), ("T",) * len(labels))  # too many are refused before any file is opened
    is_sacc = output is not None and table_format(output) == "sacc"
    given = {name: _tracer(kind, table, decimal) for name, kind, table in zip(labels, kinds, tables, strict=True)}
    tracers = {name: tracer for name, tracer in given.items() if tracer}
    if tracers and not is_sacc:
        raise ValueError("--tracer and --nz are for a SACC file; add -o NAME.sacc.")
    if fit is None and (fit_range or fit_spectrum):
        raise ValueError("--fit-range and --fit-spectrum need a model; add --fit powerlaw.")
    read = [path for own in options for path in own.files]
    read += [redshift_file(table)[0] for table in tables if table]
    outputs = Outputs(read, overwrite, table=output, plot=plot, save=save)
    with contextlib.ExitStack() as stack:
        inputs = [stack.enter_context(open_inputs(options[0]))]
        inputs += [stack.enter_context(open_inputs(own, inputs[0].sky.first)) for own in options[1:]]
        if is_sacc:
            check_is_map(inputs[0].grid.dimensions, "SACC")

        def measured(grid: AnyGrid | None) -> JointResult:
            with contextlib.ExitStack() as moved:
                for own in inputs:
                    moved.enter_context(own.on(grid))
                return _measure(labels, inputs, method=method, errors=errors, precision=precision)

        first = inputs[0]
        fields = _as_fields(labels, inputs)
        check_tracers(fields, tracers)
        differences = [_null_pairs(text, fields) for text in nulls]
        fitting = fit and Fitting.of(fields, fit, fit_range, fit_spectrum)
        result = on_its_geometry(measured, first.grid, first.sky.curvature, geometry, lambda: first.usable(None))

    tests = [*usual_null_tests(result), *(null_test(result, *pairs) for pairs in differences)]
    outcome, notes = fitting.attempted(result) if fitting else (None, {})
    if tests:
        notes["null_tests"] = {own.name: {"chi2": own.chi2, "dof": own.dof, "pte": own.pte} for own in tests}
    result = annotated(result, notes)
    outputs.write(
        table=lambda path: write_table(result, path, tracer=tracers or None),
        plot=lambda path: draw_joint(result, outcome, tests, dl, path),
        save=lambda path: save_result(result, path),
    )
    if any(own.beam and own.noise is None and not files.is_split for own, files in zip(options, inputs, strict=True)):
        say("a beam is divided out of the noise too, so noise turns up in auto-spectra at high k; --noise removes it.")
    click.echo("\n\n".join(map(repr, filter(None, [result, tests and NullTests(tests), outcome]))))
