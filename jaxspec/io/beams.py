"""Which column of a table is the beam, and whether it is squared."""

import re

from jaxspec.io.text import TextTable

_BEAM = re.compile(r"b(_?\{?(l|ell)|eam|\b|_)|temperature|w_?(l|ell)\b")
_ERROR = re.compile(r"err|sig|unc|std|^d_?b")
# A channel's number, as in B_ell_217 or bl_2, is not a power.
_SQUARED = re.compile(r"(\^|\*\*)\s*\{?2(?!\d)|\u00b2|^b(_?l|_?ell)?2$|squared?|(\b|_)sq(\b|_)|^w_?(l|ell)\b")


def beam_column(table: TextTable, candidates: list[int]) -> int:
    names = [name.lower() for name in table.names or [""] * table.values.shape[1]]
    candidates = [n for n in candidates if not _ERROR.search(names[n])] or candidates
    return next((n for n in candidates if _BEAM.match(names[n])), candidates[0])


def is_squared(name: str) -> bool:
    return bool(_SQUARED.search(name.lower()))
