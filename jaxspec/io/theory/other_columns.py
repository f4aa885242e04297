"""The columns of lensing and number counts in the tables of CAMB and CLASS. They have conventions of their own."""

import re

import numpy as np

from jaxspec.io.files import PathLike
from jaxspec.io.formats.text import Table
from jaxspec.runtime.notes import option

_OF_CLASS = re.compile(r"phiphi|[te]phi|(dens|lens)\[\d+\]-(dens|lens)\[\d+\]|([te]|phi)-(dens|lens)\[\d+\]")
# The power of L (L + 1) by which CAMB multiplies each, in the files that have BB. Its scalCls have other factors.
_OF_CAMB = {"pp": 2.0, "tp": 1.5, "pt": 1.5, "ep": 1.5, "pe": 1.5}


def is_of_class(label: str) -> bool:
    return bool(_OF_CLASS.fullmatch(label.lower()))


def convention_of(table: Table, column: int, path: PathLike) -> tuple[float, int]:
    """The power of L (L + 1) in a column, over 2 pi; and how many of its two fields are T or E, and so have a unit."""
    labels = [name.lower() for name in table.names or []]
    label = labels[column]
    if is_of_class(label) and re.search(r"dimensionless.*l\(l\+1\)", table.preamble):
        return 1.0, int(label[0] in "te")
    if label in _OF_CAMB and "bb" in labels:
        return _OF_CAMB[label], int(label != "pp")
    remedy = option("form='cl' or 'dl', and unit='map'", "--theory-form cl or dl, and --theory-unit map")
    raise ValueError(
        f"the convention of the column {(table.names or labels)[column]} in {path} is not known: the CMB's need not "
        f"hold for it. If it is C_ell or D_ell, give {remedy}; else convert it to C_ell first."
    )


def to_cl(k: np.ndarray, values: np.ndarray, exponent: float) -> np.ndarray:
    """From [L (L + 1)]^exponent C_L / 2 pi."""
    return np.divide(2 * np.pi * values, (k * (k + 1)) ** exponent, out=np.zeros_like(values), where=k > 0)
