"""From the text of options to bins, beams, noise and theories."""

import re
from pathlib import Path

import numpy as np

from jaxspec.cli.session import say
from jaxspec.fields.spectrum import Spectrum
from jaxspec.filters.beams import GaussianBeam
from jaxspec.geometry.bins import check_edges
from jaxspec.geometry.flat.rings import Stripes
from jaxspec.geometry.kinds import AnyGrid, geometry_of
from jaxspec.intake.fill import Fill
from jaxspec.intake.units import conversion, parse_lengths, parse_unit
from jaxspec.io.formats.text.cells import Decimal
from jaxspec.io.theory.beams import read_beam
from jaxspec.io.theory.spectra import read_spectrum
from jaxspec.runtime.limits import MAX_BINS, check_limit
from jaxspec.runtime.notes import note
from jaxspec.runtime.numerics import ratio
from jaxspec.runtime.types import Scalar


def parse_bins(text: str | None) -> np.ndarray | None:
    if text is None:
        return None
    try:
        numbers = [float(part) for part in text.split(":" if ":" in text else ",")]
    except ValueError:
        numbers = [np.nan]
    if not np.isfinite(numbers).all() or (":" in text and len(numbers) != 3):
        raise ValueError(f"--bins must be LOW:HIGH:STEP, such as 400:3100:300, or a list of edges; not {text!r}.")
    if ":" not in text:
        return check_edges(numbers)
    low, high, step = numbers
    if not (0 <= low < high and step > 0):
        raise ValueError(f"--bins {text} makes no bins; it needs 0 <= LOW < HIGH and STEP > 0.")
    count = min((high - low) / step, 1e18)
    check_limit("bins", round(count), MAX_BINS, "use a larger STEP in --bins")
    if abs(count - round(count)) > 1e-6:
        say(f"STEP does not divide HIGH - LOW in --bins, so the last bin has another width, to end at {high:g}.")
    return np.append(low + step * np.arange(max(round(count), 1)), high)


def names_file(text: str | None) -> bool:
    """Whether an option that takes a quantity or a file has a file."""
    return text is not None and (
        Path(text).exists()
        or not re.match(r"[-+]?\.?\d[^/]*(/h)?$", text)
        or bool(re.search(r"\.[a-zA-Z]{2,4}$", text) and not text.endswith((".rad", ".deg")))
    )


def _numbers(text: str, separator: str, count: int, usage: str) -> list[float]:
    try:
        numbers = [float(part) for part in text.split(separator)]
    except ValueError:
        numbers = []
    if len(numbers) != count or not np.all(np.array(numbers) >= 0):
        raise ValueError(f"{usage}; not {text!r}.")
    return numbers


def parse_hole(text: str) -> list[float]:
    return _numbers(text, ",", 3, "--hole must be X,Y,RADIUS in pixels from 0, such as 36,106,8")


def parse_range(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    low, high = _numbers(text, ":", 2, "--fit-range must be LOW:HIGH, such as 300:2000")
    return low, high


def parse_cut(text: str | None) -> Stripes | None:
    if text is None:
        return None
    parts = [part.strip().partition("=") for part in text.split(",")]
    usage = "--cut must name the smallest |kx| or |ky| to keep, as in kx=90 or kx=90,ky=50"
    if len({axis for axis, *_ in parts} & {"kx", "ky"}) < len(parts):
        raise ValueError(f"{usage}; not {text!r}.")
    return Stripes(**{axis: _numbers(value, ",", 1, usage)[0] for axis, _, value in parts})


def parse_fill(text: str) -> Fill:
    if text.lower() in ("auto", "none"):
        return "auto" if text.lower() == "auto" else None
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"--fill must be a number, such as --fill=-9999, or none; not {text!r}.") from None


