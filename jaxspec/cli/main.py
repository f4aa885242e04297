"""The commands and their options. Nothing here imports JAX, so that `--help` is quick."""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from jaxspec import __version__
from jaxspec.cli.session import session

_FILE = click.Path(path_type=Path, readable=False)
_TIME_UNITS = ["ns", "us", "ms", "s", "min", "hour", "day", "month", "year", "kyr", "Myr", "Gyr"]
Decorator = Callable[[Any], Any]


def _options(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def _or_none(*choices: str) -> click.Choice[str]:
    return click.Choice([*choices, "none"], case_sensitive=False)


_running = _options(
    click.option("--plot", type=_FILE, help="Draw the result in this .png, .pdf or .svg file."),
    click.option("--overwrite", is_flag=True, help="Replace existing outputs."),
    click.option("--no-cache", is_flag=True, help="Ignore a cache that JAX_COMPILATION_CACHE_DIR names."),
)
_reading = _options(
    click.option(
        "--fill",
        metavar="VALUE|none",
        default="auto",
        help="The value that marks missing data, or none. By default it is found, with a note.",
    ),
    click.option("--decimal", type=click.Choice(["point", "comma"]), help="The decimal mark in text files."),
)
_method = click.option(
    "--method",
    type=click.Choice(["auto", "pseudo", "optimal"]),
    default="auto",
    show_default=True,
    help="The paper's method, or inverse-covariance weights. Auto takes those where they are worth their time.",
)
_errors = click.option(
    "--errors",
    type=click.Choice(["auto", "gaussian", "empirical"]),
    default="auto",
    show_default=True,
    help="Add the excess covariance that the map itself shows: where it is significant, never, or always.",
)
_geometry = click.option(
    "--geometry",
    type=click.Choice(["auto", "flat", "curved"]),
    default="auto",
    show_default=True,
    help="Auto takes the sphere wherever the flat sky would bias a bandpower.",
)
_pixel = click.option("--pixel", metavar="SIZE", help="The pixel size, such as 2arcmin or 93m,74m (in array order).")
_unit = click.option("--unit", metavar="UNIT", help="The unit of maps that state none, such as K or Jy/beam.")
_bins = click.option(
    "--bins",
    metavar="LOW:HIGH:STEP",
    help="Bin edges, with HIGH included; or a list, such as 50,100,400.",
)
_pixel_window = click.option("--pixel-window", is_flag=True, help="Divide out the averaging over pixels.")
_detrend = click.option(
    "--detrend",
    type=click.Choice(["constant", "linear"]),
    default="constant",
    is_flag=False,
    flag_value="linear",
    help="Project out a plane, as well as the mean. Alone, it means linear.",
)
_precision = click.option(
    "--precision",
    type=click.FloatRange(0, 1, min_open=True),
    default=0.02,
    show_default=True,
    help="The relative precision of the error bars.",
)
_table = click.option("-o", "--output", type=_FILE, help="Write a table: .ecsv, .csv, .fits or .sacc.")
_save = click.option("--save", type=_FILE, help="Save the whole result, for jaxspec.load.")
_dl = click.option("--dl", is_flag=True, help="Plot D_ell. Tables always hold C_ell.")
_MODELS = "powerlaw|broken|powerlaw+noise|FILE.py"
_MODEL_FILE = "A Python file defines model(k, amplitude=1.0, ...), which gives a spectrum or a dict of them."
_fit = click.option("--fit", metavar=_MODELS, help=f"Fit a model through the bandpower windows. {_MODEL_FILE}")
_CUT = "Leave out the Fourier modes with a smaller |kx| or |ky|, as in kx=90,ky=50."
_fitting = _options(
    click.option("--fit-range", metavar="LOW:HIGH", help="Fit only the bins between these wavenumbers."),
    click.option(
        "--fit-spectrum", metavar="NAME", help="The spectra to fit, such as EE; or one pair of fields, such as a,b."
    ),
    _dl,
)
_maps = _options(
    click.argument("maps", nargs=-1, required=True, type=_FILE),
    click.option(
        "--mask",
        "masks",
        multiple=True,
        type=_FILE,
        help="Weights, 0 where unusable. Several are multiplied.",
    ),
    click.option("--hole", "holes", multiple=True, metavar="X,Y,RADIUS", help="Mask a disc, in pixels from 0."),
    click.option(
        "--template", "templates", multiple=True, type=_FILE, help="Project out a map of a foreground or a systematic."
    ),
    _pixel,
    _unit,
    _bins,
    click.option(
        "--beam",
        metavar="FWHM|FILE",
        help="Divide out a Gaussian beam, such as 7.3arcmin, or a table of B_ell.",
    ),
    click.option("--beam-column", metavar="NAME|N", help="The beam's column in that table."),
    click.option(
        "--noise",
        metavar="LEVEL|FILE",
        help=(
            "Subtract white noise, such as 50uK-arcmin; a plain number is the variance of a pixel. Or a map of "
            "the noise, or a table of N_ell. With T, Q and U it is that of T, and Q and U get twice the variance."
        ),
    ),
    click.option(
        "--noise-kind",
        type=click.Choice(["rms", "variance", "ivar"]),
        help="What that map holds. It is needed unless its unit or its name says.",
    ),
    _pixel_window,
    click.option("--cut", metavar="kx=K,ky=K", help=_CUT),
    click.option("--theory", type=_FILE, help="A CAMB, CLASS or Planck table, to guide the weights and to plot."),
    click.option("--theory-form", type=click.Choice(["cl", "dl"], case_sensitive=False), help="What that table holds."),
    click.option("--theory-unit", type=click.Choice(["uK2", "mK2", "K2", "dimensionless", "map"]), help="Its unit."),
    click.option(
        "--components",
        type=click.Choice(["T", "QU", "TQU"]),
        help="The Stokes maps in the planes, extensions or files.",
    ),
    click.option(
        "--convention",
        type=click.Choice(["iau", "cosmo", "array"], case_sensitive=False),
        help="That of Q and U.",
    ),
    click.option("--hdu", metavar="NAME|N", help="The map's FITS extension or column, variable, .npz array or sheet."),
    click.option("--mask-hdu", metavar="NAME|N", help="That of the mask."),
    click.option("--noise-hdu", metavar="NAME|N", help="That of the noise."),
    _reading,
    click.option("--plane", metavar="N|all", help="The plane of a cube, from 0; or all, each on its own."),
    _detrend,
)


def _run(module: str, options: dict[str, Any]) -> None:
    with session(cache=not options.pop("no_cache")):
        importlib.import_module(f"jaxspec.cli.{module}").run(**options)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="jaxspec")
