"""Columns as text, for a terminal and for a notebook."""

import html

import numpy as np


def _cells(columns: dict[str, np.ndarray]) -> list[list[str]]:
    return [
        list(columns),
        *(
            [value if isinstance(value, str) else f"{value:.5g}" for value in row]
            for row in zip(*columns.values(), strict=True)
        ),
    ]


def format_columns(columns: dict[str, np.ndarray]) -> str:
    cells = _cells(columns)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in cells)


class Table:
    """Prints `columns()` in a terminal and in a notebook."""

    def columns(self) -> dict[str, np.ndarray]:
        raise NotImplementedError

    def caption(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{self.caption()}\n{format_columns(self.columns())}"

    def _repr_html_(self) -> str:
        header, *rows = ([html.escape(cell) for cell in row] for row in _cells(self.columns()))
        body = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in rows)
        caption = html.escape(self.caption())
        return f"<table><caption>{caption}</caption><tr><th>{'</th><th>'.join(header)}</th></tr>{body}</table>"
