"""The values of the options that `estimate` and `tune` share. `main.py` declares and describes them."""

import dataclasses
from pathlib import Path
from typing import Any

from jaxspec.cli.arguments import names_file
from jaxspec.io.formats.text.cells import Decimal


@dataclasses.dataclass(frozen=True)
class MapOptions:
    maps: tuple[Path, ...]
    masks: tuple[Path, ...]
    holes: tuple[str, ...]
    templates: tuple[Path, ...]
    pixel: str | None
    bins: str | None
    beam: str | None
    beam_column: str | None
    noise: str | None
    noise_kind: str | None
    pixel_window: bool
    theory: Path | None
    theory_form: str | None
    theory_unit: str | None
    components: str | None
    convention: str | None
    hdu: str | None
    mask_hdu: str | None
    noise_hdu: str | None
    fill: str
    decimal: Decimal | None
    plane: str | None
    detrend: str

    @classmethod
    def taken_from(cls, values: dict[str, Any]) -> "MapOptions":
        """Remove these options from `values`, so that only the command's own are left there."""
        return cls(**{field.name: values.pop(field.name) for field in dataclasses.fields(cls)})

    @property
    def files(self) -> list[Path]:
        tables = [Path(text) for text in (self.beam, self.noise) if text and names_file(text)]
        return [*self.maps, *self.masks, *self.templates, *tables, *filter(None, [self.theory])]
