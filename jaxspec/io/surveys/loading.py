"""Reading a map, or one tile of it, with its masks, noise and templates. `js.survey` and the command both do so."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import TypeAlias, cast

import numpy as np
from jax.sharding import Mesh

from jaxspec.choices.excess.errors import Errors
from jaxspec.choices.method import MethodChoice
from jaxspec.estimators.covariance.draws import Draws
from jaxspec.fields.masks import check_mask
from jaxspec.fields.spectrum import Spectra
from jaxspec.geometry.flat.grid import Grid
from jaxspec.inference.estimate.geometry import GeometryChoice, check_flat_enough, flat_sky_bias
from jaxspec.inference.estimate.inputs import grid_for, usable_weights
from jaxspec.inference.survey.patches import LEAST_COVERAGE, Patch, Tile, tiles
from jaxspec.inference.survey.run import Store, Survey
from jaxspec.intake.conventions import Frame, choose_convention, has_convention
from jaxspec.intake.curvature import Curvature
from jaxspec.intake.fill import Fill
from jaxspec.intake.located import Located
from jaxspec.intake.wcs import Box, whole
from jaxspec.io.maps.sky_files import Pixels, SkyFiles
from jaxspec.results.result import Result
from jaxspec.runtime.arrays import check_choice, concrete
from jaxspec.runtime.types import ArrayLike

_CHECKED = 16  # patches, on which the bias of the flat sky is found

# From the pixels of a box and their mask to the patch, with the noise and the templates of that plane and box.
Completion: TypeAlias = Callable[[Pixels, np.ndarray, int | None, Box | None], Patch]
MaskReader: TypeAlias = Callable[[int | None, Box | None], np.ndarray]  # takes a plane of a cube, and a box


def cut_out(values: ArrayLike, box: Box | None, name: str) -> np.ndarray:
    """Only the box is read, so the rest of a memory map stays on disk."""
    array = values if isinstance(values, np.ndarray) or hasattr(values, "shape") else np.asarray(values)
    return concrete(array if box is None else array[(..., *box)], name)  # type: ignore[index]


def curvature_within(located: Located, box: Box) -> Curvature | None:
    geometry = located.source.declared.geometry
    return located.curvature and (geometry.curvature(box) if geometry else located.curvature.within(box))


class SkyArray:
    """Maps in memory, which are read as `SkyFiles` are."""

    def __init__(self, located: Located, components: str, splits: bool, convention: str | None, fill: Fill) -> None:
        self.located = located
        self.grid = grid_for(np.shape(located.values), located.spacing, components, splits)
        self.components = components
        self.is_split = splits
        self.declared = located.source.declared
        self.fill = fill
        self.given_convention = convention
        is_turned = "Q" in components and (convention or has_convention(self.declared))
        self.conventions = [] if is_turned else ["array"]

    def read(self, plane: int | None, box: Box | None, mask: np.ndarray) -> Pixels:
        box = box or whole(self.grid.shape)
        curvature = curvature_within(self.located, box)
        grid = curvature.flat() if curvature else Grid(mask.shape, self.grid.spacing)
        maps = cut_out(self.located.values, box, "the data")
        usable = usable_weights(maps, mask, self.fill, "a patch") > 0
        maps = np.where(usable, maps, np.nan)
        if not self.conventions and usable.mean() >= LEAST_COVERAGE:
            mean = maps.reshape(-1, len(self.components), *grid.shape).mean(0)
            self.conventions = [choose_convention(self.declared, self.given_convention, mean, usable, grid, box)]
        frame = Frame(self.declared, (self.conventions or ["array"])[0], box)
        return Pixels(frame.turned(maps), grid, frame)


@dataclasses.dataclass(frozen=True)
class Loader:
    """`masks` holds, under its name in messages, a function that reads a box of each mask."""

    sky: SkyFiles | SkyArray
    masks: dict[str, MaskReader]
    complete: Completion

    def mask(self, shape: tuple[int, ...], plane: int | None, box: Box | None) -> np.ndarray:
        """The product of the masks. A box may lie wholly under one, but the whole map may not."""
        product = np.ones(shape)
        for name, read in self.masks.items():
            weights = np.nan_to_num(read(plane, box), posinf=np.inf)
            if box is not None and not weights.any():
                return np.zeros(shape)
            product *= check_mask(weights, shape, name)
        return product

    def read(self, plane: int | None, box: Box | None, mask: np.ndarray) -> Patch:
        pixels = self.sky.read(plane, box, mask)
        return self.complete(pixels, pixels.frame.flipped(mask), plane, box)

    def patch(self, tile: Tile, plane: int | None = None) -> Patch | None:
        """One tile of a survey, or None if it is nearly empty. The map is not read where the mask leaves nothing."""
        mask = self.mask(tile.shape, plane, tile.box)
        mask[: tile.shared[0]] = 0
        mask[:, : tile.shared[1]] = 0
        if np.mean(mask > 0) < LEAST_COVERAGE:
            return None
        return self.read(plane, tile.box, mask).usable()

    def survey(
        self,
        size: int,
        store: Store,
        *,
        edges: ArrayLike | None,
        theory: Spectra | None,
        method: MethodChoice,
        errors: Errors,
        draws: Draws,
        mesh: Mesh | None,
        geometry: GeometryChoice,
        plane: int | None = None,
    ) -> Result:
        """Measure the map in patches of at most `size` pixels a side, and combine them."""
        sky = self.sky
        check_choice(geometry, "for flat patches, geometry", ("auto", "flat"))
        parts = tiles(sky.grid.shape, size)
        if "Q" in sky.components:
            # The sign of U is settled on the first patch that is read, which must not depend on where a run resumes.
            for tile in itertools.takewhile(lambda _: not sky.conventions, parts):
                self.patch(tile, plane)
        load = functools.partial(self.patch, plane=plane)
        result = Survey(load, parts, edges, sky.components, sky.is_split, theory, method, errors, draws).run(
            store, mesh
        )
        if geometry == "auto" and sky.located.curvature is not None:
            some = [parts[number].box for number in np.unique(np.linspace(0, len(parts) - 1, _CHECKED).astype(int))]
            each = [flat_sky_bias(result, cast(Curvature, curvature_within(sky.located, box))) for box in some]
            check_flat_enough(float(np.mean(each)), "use smaller patches")
        return result
