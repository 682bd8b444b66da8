"""From a sample of the image to its noise and its PSF, and the reasons to doubt them."""
