"""How a window moves power between Fourier modes, as sums over lags."""
