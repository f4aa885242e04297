"""From data as users hold them to values on an even grid: labels, units, times and missing values."""
