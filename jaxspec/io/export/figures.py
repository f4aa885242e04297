"""Figures for the command to save."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase


def new_figure(width: float, height: float) -> "Figure":
    """A figure that needs no display."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=140, layout="constrained")


def save_figure(figure: "FigureBase", path: Path) -> None:
    """It is drawn in memory first, since Matplotlib's PDF back end hides a failed write behind an error of its own."""
    picture = io.BytesIO()
    cast("Figure", figure.figure).savefig(picture, format=path.suffix[1:].lower())
    path.write_bytes(picture.getvalue())
