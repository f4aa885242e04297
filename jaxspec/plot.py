"""Plots. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxspec.estimators.estimator import Estimator
from jaxspec.fields.field_sets import FieldSet, JointSpectra
from jaxspec.fields.labels import Key, Pair
from jaxspec.fields.masks import check_mask, is_missing
from jaxspec.fields.spectrum import Spectra, Spectrum, SpectrumLike
from jaxspec.filters.dpss import dpss
from jaxspec.geometry.averages import bin_average
from jaxspec.geometry.flat.grid import DEGREE
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.geometry.sphere.grids import Cylindrical, Healpix, SphereGrid
from jaxspec.geometry.tables import where_defined
from jaxspec.inference.fitting.call import Fit
from jaxspec.inference.null_tests import NullTest, failing_chance
from jaxspec.intake.healpix import mask_on
from jaxspec.intake.units import bracketed
from jaxspec.results.joint import JointResult, one_spectrum
from jaxspec.results.record import BEAMS, dimensions_of, measured_grid
from jaxspec.results.result import Result, by_name
from jaxspec.results.tuning import Tuning
from jaxspec.runtime.arrays import check_choice, concrete
from jaxspec.runtime.types import Array, ArrayLike

__all__ = [
    "bandpowers",
    "correlation",
    "coupling",
    "fit",
    "history",
    "null_tests",
    "patch",
    "residuals",
    "tapers",
    "triangle",
    "windows",
]

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase


_MASKED = "0.35"
_SKY_ROWS = 600  # of the picture of a sphere
_WIDE_DECADE = 2.5  # inches; a decade of this width has room for three labels


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def literal(text: str) -> str:
    """Text from a file, safe from being read as mathematics."""
    return text.replace("\\", "\u2216").replace("$", r"\$")


def _on_sky(result: Result) -> bool:
    """Radians are assumed for a 2-D grid of unknown unit whose pixels are below a degree."""
    if result.settings.get("geographic"):
        return False
    grid = measured_grid(result.settings)
    return result.spacing_unit == "rad" or bool(
        not result.spacing_unit
        and (isinstance(grid, SphereGrid) or (grid and grid.ndim == 2 and max(grid.spacing) < DEGREE))
    )


def _wavenumber_axis(ax: Axes, result: Result, *, is_log: bool = False) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    unit = f" [1 / {_unit_label(result.spacing_unit)}]" if result.spacing_unit else ""
    ax.set_xlabel(r"multipole $\ell$" if _on_sky(result) else f"wavenumber $k${unit}")
    widths = np.diff(result.edges)
    if is_log or (widths[-1] > 3 * widths[0] and result.edges[0] > 0):
        ax.set_xscale("log")
        # Matplotlib labels every minor tick of a short logarithmic axis, and those labels run into each other.
        decades = np.log10(result.edges[-1] / (result.edges[0] or result.k[0] / 2))
        ax.xaxis.set_minor_formatter(NullFormatter())
        if decades < 2:
            inches = ax.bbox.width / ax.figure.dpi
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if inches > _WIDE_DECADE * decades else (1, 3)))
            ax.xaxis.set_major_formatter("{x:g}")
    elif ax.get_xscale() == "linear":
        ax.ticklabel_format(axis="x", scilimits=(-2, 5), useMathText=True)


def _power_label(result: Result, dl: bool, name: str | None) -> str:
    ndim = dimensions_of(result.settings)
    symbol = "P(k)"
    volume = ""
    if dl:
        symbol = r"D_\ell"
    elif _on_sky(result):
        symbol = r"C_\ell"
    if _on_sky(result) and ndim == 2 and not dl:
        volume = " sr"
    elif result.spacing_unit and not dl:
        volume = f" {_unit_label(result.spacing_unit)}" + {2: "\u00b2", 3: "\u00b3"}.get(ndim, "")
    label = f"${symbol}^{{{name}}}$" if name else f"${symbol}$"
    label += " \u00d7 beam\u00b2" * (BEAMS in result.settings)
    units = dict.fromkeys(_unit_label(entry.unit) for entry in result.autos or [result])
    if not all(units):
        return label
    product = " ".join(units) if len(units) > 1 else f"{next(iter(units))}\u00b2"
    return f"{label} [{product}{volume}]"


def _unit_label(unit: str) -> str:
    return bracketed(literal(unit.replace("uK", "\u00b5K").removesuffix("_CMB")))


def _factor(k: np.ndarray, dl: bool) -> np.ndarray:
    return k * (k + 1) / (2 * np.pi) if dl else np.ones_like(k)


def _select(result: Result, name: str | None) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(result, Result):
        raise TypeError(f"this plot takes what estimate returns, not {type(result).__name__}; try js.plot.triangle.")
    if not isinstance(result.power, dict):
        return np.asarray(result.power), np.asarray(result.error)
    check_choice(name, "name", tuple(result.power))
    return np.asarray(result.power[str(name)]), np.asarray(by_name(result.error)[str(name)])


def _curve(theory: Spectra, name: str | None) -> tuple[SpectrumLike, float]:
    """One spectrum, and where it ends if it is a table that does not say what lies beyond."""
    curve = theory if callable(theory) else theory[name or "TT"]
    return curve, float(curve.k[-1]) if isinstance(curve, Spectrum) and curve.beyond is None else np.inf


def _theory_bandpowers(result: Result, theory: Spectra, name: str | None) -> np.ndarray:
    """The plain means over the bins; NaN where a table that does not say what lies beyond it has ended."""
    sky, end = _curve(theory, name)

    def curve(k: np.ndarray) -> np.ndarray:
        return where_defined(sky, np.ravel(k)).reshape(np.shape(k)) * result.beam_power(k)

    if (grid := measured_grid(result.settings)) is not None:
        means = bin_average(np.nan_to_num(curve(grid.k), posinf=0), grid, result.edges)
    else:
        k = np.linspace(result.edges[:-1], result.edges[1:], 201)[1:]
        means = np.sum(k * curve(k), 0) / np.sum(k, 0)
    return np.where(result.edges[1:] > end + 1, np.nan, means)


def bandpowers(
    result: Result,
    *,
    theory: Spectra | None = None,
    dl: bool = False,
    name: str | None = None,
    label: str = "measured",
    ax: Axes | None = None,
) -> Axes:
    """Draw bandpowers with their error bars.

    Args:
        result: What `estimate` or `survey` returned.
        theory: A spectrum to draw too, as a curve and as its means over the bins.
        dl: Whether to draw ell (ell + 1) C_ell / 2 pi in place of C_ell.
        name: For polarisation, the spectrum to draw, such as `"EE"`.
        label: The entry in the legend.
        ax: The axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        ValueError: If a polarised result has no spectrum of that name.
    """
    ax = _axes(ax)
    power, error = _select(result, name)
    k = np.asarray(result.k)
    edges = np.asarray(result.edges)

    factor = functools.partial(_factor, dl=dl)
    if theory is not None:
        curve, end = _curve(theory, name)
        fine = np.linspace(edges[0], edges[-1], 2000)[1:]
        fine = fine[fine <= end]
        seen = where_defined(curve, fine) * result.beam_power(fine)
        ax.plot(fine, factor(fine) * seen, color="0.6", linewidth=1, label="theory")
        ax.hlines(
            factor(k) * _theory_bandpowers(result, theory, name),
            edges[:-1],
            edges[1:],
            color="0.2",
            linewidth=1,
            label="theory, binned",
        )
    sectors = power.size // len(k)
    for sector, (values, errors) in enumerate(
        zip(power.reshape(len(k), -1).T, error.reshape(len(k), -1).T, strict=True)
    ):
        text = label if sectors == 1 else f"{sector * 180 / sectors:.0f}\u00b0"
        ax.errorbar(k, factor(k) * values, factor(k) * errors, fmt="o", markersize=4, capsize=2, label=literal(text))
    scaled, floor = (np.abs(factor(k) * values.T).T for values in (power, error))
    if (power > 0).all() and scaled.max() > 10 * scaled.min():
        ax.set_yscale("log")
    elif scaled.max() > 300 * floor.min() and scaled.max() > 30 * scaled.min():
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(max(floor.min(), scaled.max() * 1e-12))))
    if (power <= 0).any():
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.set_ylabel(_power_label(result, dl, name))
    _wavenumber_axis(ax, result)
    if 1 < len(ax.get_legend_handles_labels()[0]) <= 10:
        ax.legend(frameon=False)
    return ax


def residuals(result: Result, theory: Spectra, *, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw each bandpower's distance from a theory's mean over its bin, in units of its error.

    Args:
        result: What `estimate` or `survey` returned.
        theory: A function of |k|, or a dict of them.
        name: For polarisation, the spectrum to draw, such as `"EE"`.
        ax: The axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        ValueError: If a polarised result has no spectrum of that name.
    """
    ax = _axes(ax)
    power, error = _select(result, name)
    pulls = ((power.T - _theory_bandpowers(result, theory, name)) / error.T).T
    return _draw_residuals(ax, result, np.asarray(result.k), pulls)


