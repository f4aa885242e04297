"""Surveys of arrays and files: loading their patches, and keeping those that are finished."""
