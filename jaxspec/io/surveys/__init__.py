"""Surveys of arrays and files: loading their patches, and keeping those that are finished."""

from jaxspec.io.surveys.call import survey

__all__ = ["survey"]
