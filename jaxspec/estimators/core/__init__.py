"""What every method shares: the settings, the plan, decoupling, covariance, windows and batches."""
