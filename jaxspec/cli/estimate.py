"""`jaxspec estimate`."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import click
import jax
import numpy as np
from jax.sharding import Mesh

from jaxspec.choices.excess.errors import Errors
from jaxspec.choices.method import MethodChoice
from jaxspec.cli.arguments import parse_range
from jaxspec.cli.fit import Fitting
from jaxspec.cli.inputs import Inputs, open_inputs
from jaxspec.cli.options import MapOptions
from jaxspec.cli.outputs import Outputs
from jaxspec.cli.pictures import draw_fit, draw_results
from jaxspec.cli.session import plain, say
from jaxspec.estimators.covariance.draws import Draws
from jaxspec.fields.stokes import Stokes
from jaxspec.filters.beams import GaussianBeam
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.geometry.sphere.grids import SphereGrid
from jaxspec.inference.estimate.call import estimate, with_units
from jaxspec.inference.estimate.geometry import GeometryChoice, on_its_geometry
from jaxspec.intake.coordinates import SAME_PIXELS
from jaxspec.io.export.archive import save
from jaxspec.io.export.candl import check_folder, write_candl
from jaxspec.io.export.multipoles import check_is_cmb, check_is_map
from jaxspec.io.export.tables import table_format, write_table
from jaxspec.io.maps.sky_files import SkyFiles
from jaxspec.io.surveys.checkpoints import Checkpoints
from jaxspec.results.base import annotated
from jaxspec.results.record import measured_grid
from jaxspec.results.result import Result, with_beams
from jaxspec.runtime.execution.meshes import initialize_processes
from jaxspec.runtime.progress import track
from jaxspec.runtime.randomness import key_or_default


@dataclasses.dataclass(frozen=True)
class Options:
    """The options that only this command has."""

    method: MethodChoice
    errors: Errors
    geometry: GeometryChoice
    patch: int | None
    distributed: bool
    precision: float
    cross: Path | None
    cross_masks: tuple[Path, ...]
    cross_beam: str | None
    cross_noise: str | None
    cross_hdu: str | None
    fit: str | None
    fit_range: str | None
    fit_spectrum: str | None
    output: Path | None
    tracers: tuple[str, ...]
    frequencies: tuple[float, ...]
    candl: Path | None
    save: Path | None
    dl: bool
    plot: Path | None
    overwrite: bool

    def check(self, maps: MapOptions) -> None:
        """Refuse, before the work, options that do not go together."""
        is_sacc = self.output is not None and table_format(self.output) == "sacc"
        if maps.plane == "all" and (is_sacc or self.save or self.candl or self.fit or self.cross or self.patch):
            raise ValueError("SACC, --save, --candl, --fit, --cross and --patch are for one plane; give --plane N.")
        if self.cross is None and (self.cross_masks or self.cross_beam or self.cross_noise or self.cross_hdu):
            raise ValueError("the --cross-... options describe a second map; give it with --cross.")
        if self.cross and self.patch:
            raise ValueError("a cross-spectrum is measured in one piece; leave out --patch.")
        if self.fit is None and (self.fit_range or self.fit_spectrum):
            raise ValueError("--fit-range and --fit-spectrum need a model; add --fit powerlaw.")
        if (self.tracers or self.frequencies) and not (
            is_sacc and len(self.tracers) == len(self.frequencies) == 1 + bool(self.cross)
        ):
            raise ValueError("--tracer and --frequency go together, once for each map, with -o NAME.sacc.")
        if self.distributed and not self.patch:
            raise ValueError("--distributed deals patches among processes; add --patch 512.")
        parse_range(self.fit_range)
        if self.candl is not None:
            check_folder(self.candl, self.overwrite)

    def check_exports(self, skies: Sequence[SkyFiles]) -> None:
        """Refuse, before the work, a format that cannot hold the spectra of these maps."""
        sky = skies[0]
        is_sacc = self.output is not None and table_format(self.output) == "sacc"
        if is_sacc or self.candl:
            check_is_map(sky.grid.dimensions, "SACC" if is_sacc else "candl")
        if self.tracers or self.candl:
            top = math.pi * math.hypot(*(1 / step for step in sky.grid.spacing))
            top = sky.grid.lmax if isinstance(sky.grid, SphereGrid) else top
            check_is_cmb(top, sky.spacing_unit, sky.is_on_earth, [own.unit for own in skies], "a CMB likelihood")

    def second_map(self, maps: MapOptions) -> MapOptions | None:
        """The second map has the first one's mask and beam, unless it is given its own."""
        if self.cross is None:
            return None
        beam = None if self.cross_beam == "none" else self.cross_beam or maps.beam
        masks = self.cross_masks or maps.masks
        return dataclasses.replace(
            maps,
            maps=(self.cross,),
            masks=masks,
            beam=beam,
            noise=self.cross_noise,
            hdu=self.cross_hdu,
            noise_hdu=None,
            theory=None,
            unit=None,
        )


def _measure(inputs: Inputs, other: Inputs | None, plane: int | None, options: Options) -> Result:
    if other is not None and (
        not np.allclose(other.grid.spacing, inputs.grid.spacing, rtol=SAME_PIXELS)
        or other.is_split
        or len(other.components) > 1
    ):
        raise ValueError("the second map must be one scalar map with the first one's pixels; reproject it onto them.")

    def measured(grid: AnyGrid | None) -> Result:
        with inputs.on(grid), other.on(grid) if other else contextlib.nullcontext():
            return _measure_on_grid(inputs, other, plane, options)

    return on_its_geometry(measured, inputs.grid, inputs.sky.curvature, options.geometry, lambda: inputs.usable(plane))


