"""The maps in one or more files, as the estimator wants them: in one unit, unpadded, and in the array's axes."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxspec.geometry.kinds import AnyGrid
from jaxspec.intake.conventions import Frame, choose_convention, frame_on
from jaxspec.intake.fill import Fill, filled_pixels
from jaxspec.intake.labelled import Labelled, StatedGrid
from jaxspec.intake.lazy import LazyArray
from jaxspec.intake.located import Located
from jaxspec.intake.units import conversion, factor_to_first
from jaxspec.intake.wcs import Box, whole
from jaxspec.io.formats.image import Image, Part
from jaxspec.io.maps.read import aligned, curvature_in, grid_of, is_on_earth, on_grid
from jaxspec.io.maps.stokes_planes import Layer, Opener, find_components, find_layers
from jaxspec.runtime.types import ArrayLike


class Pixels(NamedTuple):
    maps: np.ndarray  # without the axes of splits and of components, where there is only one
    grid: AnyGrid
    frame: Frame  # whatever else lies on the map must be turned with it


class SkyFiles:
    """Several files are splits of one sky, or its Stokes maps."""

    def __init__(
        self,
        opener: Opener,
        paths: Sequence[Path],
        *,
        hdu: Part = None,
        components: str | None = None,
        convention: str | None = None,
        spacing: ArrayLike | None = None,
        fill: Fill = "auto",
        unit: str | None = None,
        like: Image | None = None,
    ) -> None:
        """`like` is the image of another field, onto whose pixels these maps are brought. `unit` is for files
        that state none.
        """
        images = [opener(path, hdu) for path in paths]
        if len({path.resolve() for path in paths}) < len(images):
            raise ValueError("a map is given twice, but splits must have independent noise; give each once.")
        self.components = components or find_components(images)
        layers = find_layers(images, self.components, opener if hdu is None else None)
        stored = layers[0][0].image
        self.first = on_grid(stored, spacing) if like is None else aligned(like, stored, 2, "the map")
        self.unit = next((layer.image.unit for split in layers for layer in split if layer.image.unit), unit or "")
        if unit and conversion(self.unit, unit) != 1:
            raise ValueError(f"{stored.label} states its unit, {self.unit}; leave out --unit, or mend its header.")
        self.grid, self.spacing_unit = grid_of(self.first, spacing)
        self.curvature = curvature_in(self.first, spacing)
        self.is_on_earth = is_on_earth(self.first)
        self.layers = [
            [layer._replace(image=aligned(self.first, layer.image, self.grid.ndim, "the map")) for layer in split]
            for split in layers
        ]
        self.spacing = spacing
        self.fill = fill
        self.given_convention = convention
        self.conventions: list[str] = []

    @property
    def located(self) -> Located:
        """What arrays that go with these files are aligned with."""
        stated = StatedGrid(self.grid, self.spacing_unit, self.is_on_earth, self.curvature)
        values = LazyArray(self.first.shape, self.first.fetch)
        pixels = Labelled(values, unit=self.unit, stated=stated, declared=self.first.declared)
        return self.first.placement or Located(
            pixels, self.grid, self.spacing_unit, values.ndim - self.grid.ndim, curvature=self.curvature
        )

    @property
    def is_split(self) -> bool:
        return len(self.layers) > 1

    @property
    def planes(self) -> int:
        """The number of planes of a cube, among which the user must choose; 1 for a map."""
        return math.prod(self.first.shape[: -self.grid.ndim]) if self.layers[0][0].plane is None else 1

    def _pixels(self, layer: Layer, plane: int | None, box: Box | None, mask: np.ndarray) -> np.ndarray:
        image = layer.image
        pixels = layer.read(plane, box).reshape(mask.shape)
        pixels[filled_pixels(pixels, mask > 0, self.fill, image.label if box is None else "a patch", self.grid)] = (
            np.nan
        )
        factor = factor_to_first(image.unit, self.unit, image.label, self.first.label)
        return pixels if factor == 1 else pixels.astype(float) * factor

    def _settle_conventions(self, maps: np.ndarray, usable: np.ndarray, grid: AnyGrid, box: Box | None) -> None:
        """Decide the sign convention of U in each split. One that states none takes that of the others."""
        # U comes last, and it alone depends on the convention.
        stated = [
            next(filter(None, (own.image.declared.convention for own in split[::-1])), "") for split in self.layers
        ]
        stated = [own or next(filter(None, stated), "") for own in stated]
        mean = maps[0] if len(maps) == 1 else maps.mean(0)
        chosen = {
            own: choose_convention(
                self.first.declared._replace(convention=own), self.given_convention, mean, usable, grid, box
            )
            for own in dict.fromkeys(stated)
        }
        self.conventions = [chosen[own] for own in stated]

    def read(self, plane: int | None, box: Box | None, mask: np.ndarray) -> Pixels:
        """The whole map, or a box of it. The convention of Q and U is settled on the first part that is read."""
        grid = self.grid if box is None else grid_of(self.first, self.spacing, box)[0]
        maps = np.array([[self._pixels(layer, plane, box, mask) for layer in split] for split in self.layers])
        part = box or whole(grid.shape)
        frames = [frame_on(grid, self.first.declared, "array", part)]
        if "Q" in self.components:
            usable = (mask > 0) & np.isfinite(maps).all((0, 1))
            if not self.conventions and (usable.mean() > 0.05 or box is None):
                self._settle_conventions(maps, usable, grid, box)
            if self.conventions:
                frames = [
                    frame_on(grid, split[-1].image.declared, own, part)
                    for split, own in zip(self.layers, self.conventions, strict=True)
                ]
                turned = [frame.turned(split) for frame, split in zip(frames, maps, strict=True)]
                maps = turned[0][None] if len(turned) == 1 else np.array(turned)
        return Pixels(maps.reshape(*(size for size in maps.shape[:2] if size > 1), *grid.shape), grid, frames[0])
