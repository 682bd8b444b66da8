"""A PSF from an image that was taken to measure it."""

from napari_surelet.beads.slide import psf_from_beads

__all__ = ["psf_from_beads"]
