"""File formats. Each gives an `Image` or a `TextTable`, and knows nothing of the physics."""
