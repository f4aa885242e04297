"""From the files and options of `estimate` and `tune` to arrays."""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxspec.cli import arguments
from jaxspec.cli.session import say
from jaxspec.estimators.plan import check_size
from jaxspec.fields.grid import Grid
from jaxspec.fields.masks import check_mask
from jaxspec.fields.stokes import Stokes
from jaxspec.inference.survey import LEAST_COVERAGE, Patch, Tile
from jaxspec.io.geometry import Box
from jaxspec.io.images import Image, kind_of, note_other_images, open_image
from jaxspec.io.maps import check_aligned, check_flatness, choose_convention, grid_of, to_array_axes

_LARGE_MAP = 2**23


def input_files(options: dict[str, Any]) -> list[Path]:
    tables = [Path(options[name]) for name in ("beam", "noise") if arguments.names_file(options[name])]
    return [*options["maps"], *options["masks"], *tables, *filter(None, [options["theory"]])]


def _stokes_in_names(paths: tuple[Path, ...]) -> str:
    """The letters by which the names of the files differ, if nothing else does and they are Stokes parameters."""
    names = [path.name for path in paths]
    differing = [letters for letters in zip(*names, strict=False) if len(set(letters)) > 1]
    return re.sub("^I", "T", "".join(differing[0]).upper()) if len(differing) == 1 else ""