def _draw_residuals(ax: Axes, result: Result, k: np.ndarray, pulls: np.ndarray) -> Axes:
    ax.axhspan(-1, 1, color="0.92")
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.plot(k, pulls, "o", markersize=4)
    ax.set_ylabel(r"residual / $\sigma$")
    _wavenumber_axis(ax, result)
    return ax


def fit(
    outcome: Fit, *, dl: bool = False, name: Key | None = None, axes: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """Draw a fitted model over its bandpowers, and the residuals below. A named model gets logarithmic axes.

    Args:
        outcome: What `js.fit` returned.
        dl: Whether to draw ell (ell + 1) C_ell / 2 pi in place of C_ell.
        name: If several spectra were fitted, the one to draw; by default the first.
        axes: Two axes, for the bandpowers and for the residuals; by default those of a new figure.

    Returns:
        The two axes.
    """
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(2, sharex=True, height_ratios=[3, 1], layout="constrained")[1]
    above, below = axes
    name = outcome.name if name is None else name
    if isinstance(outcome.expected, dict):
        name = next(iter(outcome.expected)) if name is None else name

    def chosen(values: Any) -> np.ndarray:
        return values[name] if isinstance(values, dict) else values

    result = outcome.result
    if isinstance(result, JointResult):
        result = one_spectrum(result, cast(Pair, name))
    edges = np.asarray(result.edges)
    k = np.asarray(result.k)[outcome.used]
    low = edges[:-1][outcome.used]
    high = edges[1:][outcome.used]
    fine = np.geomspace(max(low[0], k[0] / 2), high[-1], 2000)
    expected = chosen(outcome.expected).reshape(len(k), -1).mean(1)
    above.plot(
        fine, _factor(fine, dl) * chosen(outcome(fine)) * result.beam_power(fine), color="C1", linewidth=1, label="fit"
    )
    above.hlines(_factor(k, dl) * expected, low, high, color="0.2", linewidth=1, label="fit, through the windows")
    bandpowers(result, dl=dl, name=name if isinstance(name, str) else None, ax=above)
    values = [
        f"{literal(key)} = {value:.4g} \u00b1 {outcome.errors[key]:.2g}" for key, value in outcome.parameters.items()
    ]
    state = rf"$\chi^2$ = {outcome.chi2:.3g} for {outcome.dof} dof" + ("" if outcome.converged else ", not converged")
    lines = [", ".join(values[start : start + 2]) for start in range(0, len(values), 2)]
    above.set_title("\n".join([*lines, state]), fontsize="small")
    above.set_xlabel("")
    _draw_residuals(below, result, k, chosen(outcome.residuals).reshape(len(k), -1))
    if isinstance(outcome.model, str):  # a power law is then a straight line
        for ax in (above, below):
            _wavenumber_axis(ax, result, is_log=True)
        above.set_xlabel("")
        if (expected > 0).all():
            above.set_yscale("log")
            above.autoscale_view()
            above.set_ylim(bottom=max(above.get_ylim()[0], np.min(_factor(k, dl) * expected) / 30))
    return axes


def triangle(
    result: JointResult, *, theory: JointSpectra | None = None, dl: bool = False, figure: FigureBase | None = None
) -> np.ndarray:
    """Draw all the spectra of a joint result: the auto-spectra on the diagonal, and the cross-spectra below it.

    Args:
        result: What `estimate_joint` returned.
        theory: Spectra to draw too, by their pairs of labels.
        dl: Whether to draw ell (ell + 1) C_ell / 2 pi in place of C_ell.
        figure: The figure to fill; by default a new pyplot figure.

    Returns:
        A square array of the axes, with None above the diagonal.

    Raises:
        ValueError: If the theory names a label that the result does not have.
    """
    fields = FieldSet.naming(result.power)
    count = len(fields.labels)
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(1 + 2.8 * count, 1 + 2.1 * count), layout="constrained")
    axes = np.full((count, count), None)
    curves = fields.listed(theory or {}, "the theory")
    for (column, row), pair, curve in zip(fields.pairs, fields.keys, curves, strict=True):
        ax = axes[row, column] = figure.add_subplot(count, count, row * count + column + 1, sharex=axes[0, 0])
        bandpowers(one_spectrum(result, pair), theory=curve, dl=dl, ax=ax)
        ax.set_title(literal(" \u00d7 ".join(pair)), fontsize="medium")
        if (legend := ax.get_legend()) is not None and row:
            legend.remove()
        if row < count - 1:
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
        if column and len(set(result.units.values())) == 1:
            ax.set_ylabel("")
    return axes


