"""Tables in text files, whatever wrote them: bytes to lines (`dialect`), `cells` to numbers, rows to a `table`."""

from jaxspec.io.formats.text.table import TextTable, read_table

__all__ = ["TextTable", "read_table"]
