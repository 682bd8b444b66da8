"""Point sources in an image, and the PSF that they show."""
