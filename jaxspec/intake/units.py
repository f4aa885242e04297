"""Units as they are written in headers and on the command line."""

import re
import warnings
from typing import TYPE_CHECKING

import numpy as np

from jaxspec.runtime.types import ArrayLike

if TYPE_CHECKING:
    from astropy.units import UnitBase

_KELVIN = {"k": 1.0, "mk": 1e-3, "uk": 1e-6, "muk": 1e-6, "microk": 1e-6, "nk": 1e-9}
_ANGLES = {
    "'": "arcmin",
    "\u2032": "arcmin",
    '"': "arcsec",
    "\u2033": "arcsec",
    "\u00b0": "deg",
    "degrees": "deg",
}


def kelvin_per(unit: str) -> float | None:
    """The size of a unit of CMB temperature such as `uK_CMB`, or None for any other unit."""
    name = re.sub("[\u00b5\u03bc]", "u", unit).lower().replace("kelvin", "k")
    return _KELVIN.get(re.sub(r"[\s_{}()\\-]|cmb|thermodynamic", "", name))


def _respelled(text: str) -> str:
    """Kelvin and jansky as astropy writes them, also inside a unit such as `1/uK_CMB^2` or `JY/BEAM`."""

    def kelvin(match: re.Match[str]) -> str:
        size = _KELVIN[match[1].lower() + "k"]
        return match[0] if match[0] == "MK" else next(k for k in _KELVIN if _KELVIN[k] == size).replace("k", "K")

    text = re.sub("[\u00b5\u03bc]", "u", text).replace("\u00b2", "2")
    text = re.sub(
        r"(?:(?<=k)|(?<=kelvin))[\s_-]*(\((cmb|rj)\)|\{(cmb|rj)\}|cmb|rj|thermodynamic)", "", text, flags=re.IGNORECASE
    )
    text = re.sub(r"(?<![a-z])(micro|mu|[mun]?)k(?:elvin)?(?![a-z])", kelvin, text, flags=re.IGNORECASE)
    text = re.sub(r"\((\w+)\)(?=\^|\*\*|-?\d)", r"\1", text)
    for word in ("Jy", "beam", "pixel", "sr", "arcsec", "arcmin"):
        text = re.sub(rf"{word}(?![a-z])", word, text, flags=re.IGNORECASE)
    return text


