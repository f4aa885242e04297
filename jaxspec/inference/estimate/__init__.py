"""`estimate`: one call from a map to bandpowers with error bars."""

from jaxspec.inference.estimate.call import estimate

__all__ = ["estimate"]