def _measure_on_grid(inputs: Inputs, other: Inputs | None, plane: int | None, options: Options) -> Result:
    patch = inputs.read_whole(plane)
    second = None if other is None else other.read_whole(plane if other.sky.planes > 1 else None)
    result = estimate(
        patch.data,
        patch.grid,
        patch.mask,
        inputs.edges,
        method=options.method,
        errors=options.errors,
        theory=inputs.theory,
        components=cast(Any, inputs.components),
        splits=inputs.is_split,
        second=second and second.data,
        second_mask=second and second.mask,
        second_beam=second and (second.options["beam"] or GaussianBeam(0.0)),
        second_noise=second and second.options["noise"],
        precision=options.precision,
        fill=None,
        **patch.options,
    )
    return result if plane is None else annotated(result, {"plane": plane})


def _measure_planes(inputs: Inputs, other: Inputs | None, options: Options) -> list[Result]:
    results = []
    planes = inputs.planes()
    for plane in track(planes, "planes"):
        try:
            results.append(_measure(inputs, other, plane, options))
        except ValueError as error:
            # Cubes often end in blank planes, which should not cost the user all the others.
            if not results and plane == planes[-1]:
                raise
            say(f"plane {plane} is left out: {error}")
    return results


def _survey(inputs: Inputs, options: Options, checkpoints: Checkpoints) -> Result:
    if inputs.grid.ndim != 2 or options.patch is None:
        raise ValueError("--patch works on 2-D maps; leave it out for a cube or a HEALPix map.")
    result = inputs.loader.survey(
        options.patch,
        checkpoints,
        edges=inputs.edges,
        theory=inputs.theory,
        method=options.method,
        errors=options.errors,
        draws=Draws(key_or_default(None), options.precision),
        mesh=Mesh(np.array(jax.devices()), ("patches",)),
        geometry=options.geometry,
        plane=inputs.planes()[0],
    )
    if checkpoints.reused:
        say(f"resumed with {checkpoints.reused - 1} patches already done.")
    given = {"beam": inputs.options.beam, "noise": inputs.options.noise, "pixel_window": inputs.options.pixel_window}
    return annotated(result, {name: value for name, value in given.items() if value is not None})


def run(**values: Any) -> None:
    maps = MapOptions.taken_from(values)
    options = Options(**values)
    options.check(maps)
    second = options.second_map(maps)
    files = list(dict.fromkeys(maps.files + (second.files if second else [])))
    outputs = Outputs(files, options.overwrite, table=options.output, plot=options.plot, save=options.save)
    if options.distributed:
        initialize_processes()
    folder = Path(f"{outputs.paths['table']}.parts") if options.patch and options.output else None
    checkpoints = Checkpoints(
        folder, files, {**vars(maps), "measuring": (options.method, options.errors, options.patch, options.precision)}
    )
    with (
        open_inputs(maps) as inputs,
        open_inputs(second, inputs.sky.first) if second else contextlib.nullcontext() as other,
    ):
        options.check_exports([entry.sky for entry in (inputs, other) if entry])
        fitting = options.fit and Fitting.of(
            Stokes(inputs.components), options.fit, options.fit_range, options.fit_spectrum
        )
        results = [_survey(inputs, options, checkpoints)] if options.patch else _measure_planes(inputs, other, options)
        shown = None
        if options.plot and isinstance(grid := measured_grid(results[0].settings), SphereGrid):
            with inputs.on(grid), warnings.catch_warnings(action="ignore"):  # its notes have been given
                shown = inputs.read_whole(inputs.planes()[0])
    if jax.process_index():
        return
    units = tuple(plain(entry.sky.unit) for entry in (inputs, other) if entry)
    notes: dict[str, Any] = {"files": [path.name for path in files]}
    if inputs.sky.conventions:
        notes["convention"] = inputs.sky.conventions[0]
    fit = None
    beams = [entry.declared_beam for entry in (inputs, other) if entry]
    results = [
        with_units(with_beams(result, beams), units, inputs.sky.spacing_unit, inputs.sky.is_on_earth)
        for result in results
    ]
    if fitting:
        fit, of_fit = fitting.attempted(results[0])
        notes |= of_fit
    results = [annotated(result, notes) for result in results]
    if reason := results[0].settings.get("method_note"):
        say(reason)
    tracer: Any = options.tracers or None

    def draw(path: Path) -> None:
        if fit is None:
            draw_results(results, inputs.theory, options.dl, path, shown)
        else:
            draw_fit(fit, options.dl, path, shown)

    outputs.write(
        table=lambda path: write_table(results, path, tracer=tracer, frequency=cast(Any, options.frequencies or None)),
        plot=draw,
        save=lambda path: save(results[0], path),
    )
    if options.candl is not None:
        say(f"wrote {write_candl(results[0], options.candl, overwrite=options.overwrite)}")
    checkpoints.clear()
    if maps.beam and maps.noise is None and results[0].noise is None and options.cross is None:
        say("the beam is divided out of the noise too, so noise turns up at high k; --noise or splits remove it.")
    click.echo("\n\n".join(map(repr, [*results, *filter(None, [fit])])))
