"""Tables in text files and workbooks, whatever wrote them.

`dialect` turns bytes into rows of cells, `layout` and `headers` tell the data from what stands around them, and
`reading` joins those steps. A `table` converts a column when it is asked for, with `cells`. `ipac` and
`workbooks` leave their formats to a library.
"""

from jaxspec.io.formats.text.reading import read_table
from jaxspec.io.formats.text.table import Table

__all__ = ["Table", "read_table"]