def main() -> None:
    """Power spectra of finite, masked patches. Try `jaxspec demo`."""


@main.command()
@_maps
@_method
@_errors
@_geometry
@click.option("--cross", type=_FILE, metavar="MAP", help="Measure the cross-spectrum with this second map.")
@click.option("--cross-mask", "cross_masks", multiple=True, type=_FILE, help="Its mask; by default --mask.")
@click.option("--cross-beam", metavar="FWHM|FILE|none", help="Its beam; by default --beam.")
@click.option("--cross-noise", metavar="LEVEL|FILE", help="Its noise, for its auto-spectrum.")
@click.option("--cross-hdu", metavar="NAME|N", help="Its extension.")
@_fit
@_fitting
@click.option("--distributed", is_flag=True, help="Deal the patches among the processes of a Slurm or MPI job.")
@click.option(
    "--patch",
    type=click.IntRange(min=16),
    metavar="PIXELS",
    help="Cut a large map into patches at most this wide, and combine them. With -o, an interrupted run resumes.",
)
@_precision
@_table
@_save
@click.option(
    "--tracer",
    "tracers",
    multiple=True,
    metavar="NAME",
    help="Write SACC for the Simons Observatory's likelihoods, with this name, such as LAT_93.",
)
@click.option("--frequency", "frequencies", multiple=True, type=float, metavar="GHZ", help="That tracer's frequency.")
@click.option("--candl", type=_FILE, metavar="FOLDER", help="Write a data set for candl.")
@_running
def estimate(**options: Any) -> None:
    """Measure bandpowers with error bars.

    MAPS are FITS (images or HEALPix), NetCDF, HDF5, GeoTIFF, NumPy, Excel or text files. Several maps are splits of one
    sky, and are crossed; with --components they run through the Stokes maps of each split in turn.
    """
    _run("estimate", options)


