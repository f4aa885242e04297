"""How work on the host is spread over the cores."""

import concurrent.futures
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import scipy.fft
import threadpoolctl

from jaxspec.runtime.limits import cores
from jaxspec.runtime.progress import track

Item = TypeVar("Item")
Result = TypeVar("Result")

SMALLEST_THREADED = 2**16  # pixels; on a smaller map, threads cost more than they save
MOST_THREADS = 4  # each holds several planes of the doubled grid, so more would cost too much memory


class _SerialBlas:
    """Holds BLAS to one thread while any block is inside it. The limit is the whole process's, hence the count."""

    def __init__(self) -> None:
        self.libraries = threadpoolctl.ThreadpoolController().select(user_api="blas")
        self.lock = threading.Lock()
        self.entered = 0
        self.limit = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.entered:
                self.limit.enter_context(self.libraries.limit(limits=1))
            self.entered += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.entered -= 1
            if not self.entered:
                self.limit.close()


_serial_blas = functools.cache(_SerialBlas)


@contextlib.contextmanager
def cores_for_ffts() -> Iterator[None]:
    """Give SciPy's FFTs all the cores, and BLAS one.

    Our matrices are small. After each product, the threads of NumPy's and SciPy's BLAS would spin on the other cores.
    """
    with _serial_blas(), scipy.fft.set_workers(cores()):
        yield


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], pixels: int, *, label: str | None = None
) -> list[Result]:
    """`function` of each item, on all cores. NumPy and SciPy release the interpreter's lock while they work.

    With a `label`, long work shows its progress.
    """

    def quietly(item: Item) -> Result:
        with np.errstate(all="ignore"):
            return function(item)

    def collected(results: Iterator[Result]) -> list[Result]:
        return list(results if label is None else track(results, label, len(items)))

    if pixels < SMALLEST_THREADED or len(items) < 2:
        return collected(map(function, items))
    pool = concurrent.futures.ThreadPoolExecutor(min(cores(), MOST_THREADS))
    try:
        return collected(pool.map(quietly, items))
    finally:
        pool.shutdown(cancel_futures=True)
