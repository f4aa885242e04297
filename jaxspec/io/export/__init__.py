"""Writing results: as tables, SACC files, candl data sets, figures, and archives that `load` reads back."""
