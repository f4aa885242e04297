"""Series in files: which `columns` hold the time, what its `dates` mean, and their even `sampling`."""

from jaxspec.io.series.read import Series, read_series

__all__ = ["Series", "read_series"]
