"""What is decided from the data: the bins, the pilot spectrum, the design, the method and the excess covariance."""
