"""The values of the options that say how to read a map. `main.py` declares and describes them."""

import dataclasses
from pathlib import Path
from typing import Any

from jaxspec.cli.arguments import names_file
from jaxspec.io.formats.text.cells import Decimal


@dataclasses.dataclass(frozen=True)
class MapOptions:
    maps: tuple[Path, ...] = ()
    masks: tuple[Path, ...] = ()
    holes: tuple[str, ...] = ()
    templates: tuple[Path, ...] = ()
    pixel: str | None = None
    unit: str | None = None
    bins: str | None = None
    beam: str | None = None
    beam_column: str | None = None
    noise: str | None = None
    noise_kind: str | None = None
    pixel_window: bool = False
    cut: str | None = None
    theory: Path | None = None
    theory_form: str | None = None
    theory_unit: str | None = None
    components: str | None = None
    convention: str | None = None
    hdu: str | None = None
    mask_hdu: str | None = None
    noise_hdu: str | None = None
    fill: str = "auto"
    decimal: Decimal | None = None
    plane: str | None = None
    detrend: str = "constant"

    @classmethod
    def taken_from(cls, values: dict[str, Any]) -> "MapOptions":
        """Remove these options from `values`, so that only the command's own are left there."""
        return cls(**{field.name: values.pop(field.name) for field in dataclasses.fields(cls)})

    @property
    def files(self) -> list[Path]:
        tables = [Path(text) for text in (self.beam, self.noise) if text and names_file(text)]
        return [*self.maps, *self.masks, *self.templates, *tables, *filter(None, [self.theory])]
