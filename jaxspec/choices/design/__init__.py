"""Choosing the tapers and the prewhitener of the pseudo method, for `estimate` and for `tune`."""
