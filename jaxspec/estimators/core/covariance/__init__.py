"""The Gaussian covariance of bandpowers: by a closed `formula` where that holds, and from random `draws` elsewhere."""
