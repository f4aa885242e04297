"""Users' names and units, spelled so that each format holds them as text."""

import hashlib
import re

_LONGEST = 40  # characters; a FITS card holds 68, and SACC adds its own words to a tracer's name


def printable(text: str) -> str:
    """Without control characters, and without the stray bytes that a file's name can hold."""
    return re.sub(r"[\x00-\x1f\x7f]", " ", text.encode(errors="backslashreplace").decode())


def for_fits(name: str, longest: int = _LONGEST) -> str:
    """In ASCII, with other letters spelled as u03ba is. A name that is too long ends in a digest of itself."""
    spelled = re.sub(r"[^ -~]", lambda letter: f"u{ord(letter[0]):04x}", printable(name))
    if len(spelled.replace("'", "''")) <= longest:
        return spelled
    return spelled.replace("'", "")[: longest - 9] + "~" + hashlib.sha256(spelled.encode()).hexdigest()[:8]


def for_spreadsheets(name: str) -> str:
    """An apostrophe keeps a cell from being run as a formula."""
    return "'" * name.lstrip().startswith(("=", "+", "-", "@")) + printable(name)