def null_tests(tests: NullTest | Sequence[NullTest], *, ax: Axes | None = None) -> Axes:
    """Draw the chance of each null test. Sound ones scatter over the grey band, and those that fail are red.

    Args:
        tests: What `js.null_test` returned, once or several times.
        ax: The axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.
    """
    tests = [tests] if isinstance(tests, NullTest) else tests
    ax = _axes(ax)
    limit = failing_chance(len(tests))
    chances = np.clip([own.pte for own in tests], limit / 30, 0.9995)
    ax.set_xscale("logit")
    ax.axvspan(0.025, 0.975, color="0.92")
    ax.axvline(limit, color="C3", linestyle=":", linewidth=1)
    ax.scatter(chances, range(len(tests)), 18, np.where(chances < limit, "C3", "C0").tolist(), zorder=2)
    ticks = [tick for tick in (1e-5, 1e-4, 0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999) if tick > limit / 30]
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.minorticks_off()
    ax.set_yticks(range(len(tests)), [literal(own.name) for own in tests], fontsize="small")
    ax.grid(axis="y", color="0.85", linewidth=0.5)
    ax.set(xlabel=r"chance of a larger $\chi^2$ (PTE)", xlim=(limit / 50, 0.9997), ylim=(len(tests) - 0.5, -0.5))
    return ax


