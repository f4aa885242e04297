"""Units of time, as the names of columns spell them."""

import re

from jaxspec.intake.sampling import DAY, YEAR

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "hour": 3600.0, "day": DAY}
SECONDS |= {"month": YEAR / 12, "year": YEAR, "kyr": 1e3 * YEAR, "Myr": 1e6 * YEAR, "Gyr": 1e9 * YEAR}
_UNITS = {
    "ns": r"ns|nanoseconds?",
    "us": "[u\u00b5\u03bc]s|microseconds?",
    "ms": r"ms|msec|millis(econds?)?",
    "s": r"s|secs?|seconds?",
    "min": r"mins?|minutes?",
    "hour": r"h|hrs?|hours?",
    "day": r"d|days?|[mbh]?jd|bkjd|btjd",
    "month": r"months?",
    "year": r"yrs?|years?",
    "kyr": r"kyrs?|ky|ka",
    "Myr": r"myrs?|my|ma",
    "Gyr": r"gyrs?|ga",
}
_MULTIPLES = {"thousand": "kyr", "1000": "kyr", "1e3": "kyr", "10^3": "kyr", "billion": "Gyr", "1e9": "Gyr"}
_MULTIPLES |= {"10^9": "Gyr", "million": "Myr", "1e6": "Myr", "10^6": "Myr"}
_MULTIPLE = re.compile(r"(thousand|[mb]illion|hundred|ten(th)?|(?<=[\s(\[])x?[\d.][\d.e^*-]*)s?\s*(of\s+)?$")


def unit_named(name: str) -> str | None:
    """The last unit in a name in lower case. It is empty for a multiple that has no name here, such as 10 ms."""
    for word in reversed(list(re.finditer("[a-z\u00b5\u03bc]+", name))):
        unit = next((unit for unit, pattern in _UNITS.items() if re.fullmatch(pattern, word[0])), None)
        if unit is None:
            continue
        multiple = _MULTIPLE.search(name[: word.start()].replace("_", " "))
        if multiple is None or multiple[1] == "1":
            return unit
        return _MULTIPLES.get(multiple[1].lstrip("x"), "") if unit == "year" else ""
    return None


def seconds_in(unit: str, year: float) -> float:
    """Months and longer units follow the calendar, whose `year` is given in seconds."""
    return SECONDS[unit] * (year / YEAR if SECONDS[unit] > DAY else 1)
