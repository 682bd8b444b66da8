"""How the PSF changes over the field and with depth."""
