"""The pictures that `estimate`, `joint` and `fit` draw."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspec import plot
from jaxspec.fields.spectrum import Spectra, SpectrumLike
from jaxspec.inference.fitting.call import Fit
from jaxspec.inference.null_tests import NullTest
from jaxspec.inference.survey.patches import Patch
from jaxspec.io.export.figures import new_figure, save_figure
from jaxspec.results.base import record_of
from jaxspec.results.joint import JointResult
from jaxspec.results.result import Result
from jaxspec.runtime.types import Array

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

_MAP_HEIGHT = 3.0  # inches


def _figure(width: float, height: float, shown: Patch | None) -> "FigureBase":
    """The room for the spectra, below the first of the maps that are `shown`."""
    if shown is None:
        return new_figure(width, height)
    figure = new_figure(width, height + _MAP_HEIGHT)
    rows = figure.add_gridspec(2, height_ratios=[_MAP_HEIGHT, height])
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    first = np.reshape(shown.data, (-1, *shown.grid.shape))[0]
    plot.patch(first, shown.grid, mask=shown.mask, ax=above.subplots()).set_title("The masked map", fontsize="medium")
    return below


def draw_fit(fit: Fit, dl: bool, path: Path, shown: Patch | None = None) -> None:
    figure = _figure(6.4, 5.6, shown)
    plot.fit(fit, dl=dl, axes=figure.subplots(2, sharex=True, height_ratios=[3, 1]))
    save_figure(figure, path)


def draw_joint(result: JointResult, fit: Fit | None, tests: Sequence[NullTest], dl: bool, path: Path) -> None:
    """The spectra, with any null tests below them."""
    count = len(record_of(result).labels.owners)
    heights = [1 + 2.1 * count, 1 + 0.22 * len(tests)][: 1 + bool(tests)]
    figure = new_figure(max(1 + 2.8 * count, 6.4), sum(heights))
    rows = figure.add_gridspec(len(heights), height_ratios=heights)
    plot.triangle(result, theory=_fitted_spectra(fit) if fit else None, dl=dl, figure=figure.add_subfigure(rows[0]))
    if tests:
        plot.null_tests(tests, ax=figure.add_subfigure(rows[1]).subplots())
    save_figure(figure, path)


def _fitted_spectra(fit: Fit) -> dict[Any, SpectrumLike]:
    def curve(key: Any, k: Array) -> Array:
        return values[key] if isinstance(values := fit(k), dict) else values

    return {
        key: functools.partial(curve, key) for key in (fit.expected if isinstance(fit.expected, dict) else [fit.name])
    }


def draw_results(results: list[Result], theory: Spectra | None, dl: bool, path: Path, shown: Patch | None) -> None:
    first = results[0]
    if isinstance(first.power, dict):
        figure = _figure(12, 1.2 * len(first.power), shown)
        for name, ax in zip(first.power, figure.subplots(len(first.power) // 3, 3).flat, strict=True):
            plot.bandpowers(
                first, theory=theory.get(name) if isinstance(theory, dict) else None, dl=dl, name=name, ax=ax
            )
    elif first.autos is not None:
        figure = _figure(11, 5.6, shown)
        panels = figure.subplot_mosaic("ab;ac", width_ratios=[3, 2])
        plot.bandpowers(first, theory=theory, dl=dl, label="cross-spectrum", ax=panels["a"]).set_title("Cross-spectrum")
        for auto, label in zip(first.autos, ("first map", "second map"), strict=True):
            plot.bandpowers(auto, dl=dl, label=label, ax=panels["b"])
        if first.autos[0].unit != first.autos[1].unit:
            panels["b"].set_ylabel("power, each in its own unit")
        panels["c"].axhline(0, color="0.8", linewidth=0.8)
        panels["c"].plot(first.k, first.correlation, "o", markersize=4)
        panels["c"].set(
            xlabel=panels["b"].get_xlabel(), xscale=panels["b"].get_xscale(), ylabel="correlation", ylim=(-1.1, 1.1)
        )
    else:
        figure = _figure(6.4, 4.6 if theory is None else 5.6, shown)
        axes = [figure.subplots()] if theory is None else figure.subplots(2, sharex=True, height_ratios=[3, 1])
        for result in results:
            label = f"plane {result.settings['plane']}" if len(results) > 1 else "measured"
            plot.bandpowers(result, theory=theory if result is first else None, dl=dl, label=label, ax=axes[0])
            if theory is not None:
                plot.residuals(result, theory, ax=axes[1])
        axes[0].label_outer()
    save_figure(figure, path)
