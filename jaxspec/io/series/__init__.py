"""Series in files: which `columns` hold the time, and what its `dates` mean."""

from jaxspec.io.series.read import Series, read_series

__all__ = ["Series", "read_series"]
