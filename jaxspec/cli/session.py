"""What surrounds every command: the compilation cache, notes, and errors without tracebacks."""

import atexit
import contextlib
import gc
import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import platformdirs

from jaxspec.runtime.notes import naming_flags

_CACHE_BYTES = 2**29  # the most that compiled programs may take on disk
# Importing and tracing make many small objects and little garbage, so collecting as often as usual wastes time.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def plain(text: Any) -> str:
    """One line without control characters, which a file's header could otherwise send to the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", str(text)).strip()


def say(message: Any) -> None:
    click.echo(f"note: {plain(message)}", err=True)


def _set_cache(wanted: bool) -> None:
    import jax

    setting = os.environ.get("JAXSPEC_CACHE", "")
    wanted = wanted and setting.lower() not in ("off", "0")
    jax.config.update("jax_enable_compilation_cache", wanted)  # JAX's own variables may have named a folder
    if not wanted:
        return
    # An XDG_CACHE_HOME or a home folder that cannot be written only costs time.
    with contextlib.suppress(OSError):
        folder = Path(setting or platformdirs.user_cache_dir("jaxspec"))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _interrupt(*_: Any) -> None:
    """Stop at once. An exception could be lost inside an import or a destructor, or wait for the compiler."""
    from_files = sys.modules.get("jaxspec.io.files")
    for draft in list(getattr(from_files, "DRAFTS", ())):
        draft.unlink(missing_ok=True)
    os.write(2, b"\nInterrupted.\n")
    os._exit(130)


@contextlib.contextmanager
def session(*, cache: bool) -> Iterator[None]:
    previous = signal.signal(signal.SIGINT, _interrupt)
    said: set[str] = set()
    thresholds = gc.get_threshold()
    atexit.register(gc.freeze)  # spares the last collection
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            say(message)

    try:
        with warnings.catch_warnings(), naming_flags():
            warnings.showwarning = show
            warnings.filterwarnings("always", module=r"jaxspec\.")
            warnings.filterwarnings("ignore", message=".*compilation cache")
            import jax

            _set_cache(cache)
            try:
                with jax.enable_x64(True):
                    yield
            except jax.errors.JaxRuntimeError as error:
                if not re.search("RESOURCE_EXHAUSTED|ut of memory", str(error)):
                    raise
                raise MemoryError from error
    except MemoryError as error:
        raise click.ClickException(plain(error) or "there is not enough memory; use --patch, or fewer bins.") from error
    except BrokenPipeError:
        raise
    except (ValueError, OSError) as error:
        raise click.ClickException(plain(error)) from error
    finally:
        signal.signal(signal.SIGINT, previous)
        gc.set_threshold(*thresholds)
