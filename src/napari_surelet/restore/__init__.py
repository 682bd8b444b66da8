"""Restoration of one window of an image with a known PSF and noise."""

from collections.abc import Callable, Mapping

from napari_surelet.restore.frame import Placement, Setup, Window
from napari_surelet.restore.let import Method
from napari_surelet.restore.multi_wiener import MultiWiener

METHODS: Mapping[str, Callable[[Setup], Method]] = {"multi-wiener": MultiWiener}

__all__ = ["METHODS", "Method", "Placement", "Setup", "Window"]
