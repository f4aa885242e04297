"""Opening inputs with clear errors, and writing outputs whole or not at all."""

import contextlib
import errno
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxspec.runtime.notes import option

PathLike = str | os.PathLike[str]
DRAFTS: set[Path] = set()  # files being written, for whoever ends the process abruptly to remove
_KEPT_OF_A_NAME = 16  # characters in the name of a draft, which must still tell the format


class WriteError(OSError):
    """Its cause is the error of the system."""


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Say which output failed. A library knows only the draft's name, or none."""
    try:
        yield
    except OSError as error:
        cause = error.__cause__ if isinstance(error, WriteError) else error
        reason = getattr(cause, "strerror", None) or cause
        raise WriteError(
            f"{path} could not be written ({reason}); free some space, or choose another place."
        ) from cause


def check_input(path: PathLike) -> Path:
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the name and the folder.")
    if any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray")):
        raise IsADirectoryError(
            f"{path} is a Zarr store. It is not read; open it with xarray.open_zarr, and save it with .to_netcdf."
        )
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file in it.")
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty; fetch or write it again.")
    return path


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one clear error."""
    try:
        yield
    except PermissionError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        TypeError,
        KeyError,
        IndexError,
        zlib.error,
        zipfile.BadZipFile,
    ) as error:
        if getattr(error, "errno", None) == errno.ENOMEM:
            raise MemoryError(
                f"{path} does not fit in the memory that is allowed; raise the limit, or split it."
            ) from error
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0][:120]
        raise ValueError(f"{path} is truncated or damaged ({reason}); fetch or write it again.") from error


def check_output(path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = ()) -> Path:
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file to write.")
    if path.exists():
        if any(Path(source).exists() and path.samefile(source) for source in inputs):
            raise ValueError(f"{path} is an input, and inputs are never replaced; choose another name.")
        if not overwrite:
            raise FileExistsError(
                f"{path} exists; choose another name, or replace it with {option('overwrite=True', '--overwrite')}."
            )
    folder = path.resolve().parent
    if not folder.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist; create it first.")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"the folder {path.parent} is not writable; choose another.")
    return path


@contextlib.contextmanager
def drafting(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a new name with the same ending beside `path`, and move that file into place if all goes well."""
    path = check_output(path, overwrite)
    draft = path.resolve().with_name(f".{secrets.token_hex(4)}.{path.name[-_KEPT_OF_A_NAME:]}")
    DRAFTS.add(draft)
    try:
        yield draft
        with naming(path), draft.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(draft, check_output(path, overwrite).resolve())
    finally:
        draft.unlink(missing_ok=True)
        DRAFTS.discard(draft)


@contextlib.contextmanager
def writing(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """`drafting` for one file alone, which an error then names."""
    with drafting(path, overwrite) as draft, naming(Path(path)):
        yield draft
