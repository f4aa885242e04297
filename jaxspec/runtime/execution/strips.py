"""Work on large planes in strips of lines.

A chain of NumPy operations on whole planes sends every intermediate result through main memory. A strip stays in the
processor's cache from the first step to the last.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import DTypeLike

from jaxspec.runtime.execution.threads import Item, Result, in_threads
from jaxspec.runtime.types import Array

_NUMBERS_IN_A_STRIP = 2**15  # with fewer, Python's own time begins to count
_LARGEST_WITH_A_JOB_PER_THREAD = 2**21  # pixels; on a larger map, a second job's planes would take too much memory


@dataclasses.dataclass(frozen=True)
class Workers:
    """Runs jobs that each work on planes of about this many `pixels`.

    On a map of moderate size each thread takes whole jobs, so that none waits for another. On a large one the jobs
    run in turn and the threads share each job's strips, which takes almost no extra memory.
    """

    pixels: int

    @property
    def _share_strips(self) -> bool:
        return self.pixels > _LARGEST_WITH_A_JOB_PER_THREAD

    def run(self, job: Callable[[Item], Result], items: Sequence[Item], label: str) -> list[Result]:
        """The result of the `job` for each item. Progress is shown under the `label`."""
        return in_threads(job, items, 0 if self._share_strips else self.pixels, label=label)

    def in_strips(self, function: Callable[[slice], Result], lines: int, length: int) -> list[Result]:
        """`function` of each strip of a plane that has this many `lines` of this `length`."""
        step = math.ceil(_NUMBERS_IN_A_STRIP / length)
        strips = [slice(start, min(start + step, lines)) for start in range(0, lines, step)]
        return in_threads(function, strips, self.pixels if self._share_strips else 0)

    def transposed(self, function: Callable[[slice], Array], shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """An array whose [..., strip] is the transpose of function(strip), so that the next step reads whole lines."""
        result = np.empty(shape, dtype)

        def fill(strip: slice) -> None:
            result[..., strip] = function(strip).swapaxes(-1, -2)

        self.in_strips(fill, shape[-1], shape[-2])
        return result