@main.command()
@click.argument("maps", nargs=-1, required=True)
@click.option("--name", "names", multiple=True, help="The name of each field; by default, that of its file.")
@click.option("--mask", multiple=True, metavar="FILE", help="Weights, 0 where unusable.")
@click.option("--beam", multiple=True, metavar="FWHM|FILE", help="The beam to divide out.")
@click.option("--noise", multiple=True, metavar="LEVEL|FILE", help="The noise to subtract from the auto-spectra.")
@click.option("--noise-kind", multiple=True, type=_or_none("rms", "variance", "ivar"), help="What a map of it holds.")
@click.option("--template", multiple=True, metavar="FILE", help="Maps to project out.")
@click.option("--cut", multiple=True, metavar="kx=K,ky=K", help=_CUT)
@click.option("--components", multiple=True, type=_or_none("T", "QU", "TQU"), help="The Stokes maps in the files.")
@click.option("--convention", multiple=True, type=_or_none("iau", "cosmo", "array"), help="That of Q and U.")
@click.option("--hdu", multiple=True, metavar="NAME|N", help="The map's FITS extension, variable or array.")
@click.option("--mask-hdu", multiple=True, metavar="NAME|N", help="That of the mask.")
@click.option("--noise-hdu", multiple=True, metavar="NAME|N", help="That of the noise.")
@click.option("--tracer", multiple=True, type=_or_none("counts", "shear", "convergence"), help="Its kind, for SACC.")
@click.option("--nz", multiple=True, metavar="FILE[:COLUMN]", help="A table of z and n(z), for counts and shear.")
@click.option("--null", "nulls", multiple=True, metavar="A,A:B,B", help="Test the difference of two spectra too.")
@_options(_pixel, _unit, _bins, _pixel_window, _detrend, _reading, _method, _errors, _geometry, _precision)
@_options(_fit, _fitting, _table, _save, _running)
def joint(**options: Any) -> None:
    """Measure every auto- and cross-spectrum of several maps, with their joint covariance.

    Each of the MAPS is one field: a file, or several with commas between them, or a pattern, as 'f090_*.fits'.
    Several files are the field's splits, or its Stokes maps, as for `estimate`. Splits need no --noise, and are tested
    against each other and against the next field's.

    Give each option from --mask to --nz once for all the fields, or once for every field in their order, with `none`
    for a field that has none.
    """
    _run("joint", options)


@main.command()
@click.argument("saved", type=_FILE)
@click.option("--model", metavar=_MODELS, default="powerlaw", show_default=True, help=_MODEL_FILE)
@_fitting
@_running
def fit(**options: Any) -> None:
    """Fit a model to a result that `estimate --save` or `joint --save` wrote."""
    _run("fit", options)


@main.command()
@_maps
@click.option("--steps", type=click.IntRange(min=0), help="Steps of gradient descent; by default, until it is flat.")
@click.option("--save", type=_FILE, help="Save the tuned estimator, for jaxspec.load.")
@_running
def tune(**options: Any) -> None:
    """Tune the paper's settings to a map, and show the gain."""
    _run("tune", options)


@main.command()
@click.argument("series", type=_FILE)
@click.option("--fs", type=float, help="The sampling frequency. By default it follows from a column of times, or is 1.")
@click.option("--column", metavar="NAME|N", help="The column of the series, counted from 0.")
@click.option("--time", metavar="NAME|N|none", help="The column of times, or several with commas; or none.")
@click.option("--time-unit", type=click.Choice(_TIME_UNITS), help="The unit of times that are plain numbers.")
@click.option("--time-zone", metavar="NAME", help="The zone of a local clock, such as America/Chicago.")
@click.option("--sheet", metavar="NAME|N", help="The sheet of a workbook, counted from 0.")
@click.option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="The order of day, month and year.")
@click.option(
    "--frequency-unit",
    type=click.Choice(["Hz", *_TIME_UNITS[4:]], case_sensitive=False),
    help="Cycles per this unit, also for --fs. By default Hz, or the unit of times that count days or years.",
)
@_reading
@_method
@click.option("--nw", type=float, default=4.0, show_default=True, help="The time-bandwidth product.")
@click.option("--count", type=int, help="The number of tapers.  [default: 2 NW - 1]")
@click.option("--detrend", type=click.Choice(["constant", "linear", "none"]), default="constant", show_default=True)
@click.option("--nfft", type=int, help="Pad with zeros to this length.")
@click.option("-o", "--output", type=_FILE, help="Write a table: .ecsv, .csv or .fits.")
@_running
def psd(**options: Any) -> None:
    """Measure the spectrum of a time series, with 95% intervals.

    Gaps cost degrees of freedom, but no frequencies. With --method pseudo or optimal, a series with gaps is measured in
    bins instead, which are NW fundamentals wide.
    """
    _run("psd", options)


@main.command()
@_running
def demo(**options: Any) -> None:
    """Compare the periodogram with the paper's method on a simulated patch."""
    _run("demo", options)
