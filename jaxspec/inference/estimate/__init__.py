"""`estimate`: one call from a map to bandpowers with error bars."""
