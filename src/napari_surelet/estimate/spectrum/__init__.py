"""The power spectrum of an image, and the model of scene, blur and noise that explains it."""

from napari_surelet.estimate.spectrum.periodogram import Bins, Spectrum, measure_spectrum
from napari_surelet.estimate.spectrum.prior import ScenePrior, fit_prior

__all__ = ["Bins", "ScenePrior", "Spectrum", "fit_prior", "measure_spectrum"]
