"""The Gaussian covariance of bandpowers: one closed form, and random draws where that fails. `assembly` joins them."""
