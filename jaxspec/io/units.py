"""Units as they are written in headers and on the command line."""

import re
import warnings
from typing import Any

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


def parse_unit(text: str) -> Any:
    """An astropy unit, or None if the text is not one."""
    import astropy.units

    if (size := kelvin_per(text)) is not None and text != "MK":
        return astropy.units.Unit(next(name for name, value in _KELVIN.items() if value == size).replace("k", "K"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        unit = astropy.units.Unit(_ANGLES.get(text.lower(), text), parse_strict="silent")
    return None if isinstance(unit, astropy.units.UnrecognizedUnit) else unit


def parse_lengths(text: str, name: str) -> tuple[list[float], str]:
    """Sizes such as `2arcmin`, `93m,74m` or `0.5`, with their common unit. Angles become radians."""
    import astropy.units

    parts = [re.fullmatch(r"\s*(\+?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", part) for part in text.split(",")]
    if not all(parts):
        raise ValueError(f"{name} must be a positive size with a unit, such as 2arcmin or 93m, not {text!r}.")
    pairs = [(float(part[1]), part[2]) for part in parts if part]
    units = [parse_unit(unit or pairs[-1][1]) for _, unit in pairs]
    if any(unit is None or not unit.is_equivalent(units[0]) for unit in units):
        raise ValueError(
            f"{name} has an unknown or inconsistent unit in {text!r}; use arcsec, arcmin, deg, rad, m, km, pc or s."
        )
    common = astropy.units.rad if units[0].is_equivalent("rad") else units[0]
    return [value * unit.to(common) for (value, _), unit in zip(pairs, units, strict=True)], str(common)


def power_unit(unit: str, spacing_unit: str, ndim: int) -> str:
    """The unit of a spectrum, in astropy's notation where the map's unit can be written so."""
    volume = "sr" if (spacing_unit, ndim) == ("rad", 2) else spacing_unit and spacing_unit + str(ndim) * (ndim > 1)
    parsed = parse_unit(unit) if unit else None
    squared = str(parsed**2) if parsed is not None else unit and f"({unit})^2"
    if parsed is not None and "/" in squared and parse_unit(volume) is not None:
        return str(parsed**2 * parse_unit(volume))
    return f"{squared} {volume}".strip()
