"""From maps to bandpowers: eigenspectra, coupling, covariance and the estimators."""
