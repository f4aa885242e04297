"""One spectrum from the many patches of a large map."""