def parse_unit(text: str) -> "UnitBase | None":
    """An astropy unit, or None if the text is not one."""
    import astropy.units

    if (size := kelvin_per(text)) is not None and text != "MK":
        return astropy.units.Unit(next(name for name, value in _KELVIN.items() if value == size).replace("k", "K"))
    if power := re.fullmatch(r"(1\s*/\s*)?\((.*/.*)\)(?:\^|\*\*)?\(?(-?\d)?\)?", text):  # astropy cannot read (Jy/sr)^2
        base = parse_unit(power[2])
        exponent = int(power[3] or 1) * (-1 if power[1] else 1)
        return None if base is None else base**exponent
    for spelling in (_respelled(text), _ANGLES.get(text.lower(), text)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            unit = astropy.units.Unit(spelling, parse_strict="silent")
        # Logarithmic units, such as mag(AB), cannot be multiplied.
        if isinstance(unit, astropy.units.UnitBase) and not isinstance(unit, astropy.units.UnrecognizedUnit):
            return unit
    return None


def conversion(given: str, wanted: str, power: int = 1) -> float | None:
    """The factor from one unit to a power of another, or None if there is none."""
    # Rayleigh-Jeans and thermodynamic temperatures differ by a factor that depends on the frequency.
    if {"rj", "cmb"} <= set(re.findall("rj|cmb", (given + wanted).lower())):
        return None
    source = parse_unit(given)
    target = parse_unit(wanted)
    if source is not None and target is not None:
        return float(source.to(target**power)) if source.is_equivalent(target**power) else None
    name = re.escape(wanted.lower())
    raised = rf"\(?{name}\)?(\^|\*\*)?\(?"
    spellings = {1: name, 2: rf"{raised}2\)?", -2: rf"{raised}-2\)?|1/{raised}2\)?"}
    return 1.0 if re.fullmatch(spellings[power], given.lower()) else None


def size_of(unit: str, common: str) -> float | None:
    """`conversion` for a coordinate. Words may be in the plural, or in capitals; symbols may not, as ms shows."""
    if not (unit and common):
        return None
    is_word = len(unit) > 2 or unit.isupper()
    spelling = unit.lower().removesuffix("s").replace("metre", "meter") if is_word else unit
    return conversion(unit, common) or conversion(spelling, common)


def factor_to_first(unit: str, first_unit: str, name: str, first_name: str) -> float:
    """The factor that brings one of several splits or Stokes maps to the unit of the first."""
    factor = 1.0 if unit in ("", first_unit) else conversion(unit, first_unit)
    if factor is None:
        raise ValueError(
            f"{name} is in {unit}, which cannot be converted to the {first_unit} of {first_name}; convert the maps to "
            "one unit."
        )
    return factor


def wavenumbers_per(spacing_unit: str, given: ArrayLike, name: str) -> ArrayLike:
    """Astropy quantities in radians per unit of the spacing, if that unit is known. Hertz count whole cycles."""
    is_listed = isinstance(given, list | tuple) and all(hasattr(entry, "unit") for entry in given)
    if not (hasattr(given, "unit") or (is_listed and given)):
        return given
    import astropy.units

    quantity = astropy.units.Quantity(given)
    length = parse_unit(spacing_unit) if spacing_unit else None
    if length is None or quantity.unit == astropy.units.one:
        return np.asarray(quantity.value)
    if any(str(base).endswith("Hz") for base in quantity.unit.bases):
        quantity = quantity * astropy.units.cycle
    for wanted in (length**-1, astropy.units.rad / length):
        if quantity.unit.is_equivalent(wanted):
            return np.asarray(quantity.to_value(wanted))
    raise ValueError(f"{name} must be wavenumbers, such as radians per {spacing_unit}, and not in {quantity.unit}.")


def power_of_unit(text: str) -> int:
    """2 for a unit such as `uK2`, -2 for `1/uK2`, and 1 for `uK`."""
    unit = parse_unit(text)
    if unit is None or not unit.powers:
        return 0
    return int(unit.powers[0]) if all(power % 2 == 0 for power in unit.powers) else 1


def parse_lengths(text: str, name: str) -> tuple[list[float], str]:
    """Sizes such as `2arcmin`, `93m,74m` or `0.5`, with their common unit. Angles become radians."""
    import astropy.units

    parts = [re.fullmatch(r"\s*(\+?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", part) for part in text.split(",")]
    if not all(parts):
        raise ValueError(f"{name} must be a positive size with a unit, such as 2arcmin or 93m, not {text!r}.")
    pairs = [(float(part[1]), part[2]) for part in parts if part]
    units = [unit for _, written in pairs if (unit := parse_unit(written or pairs[-1][1])) is not None]
    if len(units) < len(pairs) or not all(unit.is_equivalent(units[0]) for unit in units):
        raise ValueError(
            f"{name} has an unknown or inconsistent unit in {text!r}; use arcsec, arcmin, deg, rad, m, km, pc or s."
        )
    common = astropy.units.rad if units[0].is_equivalent("rad") else units[0]
    return [value * unit.to(common) for (value, _), unit in zip(pairs, units, strict=True)], str(common)


def power_unit(units: tuple[str, str], spacing_unit: str, ndim: int) -> str:
    """The unit of the spectrum of two maps, in astropy's notation where theirs can be written so."""
    volume = spacing_unit if ndim == 1 or not spacing_unit else f"{spacing_unit}{ndim}"
    if not spacing_unit.isalpha() and (length := parse_unit(spacing_unit)) is not None:
        volume = str(length**ndim)
    volume = "sr" if volume == "rad2" else volume
    if not all(units):
        return volume
    first, second = map(parse_unit, units)
    if first is None or second is None:
        return (f"({units[0]})^2 {volume}" if units[0] == units[1] else f"({units[0]}) ({units[1]}) {volume}").strip()
    if "/" in str(first * second) + volume and (extent := parse_unit(volume)) is not None:
        return str(first * second * extent)
    return f"{first * second} {volume}".strip()


def density_unit(value_unit: str, frequency_unit: str) -> str:
    """The unit of a series' power, in astropy's notation where it can be written so; empty if the series has none."""
    if not value_unit:
        return ""
    value, frequency = map(parse_unit, (value_unit, frequency_unit))
    if value is None or frequency is None:
        return f"({value_unit})^2 / {bracketed(frequency_unit)}" if frequency_unit else f"({value_unit})^2"
    return str(value**2 / frequency)


def bracketed(unit: str) -> str:
    """A unit as it is written under a power, or below a fraction's line."""
    return unit if unit.isalpha() or not unit else f"({unit})"
