"""The nearest earlier usable pixels of each pixel, in row order, and the distinct patterns that they form."""

import math
from typing import NamedTuple

import numpy as np

from jaxspec.geometry.flat.grid import Grid

# Neighbours are sought among this many times as many pixels as are wanted. That bridges gaps of tens of pixels.
_SEARCHED = 30


class Neighbours(NamedTuple):
    """A *pattern* is a set of offsets from a pixel, which comes last in it. Unused places have the offset 0."""

    pixels: np.ndarray  # [row]: the flat index of each usable pixel
    pattern: np.ndarray  # [row]: the number of its pattern
    offsets: np.ndarray  # [choice, axis]: every offset that occurs; the first is 0
    choices: np.ndarray  # [pattern, place]: positions in `offsets`
    example: np.ndarray  # [pattern]: the flat index of one pixel that has the pattern

    def indices(self, pixels: np.ndarray, pattern: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """[row, place]: the flat indices of the neighbours of these pixels, which have these patterns."""
        flat = np.zeros((len(pixels), self.choices.shape[1]), np.int32)
        choices = self.choices[pattern]
        for size, position, steps in zip(shape, np.unravel_index(pixels, shape), self.offsets.T, strict=True):
            flat = flat * size + (position[:, None].astype(np.int32) + steps[choices]) % size
        return flat


def _candidates(grid: Grid, count: int, periodic: bool) -> np.ndarray:
    """[candidate, axis]: the offsets of pixels that may come earlier in row order, nearest first.

    On a periodic map, a pixel in any direction may be an earlier one.
    """
    wanted = 2 * _SEARCHED * count
    limits = [(size - 1) // 2 if periodic else size - 1 for size in grid.shape]
    radius = min(grid.spacing)
    while True:
        reach = [min(int(radius / step), limit) for step, limit in zip(grid.spacing, limits, strict=True)]
        if reach == limits or math.prod(2 * r + 1 for r in reach) > wanted:
            break
        radius *= 1.1
    offsets = np.indices([2 * r + 1 for r in reach], np.int32).reshape(grid.ndim, -1).T - np.array(reach, np.int32)
    middle = len(offsets) // 2
    offsets = np.delete(offsets, middle, 0) if periodic else offsets[:middle]
    distance = np.sum((offsets * np.array(grid.spacing) / min(grid.spacing)) ** 2, 1)
    return offsets[np.argsort(np.round(distance, 9), kind="stable")]


def _search(
    usable: np.ndarray, offsets: np.ndarray, count: int, periodic: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pixel's neighbours, as positions in `offsets` counted from 1.

    Gives the neighbours [place] of a pixel far from any gap, the numbers [row] of the pixels that have others, and
    those others [row, place].
    """
    margins = np.abs(offsets).max(0)
    order = np.where(usable, np.arange(usable.size, dtype=np.int32).reshape(usable.shape), np.int32(usable.size))
    widths = [(margin, margin) for margin in margins]
    padded = np.pad(order, widths, "wrap") if periodic else np.pad(order, widths, constant_values=usable.size)
    is_earlier = offsets @ np.cumprod([1, *padded.shape[:0:-1]])[::-1] < 0
    usual = np.flatnonzero(is_earlier)[:count]
    is_usual = usable & (len(usual) == count)
    for number in range(usual[-1] + 1):
        corner = margins + offsets[number]
        is_usual &= (padded[tuple(map(slice, corner, corner + usable.shape))] < order) == is_earlier[number]

    rows = np.flatnonzero(~is_usual[usable])
    own = np.flatnonzero(usable)[rows]
    places = np.ravel_multi_index(tuple(np.unravel_index(own, usable.shape) + margins[:, None]), padded.shape)
    steps = offsets @ np.cumprod([1, *padded.shape[:0:-1]])[::-1]
    choices = np.zeros((len(rows), count), np.int32)
    found = np.zeros(len(rows), int)
    active = np.arange(len(rows))
    for number, step in enumerate(steps):
        hits = active[padded.ravel()[places[active] + step] < own[active]]
        choices[hits, found[hits]] = number + 1
        found[hits] += 1
        if not len(active := active[found[active] < count] if number + 1 >= count else active):
            break
    return np.pad(usual + 1, (0, count - len(usual))).astype(np.int32), rows, choices


def _along_a_line(usable: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The offsets, and then what `_search` gives. In a series, the neighbours are the previous usable samples."""
    pixels = np.flatnonzero(usable).astype(np.int32)
    rows = np.flatnonzero(pixels - np.r_[np.full(count, -2 * count), pixels][: len(pixels)] != count)
    choices = np.zeros((len(rows), count), np.int32)
    for place in range(count):
        choices[:, place] = (pixels[rows] - pixels[np.maximum(rows - place - 1, 0)]) * (rows > place)
    lags = np.arange(1, max(int(choices.max()), count) + 1, dtype=np.int32)
    return -lags[:, None], lags[:count], rows, choices


def find_neighbours(
    usable: np.ndarray, grid: Grid, count: int, periodic: bool, levels: np.ndarray | None = None
) -> Neighbours:
    """Pixels share a pattern if their neighbours lie alike and, given whole-number `levels` of noise, have the same."""
    if grid.ndim == 1:
        offsets, usual, rows, choices = _along_a_line(usable, count)
    else:
        offsets = _candidates(grid, count, periodic)
        usual, rows, choices = _search(usable, offsets, count, periodic)
    pixels = np.flatnonzero(usable)
    offsets = np.concatenate([np.zeros((1, grid.ndim), np.int32), offsets])
    # The farthest neighbour comes first, and the pixel itself last.
    choices = np.pad(np.concatenate([usual[None], choices])[:, ::-1], ((0, 0), (0, 1)))
    pattern = np.zeros(len(pixels), np.int64)
    pattern[rows] = 1 + np.arange(len(rows))
    # Sorting rows of numbers is slow, so they are told apart by a random 64-bit digest.
    random = np.random.default_rng(0).integers(-(2**63), 2**63 - 1, (2, count + 1)) | 1
    digest = np.einsum("pc,c->p", choices, random[0])[pattern]
    if levels is not None:
        for place, factor in enumerate(random[1]):
            one_place = Neighbours(pixels, pattern, offsets, choices[:, place, None], pixels)
            digest += levels.ravel()[one_place.indices(pixels, pattern, grid.shape)[:, 0]] * factor
    _, first, distinct = np.unique(digest, return_index=True, return_inverse=True)
    return Neighbours(pixels, distinct, offsets, choices[pattern[first]], pixels[first])