class Inputs:
    """Open files, and the options that say how to read them."""

    def __init__(self, options: dict[str, Any], stack: contextlib.ExitStack) -> None:
        def opened(path: Path, part: Any) -> Image:
            return stack.enter_context(open_image(path, part))

        self.options, self.edges = options, arguments.parse_bins(options["bins"])
        self.images = [opened(path, options["hdu"]) for path in options["maps"]]
        self.first = first = self.images[0]
        if len({path.resolve() for path in options["maps"]}) < len(self.images):
            raise ValueError("a map is given twice, but splits must have independent noise; give each once.")
        self.grid, self.spacing_unit = grid_of(first, options["pixel"])
        self.components = self._components()
        if len(self.components) > 1 and first.others and len(first.shape) == 2 and options["hdu"] is None:
            count = len(self.components)
            self.images = [
                opened(image.path, part) for image in self.images for part in (None, *image.others)[:3][-count:]
            ]
        elif options["hdu"] is None:
            note_other_images(first)
        self.masks = [opened(path, options["mask_hdu"]) for path in options["masks"]]
        noise = options["noise"]
        self.variance = (
            opened(noise, None)
            if arguments.names_file(noise) and Path(noise).is_file() and kind_of(Path(noise)) != "text"
            else None
        )
        for what, images in (
            ("the map", self.images[1:]),
            ("the mask", self.masks),
            ("the noise", filter(None, [self.variance])),
        ):
            for image in images:
                check_aligned(first, image, self.grid.ndim, what)
        if len(units := {image.unit for image in self.images if image.unit}) > 1:
            raise ValueError(f"the maps are in different units ({', '.join(sorted(units))}); convert them to one.")
        self.beam = arguments.parse_beam(
            options["beam"], self.spacing_unit, 0 if self.edges is None else self.edges[-1]
        )
        names = Stokes(self.components).names
        self.theory = arguments.parse_theory(
            options["theory"], options["theory_form"], options["theory_unit"], first.unit, names
        )

    def _components(self) -> str:
        if self.options["components"] or self.options["plane"] is not None:
            return str(self.options["components"] or "T")
        found = self.first.stokes.removesuffix("V") or _stokes_in_names(self.options["maps"])
        if found in ("QU", "TQU"):
            say(
                f"the maps are taken as {', '.join(found)}, as their "
                f"{'header says' if self.first.stokes else 'names say'}."
            )
            return found
        if set(found) >= {"Q", "U"}:
            raise ValueError(
                "the maps seem to be Stokes parameters; give them in the order T, Q, U, and add --components."
            )
        return "T"

    def planes(self) -> list[int | None]:
        """The planes of a cube that are to be measured, each on its own."""
        plane, count = self.options["plane"], math.prod(self.first.shape[: -self.grid.ndim])
        if plane is not None and (
            len(self.components) > 1 or self.grid.ndim == 3 or not re.fullmatch(r"\d+|all", plane)
        ):
            raise ValueError("--plane must be a number or all, and applies to scalar 2-D planes.")
        if plane is None and count > 1 and len(self.components) == 1:
            raise ValueError(
                f"{self.first.path} holds {count} planes; give --plane N or --plane all, --components if they are "
                "Stokes "
                "maps, or three sizes in --pixel for a 3-D spectrum."
            )
        return [None] if plane is None else list(range(count)) if plane == "all" else [int(plane)]

    def _mask(self, shape: tuple[int, ...], box: Box | None) -> np.ndarray:
        mask = np.ones(shape)
        for image in self.masks:
            weights = np.nan_to_num(image.read(box=box), posinf=np.inf)
            mask *= check_mask(weights, shape, f"the mask {image.path}") if box is None or weights.any() else 0
        return mask

    def _variance(self, box: Box | None) -> np.ndarray | None:
        return None if self.variance is None else self.variance.read(box=box)

    def _settings(self, grid: Grid, variance: np.ndarray | None) -> dict[str, Any]:
        text, unit = self.options["noise"], self.first.unit
        noise: Any = variance
        if text is not None and variance is None:
            from_file = arguments.names_file(text)
            noise = (
                arguments.noise_spectrum(text, unit)
                if from_file
                else arguments.white_noise(text, unit, self.spacing_unit, grid.spacing)
            )
        if noise is not None and len(self.components) > 1:
            if callable(noise):
                raise ValueError(
                    "for polarisation, --noise is a level or a variance map; or pass splits, which need none."
                )
            if np.ndim(noise) == 3 and len(noise) == len(self.components):
                noise = dict(zip(self.components, noise, strict=True))
            else:
                doubled = len(self.components) == 3
                say(
                    "--noise is that of T, and Q and U get twice its variance."
                    if doubled
                    else "--noise is that of Q and of U."
                )
                noise = {name: noise * (2 if doubled and name != "T" else 1) for name in self.components}
        return {"beam": self.beam, "noise": noise, "pixel_window": self.options["pixel_window"]}

    def whole(self, plane: int | None) -> tuple[dict[str, Any], dict[str, Any]]:
        """The arguments of `estimate`, and notes on how the files were read."""
        count, shape = len(self.components), self.grid.shape
        check_size(shape, components=count)
        if self.grid.size > _LARGE_MAP and self.grid.ndim == 2:
            say("a map this large takes long in one piece; --patch 512 would be lighter, and can resume.")
        arrays = [image.read(plane).reshape(-1, *shape) for image in self.images]
        if count > 1 and self.first.stokes:
            if not set(self.components) <= set(self.first.stokes):
                raise ValueError(f"{self.first.path} holds the Stokes maps {self.first.stokes}, not {self.components}.")
            arrays = [array[[self.first.stokes.index(name) for name in self.components]] for array in arrays]
        elif count > 1 and len(arrays[0]) == 3:
            arrays = [array[-count:] for array in arrays]
        if sum(map(len, arrays)) % count or len(arrays[0]) not in (1, count):
            raise ValueError(
                f"--components {self.components} needs {count} maps for each split, not {sum(map(len, arrays))} in all."
            )
        data, mask = np.concatenate(arrays).reshape(-1, count, *shape), self._mask(shape, None)
        variance = self._variance(None)
        notes: dict[str, Any] = {} if plane is None else {"plane": plane}
        if count > 1:
            notes["convention"] = choose_convention(self.first, self.options["convention"])
            data, mirrored = to_array_axes(data, self.first.geometry, notes["convention"])
            if mirrored:
                mask, variance = mask[:, ::-1], None if variance is None else variance[..., ::-1]
        if len(data) > 1:
            say(
                f"the {len(data)} maps are crossed as splits of one sky."
                + " For Stokes maps, give --components." * (count == 1)
            )
        check_flatness(self.first)
        data = data.reshape(*(size for size in data.shape[:2] if size > 1), *shape)
        chosen = {
            "edges": self.edges,
            "theory": self.theory,
            "components": self.components,
            "splits": len(arrays) * len(arrays[0]) > count,
        }
        return {
            "data": data,
            "spacing": self.grid,
            "mask": mask,
            **chosen,
            **self._settings(self.grid, variance),
        }, notes

    def patch(self, tile: Tile) -> Patch | None:
        """One tile of a survey, unless it is nearly empty. The map is read only where the mask has pixels."""
        mask = self._mask(tuple(part.stop - part.start for part in tile.box), tile.box)
        mask[: tile.shared[0]] = mask[:, : tile.shared[1]] = 0
        if np.mean(mask > 0) < LEAST_COVERAGE:
            return None
        data = self.first.read(self.planes()[0], tile.box)
        mask *= np.isfinite(data)
        if np.mean(mask > 0) < LEAST_COVERAGE or np.ptp(data[mask > 0]) == 0:
            return None
        grid = grid_of(self.first, self.options["pixel"], tile.box)[0]
        return Patch(data, grid, mask, self._settings(grid, self._variance(tile.box)))


@contextlib.contextmanager
def open_inputs(options: dict[str, Any]) -> Iterator[Inputs]:
    with contextlib.ExitStack() as stack:
        yield Inputs(options, stack)
