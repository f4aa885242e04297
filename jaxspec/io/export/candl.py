"""Results as data sets of candl (Balkenhol et al. 2024), a differentiable CMB likelihood."""

import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np

from jaxspec.io.candl import MIXING_FILE
from jaxspec.io.export.multipoles import in_multipoles
from jaxspec.io.files import PathLike, naming
from jaxspec.results.base import record_of
from jaxspec.results.result import Result
from jaxspec.runtime.notes import option

_INDEX = "data_set.yaml"


def _write_files(result: Result, folder: Path, name: str, lmax: int | None) -> None:
    content = in_multipoles(record_of(result), lmax, "candl")
    channels = "1x2" if result.autos else "1x1"
    np.savetxt(folder / "bandpowers.txt", content.power.ravel())
    np.save(folder / "covariance.npy", content.covariance)
    (folder / "windows").mkdir()
    own = np.einsum("sbsl->sbl", content.windows)
    for spectrum, windows in zip(content.names, own, strict=True):
        np.savetxt(folder / f"windows/{spectrum}_{channels}_window_functions.txt", np.c_[content.ell, windows.T])
    between = content.windows * (1 - np.eye(len(own)))[:, None, :, None]
    if between.any():
        np.savez_compressed(
            folder / MIXING_FILE, between=between, unbinning=np.linalg.pinv(own), fiducial=content.fiducial
        )
    description = {
        "name": name,
        "band_power_file": "bandpowers.txt",
        "covariance_file": "covariance.npy",
        "window_functions_folder": "windows/",
        "spectra_info": [{f"{spectrum} {channels}": len(content.centres)} for spectrum in content.names],
        "data_model": [{"Module": "jaxspec.io.candl.Mixing"}] if between.any() else [],
    }
    (folder / _INDEX).write_text(json.dumps(description, indent=2) + "\n", encoding="utf-8")  # JSON is YAML


def check_folder(folder: PathLike, overwrite: bool) -> Path:
    folder = Path(folder).expanduser().resolve()
    if (
        folder.exists()
        and not (overwrite and (folder / _INDEX).exists())
        and (folder.is_file() or any(folder.iterdir()))
    ):
        raise FileExistsError(
            f"{folder} exists; choose another name, or replace an earlier data set with "
            f"{option('overwrite=True', '--overwrite')}."
        )
    if not folder.parent.is_dir():
        raise FileNotFoundError(f"the folder {folder.parent} does not exist; create it first.")
    return folder


def write_candl(result: Result, folder: PathLike, *, lmax: int | None = None, overwrite: bool = False) -> str:
    """Write a result as a candl data set of D_ell in uK^2, and return the path to give to `candl.Like`.

    Its likelihood is `BandpowerLikelihood` with `result.covariance`, up to a constant. A polarised one holds the mixing
    of E and B as a transformation of jaxspec's, which must then be installed where it is used.

    Args:
        result: A result of a map of the CMB.
        folder: A new folder for the files.
        lmax: The last multipole of the theory that candl asks for. Beyond it the fiducial's shape is assumed. By
            default it is the highest of the grid.
        overwrite: Whether to replace the files of an earlier data set in that folder.

    Returns:
        The path of the data set's YAML file.

    Raises:
        FileExistsError: If the folder holds other files, or an earlier data set and `overwrite` is not set.
        ValueError: If the result is not an isotropic spectrum of a map in units of temperature.
    """
    if not isinstance(result, Result):
        raise TypeError(f"write_candl takes what estimate returns, not {type(result).__name__}; write SACC instead.")
    folder = check_folder(folder, overwrite)
    with naming(folder), tempfile.TemporaryDirectory(dir=folder.parent, prefix=".") as scratch:
        (draft := Path(scratch, "new")).mkdir()
        _write_files(result, draft, folder.name, lmax)
        if folder.exists() and any(folder.iterdir()):
            shutil.copytree(draft, folder, dirs_exist_ok=True)
        else:
            os.replace(draft, folder)
    return str(folder / _INDEX)
