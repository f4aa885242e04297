"""What surrounds every command: notes, and errors without tracebacks."""

import atexit
import contextlib
import gc
import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import click

from jaxspec.runtime.notes import naming_flags

# Importing and tracing make many small objects and little garbage, so collecting as often as usual wastes time.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def plain(text: Any) -> str:
    """One line without control characters, which a file's header could otherwise send to the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", str(text)).strip()


def say(message: Any) -> None:
    click.echo(f"note: {plain(message)}", err=True)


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
            import jax

            if not cache:
                jax.config.update("jax_enable_compilation_cache", False)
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
