"""`jaxspec joint`."""

import contextlib
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, cast

import click

from jaxspec import plot as plots
from jaxspec.choices.excess.errors import Errors
from jaxspec.choices.method import MethodChoice
from jaxspec.cli.inputs import Inputs, open_inputs
from jaxspec.cli.options import MapOptions
from jaxspec.cli.outputs import Outputs
from jaxspec.cli.session import plain, say
from jaxspec.fields.field_sets import FieldSet
from jaxspec.geometry.flat.grid import Grid
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.inference.estimate.geometry import GeometryChoice, on_its_geometry
from jaxspec.inference.estimate.inputs import turned_options
from jaxspec.inference.joint.call import estimate_joint
from jaxspec.inference.joint.field import Field
from jaxspec.inference.survey.patches import Patch
from jaxspec.intake.conventions import Frame, are_mirrored, is_mirrored
from jaxspec.intake.labelled import Declared
from jaxspec.intake.maps import Map
from jaxspec.intake.wcs import whole
from jaxspec.io.export.archive import save as save_result
from jaxspec.io.export.figures import new_figure, save_figure
from jaxspec.io.export.multipoles import check_is_map
from jaxspec.io.export.tables import table_format, write_table
from jaxspec.io.formats.text.cells import Decimal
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
    """One file, or several with commas between them."""
    if text is None:
        return ()
    return (Path(text),) if Path(text).exists() else tuple(map(Path, text.split(",")))


def _default_names(maps: Sequence[MapOptions]) -> list[str]:
    """Those of the files, if they differ, and else letters."""
    stems = [own.maps[0].name.partition(".")[0] for own in maps]
    return stems if len(set(stems) - {""}) == len(stems) else [chr(ord("a") + number) for number in range(len(maps))]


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


def _check_are_fields(names: Sequence[str], inputs: Sequence[Inputs]) -> None:
    FieldSet(tuple(names), tuple(own.components for own in inputs))
    for name, own in zip(names, inputs, strict=True):
        if own.is_split or own.sky.planes > 1:
            raise ValueError(
                f"{name} holds several maps, but a field is one. For Stokes maps give --components; give splits and "
                "planes as fields of their own."
            )


def _measure(names: Sequence[str], inputs: Sequence[Inputs], **choices: Any) -> JointResult:
    patches = _facing_alike(inputs, [own.read_whole(None) for own in inputs])
    maps = {}
    fields = {}
    for name, own, patch in zip(names, inputs, patches, strict=True):
        maps[name] = Map(
            patch.data, patch.grid, plain(own.sky.unit), own.sky.spacing_unit, is_on_earth=own.sky.is_on_earth
        )
        components = cast(Literal["T", "QU", "TQU"], own.components)
        fields[name] = Field(mask=patch.mask, components=components, **cast(Any, patch.options))
    result = estimate_joint(maps, None, fields, inputs[0].edges, fill=None, **choices)
    return with_declared_beams(result, {name: own.declared_beam for name, own in zip(names, inputs, strict=True)})


def run(
    *,
    maps: tuple[str, ...],
    names: tuple[str, ...],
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
    if output is not None:
        table_format(output)
    outputs = Outputs([path for own in options for path in own.files], overwrite, table=output, plot=plot, save=save)
    with contextlib.ExitStack() as stack:
        inputs = [stack.enter_context(open_inputs(options[0]))]
        inputs += [stack.enter_context(open_inputs(own, inputs[0].sky.first)) for own in options[1:]]
        if output is not None and table_format(output) == "sacc":
            check_is_map(inputs[0].grid.dimensions, "SACC")

        def measured(grid: AnyGrid | None) -> JointResult:
            with contextlib.ExitStack() as moved:
                for own in inputs:
                    moved.enter_context(own.on(grid))
                return _measure(labels, inputs, method=method, errors=errors, precision=precision)

        first = inputs[0]
        _check_are_fields(labels, inputs)
        result = on_its_geometry(measured, first.grid, first.sky.curvature, geometry, lambda: first.usable(None))

    def draw(path: Path) -> None:
        count = sum(len(own.components) for own in inputs)
        figure = new_figure(1 + 2.8 * count, 1 + 2.1 * count)
        plots.triangle(result, dl=dl, figure=figure)
        save_figure(figure, path)

    outputs.write(table=lambda path: write_table(result, path), plot=draw, save=lambda path: save_result(result, path))
    if any(own.beam and own.noise is None for own in options):
        say("a beam is divided out of the noise too, so noise turns up in auto-spectra at high k; --noise removes it.")
    click.echo(repr(result))