def parse_beam(
    text: str | None, spacing_unit: str, reach: float, column: str | None, decimal: Decimal | None
) -> Spectrum | GaussianBeam | None:
    """`reach` is the highest wavenumber that is to be measured, or 0 if the bins may be chosen to suit the beam."""
    if text is None:
        return None
    if names_file(text):
        beam = read_beam(text, beyond="zero", column=column, decimal=decimal)
        if reach > beam.k[-1] + 1:
            raise ValueError(
                f"the beam in {text} ends at {beam.k[-1]:g}, below the last bin edge; lower --bins, or extend it."
            )
        say(f"the beam is taken as zero beyond its table's end at {beam.k[-1]:g}.")
        return beam
    widths, unit = parse_lengths(text, "--beam")
    given = parse_unit(unit)
    wanted = parse_unit(spacing_unit)
    if len(widths) != 1 or given is None or not given.is_equivalent(wanted):
        raise ValueError(
            f"--beam must be a file, or one width in the pixels' kind of unit ({spacing_unit or 'none'}), such as "
            "7.3arcmin."
        )
    return GaussianBeam(widths[0] * given.to(wanted))


def white_noise(text: str, map_unit: str, spacing_unit: str, grid: AnyGrid) -> Scalar:
    """The variance of a pixel, from that number itself or from a level such as `50uK-arcmin`."""
    parts = re.fullmatch(r"(\+?[\d.]+(?:[eE][-+]?\d+)?)\s*(?:(.*?)[-*. \u00b7]?(arcmin|arcsec|deg|rad))?", text.strip())
    if parts is None or (parts[3] and (spacing_unit, grid.dimensions) != ("rad", 2)):
        raise ValueError(
            f"--noise must be a level such as 50uK-arcmin (on the sky), a pixel's variance or a file; not {text!r}."
        )
    if not parts[3]:
        note(f"--noise {text} is taken as the variance of one pixel; for a level write, say, 50uK-arcmin.")
        return float(parts[1])
    factor = 1.0
    if parts[2] and not map_unit:
        note(f"the map does not give its unit; it is taken to be {parts[2]}, as in --noise.")
    elif parts[2] and (factor := conversion(parts[2], map_unit) or 0.0) == 0:
        raise ValueError(
            f"--noise in {parts[2]} cannot be converted to the map's unit {map_unit!r}; write {parts[1]}{parts[3]} "
            "for the map's own."
        )
    variance = (float(parts[1]) * factor * (conversion(parts[3], "rad") or 1.0)) ** 2 / grid.pixel_volume
    areas = geometry_of(grid, True).areas
    return ratio(variance, np.broadcast_to(areas, grid.shape)) if np.ndim(areas) else variance


def noise_spectrum(path: str, map_unit: str, decimal: Decimal | None) -> Spectrum:
    note(f"{path} is read as N_ell (not D_ell) in the square of the map's unit, and held constant beyond its ends.")
    return read_spectrum(path, form="cl", unit="map", map_unit=map_unit, beyond="constant", decimal=decimal)


def parse_theory(
    path: Path | None, form: str | None, unit: str | None, map_unit: str, names: list[str], decimal: Decimal | None
) -> Spectrum | dict[str, Spectrum] | None:
    """One spectrum or, for polarisation, a dict of those that the table has."""
    if path is None:
        return None
    if not map_unit and unit != "map":
        say("the map does not give its unit; a theory in kelvin is converted to uK^2.")
    spectra = {}
    failure = None
    for name in [name for name in names if name not in ("TB", "EB")]:
        try:
            spectra[name] = read_spectrum(
                path, name if len(names) > 1 else None, form=form, unit=unit, map_unit=map_unit or "uK", decimal=decimal
            )
        except ValueError as error:
            failure = failure or error
    if failure and not spectra:
        raise failure
    if failure:
        say(failure)
    end = next(iter(spectra.values())).k[-1]
    say(f"the theory ends at {end:g}. Beyond that the weights follow the data alone, and no theory is drawn.")
    return spectra if len(names) > 1 else spectra[names[0]]
