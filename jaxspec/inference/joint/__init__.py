"""Several maps at once: the `estimator` that users plan, the `call` that needs no settings, and its `result`."""
