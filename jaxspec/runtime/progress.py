"""Progress bars, shown only on a terminal and only for work that takes a while."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


def track(items: Iterable[Item], label: str) -> Iterable[Item]:
    return tqdm(items, desc=label, disable=None, delay=1.0, leave=False)
