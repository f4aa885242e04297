"""Progress bars, shown only on a terminal and only for work that takes a while."""

import contextlib
import threading
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

_DELAY = 1.0  # seconds before a bar appears, so that quick work shows none
_TICK = 0.25  # seconds between updates of a clock


def track(items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
    return tqdm(items, desc=label, total=total, disable=None, delay=_DELAY, leave=False)


@contextlib.contextmanager
def working(label: str) -> Iterator[None]:
    """A running clock, for work that has no steps to count, such as one long compiled program."""
    finished = threading.Event()

    def tick() -> None:
        while not finished.wait(_TICK):
            clock.update(0)

    with tqdm(desc=label, bar_format="{desc}: {elapsed}", miniters=0, disable=None, delay=_DELAY, leave=False) as clock:
        if clock.disable:
            yield
            return
        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            finished.set()
            ticker.join()
