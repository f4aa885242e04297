"""`jaxspec estimate`."""

import dataclasses
from pathlib import Path
from typing import Any

import click
import numpy as np

from jaxspec import plot
from jaxspec.cli.inputs import Inputs, input_files, open_inputs
from jaxspec.cli.outputs import Outputs
from jaxspec.cli.session import plain, say
from jaxspec.estimators.planning import check_size
from jaxspec.inference.estimate import estimate
from jaxspec.inference.result import Result, annotated
from jaxspec.inference.survey import Patch, survey, tiles
from jaxspec.io.archive import save
from jaxspec.io.checkpoints import Checkpoints
from jaxspec.io.figures import new_figure
from jaxspec.io.geometry import warn_of_strain
from jaxspec.io.tables import table_format, write_table
from jaxspec.runtime.progress import track

_ONLY_OUTPUT = ("output", "plot", "save", "dl", "overwrite")


def _measure(inputs: Inputs, patch: Patch, plane: int | None) -> Result:
    result = estimate(
        patch.data,
        patch.grid,
        patch.mask,
        inputs.edges,
        theory=inputs.theory,
        components=inputs.components,
        splits=len(inputs.layers) > 1,
        precision=inputs.options["precision"],
        fill=None,
        **patch.options,
    )
    notes = {"plane": plane, "convention": next(iter(inputs.conventions), None)}
    return annotated(result, {name: value for name, value in notes.items() if value is not None})


def _survey(inputs: Inputs, size: int, checkpoints: Checkpoints) -> Result:
    if len(inputs.layers) > 1 or len(inputs.components) > 1 or inputs.grid.ndim != 2 or len(inputs.planes()) > 1:
        raise ValueError("--patch works on one scalar 2-D map; leave out other maps, --components and --plane all.")
    parts = tiles(inputs.grid.shape, size)
    check_size(tuple(part.stop - part.start for part in parts[0].box))
    result, refused = survey(
        inputs.patch,
        parts,
        checkpoints,
        edges=inputs.edges,
        theory=inputs.theory,
        precision=inputs.options["precision"],
    )
    if (geometry := inputs.first.geometry) is not None:
        on_sky = [
            part for part in parts if np.isfinite(geometry.steps(*(np.mean([p.start, p.stop]) for p in part.box))).all()
        ]
        shear, change = np.max([geometry.strain(part.box) for part in on_sky], 0)
        warn_of_strain(shear, change, "some patches")
    if checkpoints.reused:
        say(f"resumed with {checkpoints.reused - 1} patches already done.")
    if refused:
        say(f"{len(refused)} patches with data were left out, such as {refused[0]}")
    if (scatter := result.settings["scatter_over_errors"]) > 1.5:
        say(
            f"the patches differ by {scatter:.1f} times their errors, so the field is not uniform; the errors "
            "assume that it is."
        )
    given = {name: inputs.options[name] for name in ("beam", "noise") if inputs.options[name] is not None}
    return annotated(result, {**given, "pixel_window": inputs.options["pixel_window"]})


def _draw(results: list[Result], theory: Any, dl: bool, path: Path) -> None:
    first = results[0]
    if isinstance(first.power, dict):
        names = list(first.power)
        figure = new_figure(12, 3.6 * len(names) / 3)
        for name, ax in zip(names, figure.subplots(len(names) // 3, 3).flat, strict=True):
            plot.bandpowers(first, theory=(theory or {}).get(name), dl=dl, name=name, ax=ax)
    else:
        figure = new_figure(6.4, 4.6 if theory is None else 5.6)
        axes = [figure.subplots()] if theory is None else figure.subplots(2, sharex=True, height_ratios=[3, 1])
        for result in results:
            label = f"plane {result.settings['plane']}" if len(results) > 1 else "measured"
            plot.bandpowers(result, theory=theory if result is first else None, dl=dl, label=label, ax=axes[0])
            if theory is not None:
                plot.residuals(result, theory, ax=axes[1])
        axes[0].label_outer()
    figure.savefig(path)


def run(**options: Any) -> None:
    files = input_files(options)
    outputs = Outputs(files, options["overwrite"], table=options["output"], plot=options["plot"], save=options["save"])
    kind = options["output"] and table_format(options["output"])
    if (kind == "sacc" and (options["patch"] or options["plane"] == "all")) or (
        options["save"] and options["plane"] == "all"
    ):
        raise ValueError("SACC holds one patch, and --save one result; write a .ecsv or .fits table instead.")
    with open_inputs(options) as inputs:
        folder = Path(f"{outputs.paths['table']}.parts") if options["patch"] and options["output"] else None
        checkpoints = Checkpoints(
            folder, files, {name: value for name, value in options.items() if name not in _ONLY_OUTPUT}
        )
        results = [_survey(inputs, options["patch"], checkpoints)] if options["patch"] else []
        for plane in [] if results else track(inputs.planes(), "planes"):
            patch = inputs.read_whole(plane)
            try:
                results.append(_measure(inputs, patch, plane))
            except ValueError as error:
                # Cubes often end in blank planes, which should not cost the user all the others.
                if options["plane"] != "all" or (not results and plane == inputs.planes()[-1]):
                    raise
                say(f"plane {plane} is left out: {error}")
    results = [
        annotated(
            dataclasses.replace(result, unit=plain(inputs.unit), spacing_unit=inputs.spacing_unit),
            {"files": [path.name for path in files]},
        )
        for result in results
    ]
    outputs.write(
        table=lambda path: write_table(results, path),
        plot=lambda path: _draw(results, inputs.theory, options["dl"], path),
        save=lambda path: save(results[0], path),
    )
    checkpoints.clear()
    if options["beam"] and options["noise"] is None and results[0].noise is None:
        say("the beam is divided out of the noise too, so noise turns up at high k; --noise or splits remove it.")
    click.echo("\n\n".join(map(repr, results)))