def _mollweide(pixels: np.ndarray, grid: Healpix) -> np.ndarray:
    """An image of the whole sky, with the longitude rising to the left. It is masked outside its ellipse."""
    y, x = np.ogrid[-1 : 1 : _SKY_ROWS * 1j, 1 : -1 : _SKY_ROWS * 2j]
    angle = np.arcsin(y)
    longitude = np.pi * x / np.maximum(np.cos(angle), 1e-9)
    colatitude = np.arccos(np.clip((2 * angle + np.sin(2 * angle)) / np.pi, -1, 1))
    places = np.stack(np.broadcast_arrays(colatitude, longitude % (2 * np.pi)), -1)
    return np.ma.masked_where(np.abs(longitude) > np.pi, pixels[grid.base.ang2pix(places)])


def patch(
    data: ArrayLike, grid: AnyGrid | None = None, *, mask: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a map, with its masked pixels in grey. A HEALPix map is drawn in Mollweide's projection.

    Args:
        data: The pixels.
        grid: Their grid, in radians, to label the axes in degrees. By default they count pixels.
        mask: 0 for the pixels to hide.
        ax: The axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the map has neither two axes nor the shape of its HEALPix grid.
    """
    from matplotlib.patches import Ellipse

    ax = _axes(ax)
    pixels = concrete(data, "the map")
    if pixels.shape != grid.shape if isinstance(grid, Healpix) else pixels.ndim != 2:
        raise ValueError(f"a map to plot has two axes, or comes with its js.Healpix; not the shape {pixels.shape}.")
    pixels = np.where(is_missing(pixels) | (check_mask(mask_on(grid, mask), pixels.shape) == 0), np.nan, pixels)
    if isinstance(grid, Healpix):
        pixels = _mollweide(pixels, grid)
        extent = [-2, 2, -1, 1]
        ax.add_patch(Ellipse((0, 0), 4, 2, color=_MASKED, linewidth=0, zorder=-1))
        ax.set_axis_off()
    elif isinstance(grid, Cylindrical):
        extent = list(np.degrees([*grid.longitudes, *grid.latitudes]))
        pixels = pixels[:: math.ceil(len(pixels) / 2 / _SKY_ROWS), :: math.ceil(pixels.shape[1] / 4 / _SKY_ROWS)]
        ax.set(xlabel="longitude [deg]", ylabel="latitude [deg]", ylim=sorted(extent[2:]), facecolor=_MASKED)
    else:
        height, width = pixels.shape if grid is None else np.multiply(grid.shape, grid.spacing) / DEGREE
        extent = [0, width, 0, height]
        unit = "pixels" if grid is None else "deg"
        ax.set(xlabel=f"x [{unit}]", ylabel=f"y [{unit}]", facecolor=_MASKED)
    pixels = np.ma.masked_invalid(pixels)
    low, high = np.percentile(pixels.compressed(), [0.5, 99.5])
    image = ax.imshow(pixels, origin="lower", extent=cast(Any, extent), cmap="RdBu_r", vmin=low, vmax=high)
    ax.figure.colorbar(image, ax=ax)
    return ax


def tapers(n: int, nw: float, count: int, *, spectral: bool = False, ax: Axes | None = None) -> Axes:
    """Draw Slepian tapers.

    Args:
        n: Their length.
        nw: Their half-bandwidth, in fundamentals.
        count: How many to draw.
        spectral: Whether to draw the power of their transforms instead.
        ax: The axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        ValueError: As for `js.dpss`.
    """
    ax = _axes(ax)
    rows, eigenvalues = map(np.asarray, dpss(n, nw, count))
    for order, (row, eigenvalue) in enumerate(zip(rows, eigenvalues, strict=True)):
        label = rf"{order}: $\lambda$ = {eigenvalue:.4f}"
        if spectral:
            ax.semilogy(
                np.fft.rfftfreq(16 * n) * n,
                np.abs(np.fft.rfft(row, 16 * n)) ** 2 / n,
                linewidth=1,
                label=label,
            )
        else:
            ax.plot(row, linewidth=1, label=label)
    if spectral:
        ax.axvline(nw, color="0.6", linestyle=":")
        ax.set(
            xlabel="frequency [fundamentals]",
            ylabel="window power",
            xlim=(0, min(5 * nw, n / 2)),
            ylim=(1e-12, 2),
        )
    else:
        ax.set(xlabel="sample", ylabel="taper")
    ax.legend(frameon=False, fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def windows(estimator: Estimator[Any], *, ax: Axes | None = None) -> Axes:
    """Draw how each bandpower responds to the power per unit of k.

    Args:
        estimator: The estimator. For polarisation, the windows of its last spectrum are drawn.
        ax: The axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.
    """
    ax = _axes(ax)
    step = estimator.grid.fundamental
    edges = estimator.edges
    k = np.arange(0, 2 * edges[-1] - edges[-2] + 2 * step, max(step, edges[-1] / 1000))
    weights = np.asarray(estimator.windows(k).weights)
    weights = weights[-1, :, -1] if weights.ndim == 4 else weights.reshape(-1, len(k))
    # The end nodes also stand for everything beyond them.
    ax.plot(k[1:-1], weights[:, 1:-1].T / (k[1] - k[0]), linewidth=1)
    ax.set(xlabel="$k$", ylabel="bandpower window")
    return ax


def _matrix(ax: Axes | None, matrix: np.ndarray, label: str, **style: Any) -> Axes:
    ax = _axes(ax)
    ax.figure.colorbar(ax.imshow(matrix, origin="lower", **style), ax=ax, label=label)
    ax.set(xlabel="bin", ylabel="bin")
    ax.locator_params(integer=True)
    return ax


def coupling(estimator: Estimator[Any], *, ax: Axes | None = None) -> Axes:
    """Draw the size of the coupling matrix's entries, with each column divided by its diagonal entry.

    Args:
        estimator: The estimator.
        ax: The axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.
    """
    matrix = np.asarray(estimator.coupling)
    return _matrix(ax, np.maximum(np.abs(matrix / np.diag(matrix)), 1e-6), "relative coupling", norm="log")


def correlation(covariance: Array, *, ax: Axes | None = None) -> Axes:
    """Draw the correlations between bandpowers.

    Args:
        covariance: Their covariance, a square matrix.
        ax: The axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.
    """
    errors = np.sqrt(np.diag(covariance))
    return _matrix(ax, np.asarray(covariance) / errors / errors[:, None], "correlation", cmap="RdBu_r", vmin=-1, vmax=1)


def history(tuning: Tuning, *, ax: Axes | None = None) -> Axes:
    """Draw the loss at each step of tuning, and each parameter as a multiple of its last value.

    Args:
        tuning: What `js.tune` returned.
        ax: The axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.
    """
    ax = _axes(ax)
    steps = dict(tuning.history)
    ax.plot(steps.pop("loss"), "k.-")
    ax.set(xlabel="step", ylabel="loss")
    ax.locator_params(axis="x", integer=True)
    if steps := {name: values for name, values in steps.items() if len(values)}:
        twin = ax.twinx()
        for name, values in steps.items():
            twin.semilogy(values / values[-1], linewidth=1, label=f"{name} \u2192 {values[-1]:.3g}")
        twin.set_ylabel("parameter / last value")
        twin.legend(frameon=False, loc="center right")
    return ax
