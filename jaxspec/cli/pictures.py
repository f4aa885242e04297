"""The pictures that `estimate` and `fit` draw."""

from pathlib import Path

from jaxspec import plot
from jaxspec.fields.spectrum import Spectra
from jaxspec.inference.fitting.call import Fit
from jaxspec.io.export.figures import new_figure, save_figure
from jaxspec.results.result import Result


def draw_fit(fit: Fit, dl: bool, path: Path) -> None:
    figure = new_figure(6.4, 5.6)
    plot.fit(fit, dl=dl, axes=figure.subplots(2, sharex=True, height_ratios=[3, 1]))
    save_figure(figure, path)


def draw_results(results: list[Result], theory: Spectra | None, dl: bool, path: Path) -> None:
    first = results[0]
    if isinstance(first.power, dict):
        figure = new_figure(12, 1.2 * len(first.power))
        for name, ax in zip(first.power, figure.subplots(len(first.power) // 3, 3).flat, strict=True):
            plot.bandpowers(
                first, theory=theory.get(name) if isinstance(theory, dict) else None, dl=dl, name=name, ax=ax
            )
    elif first.autos is not None:
        figure = new_figure(11, 5.6)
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
        figure = new_figure(6.4, 4.6 if theory is None else 5.6)
        axes = [figure.subplots()] if theory is None else figure.subplots(2, sharex=True, height_ratios=[3, 1])
        for result in results:
            label = f"plane {result.settings['plane']}" if len(results) > 1 else "measured"
            plot.bandpowers(result, theory=theory if result is first else None, dl=dl, label=label, ax=axes[0])
            if theory is not None:
                plot.residuals(result, theory, ax=axes[1])
        axes[0].label_outer()
    save_figure(figure, path)
