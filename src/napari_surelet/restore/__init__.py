"""Restoration of one window of an image with a known PSF and noise."""

from collections.abc import Mapping

from napari_surelet.restore.frame import Placement, Setup, Window
from napari_surelet.restore.frame_sure import FrameSure
from napari_surelet.restore.method import Method
from napari_surelet.restore.multi_wiener import MultiWiener
from napari_surelet.restore.stein_block import SteinBlock
from napari_surelet.restore.wiener import Wiener

METHODS: Mapping[str, type[Method]] = {
    "multi-wiener": MultiWiener,
    "wiener": Wiener,
    "frame-sure": FrameSure,
    "stein-block": SteinBlock,
}

__all__ = ["METHODS", "Method", "Placement", "Setup", "Window"]
