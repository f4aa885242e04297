"""What an image holds, judged by its name: a Stokes map, an error, a weight or a mask."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, TypeAlias

Role: TypeAlias = Literal["data", "rms", "variance", "ivar", "mask", "other"]

_ROLES: dict[Role, str] = {
    "ivar": r"ivar|inv.?var(iance)?|inverse|weights?|wh?t|wgh?t|div",
    "variance": r"var(iance)?|cov(ar(iance)?)?|stat|ii|tt|qq|uu",
    "rms": r"err(ors?)?|sig(ma)?|rms|noise|unc(ert(ainty)?)?|std(ev|dev)?|d[iu]",
    "mask": r"[tp]?masks?|msk|apod",
    "other": r"n?hits?|nobs|counts?map|coverage|exp(osure|time|map)?|time|flags?|dq|qual(ity)?|con(text)?|ctx|psf|beam"
    r"|iq|iu|qu|tq|tu|snr|angle|percent|flux",
}
_STOKES = {"i": "T", "t": "T", "temperature": "T", "intensity": "T", "q": "Q", "u": "U", "v": "V"}


def _words(name: str) -> list[str]:
    return re.findall("[a-z]+", name.lower())


def stokes_in(name: str) -> str:
    """T, Q, U or V, for names such as `STOKES_Q`, `Q_POLARISATION`, `Qmap` and `Q_ERR`; else empty."""
    words = [re.sub("^(stokes|map|pol)|(stokes|map|pol|err|var|rms)$", "", word) for word in _words(name)]
    words = [word[0] if word in ("ii", "tt", "qq", "uu") else word for word in words]
    found = {_STOKES[word] for word in words if word in _STOKES}
    return found.pop() if len(found) == 1 else ""


def role_of(name: str) -> Role:
    """The role of an extension with this name."""
    words = [re.sub("^[iqut](?=err|var$|rms)", "", word) if word != "ivar" else word for word in _words(name)]
    if words == ["flux"]:
        return "data"
    words.append("".join(words))
    return next(
        (role for role, pattern in _ROLES.items() if any(re.fullmatch(pattern, word) for word in words)), "data"
    )


def role_of_file(path: Path) -> Role:
    """File names hold many other words, so only the plainest ones count."""
    plain = r"ivar|invvar|weights?|wht|var(iance)?|err(or)?|rms|sigma|mask|n?hits"
    return role_of(" ".join(word for word in _words(path.name) if re.fullmatch(plain, word)))


def stokes_in_file_names(paths: Sequence[Path]) -> str:
    """One letter for each file, if the names differ in Stokes parameters among which are Q and U."""
    names = [path.name.upper() for path in paths]
    columns = ["".join(letters) for letters in zip(*names, strict=False)]
    spellings = [column.replace("I", "T") for column in columns] if len(set(map(len, names))) == 1 else []
    spellings.append("".join(stokes_in(path.name) or "?" for path in paths))
    return next((letters for letters in spellings if {"Q", "U"} <= set(letters) <= set("TQUV")), "")
