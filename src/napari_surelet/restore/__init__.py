"""The restoration of one tile with a known PSF and noise, and the table of methods."""

from collections.abc import Mapping

from napari_surelet.restore.method import Method
from napari_surelet.restore.papers.frame_sure import FrameSure
from napari_surelet.restore.papers.multi_wiener import MultiWiener
from napari_surelet.restore.papers.stein_block import SteinBlock
from napari_surelet.restore.papers.wiener import Wiener
from napari_surelet.restore.plane.method import Adaptive
from napari_surelet.restore.stack.method import AdaptiveStack

METHODS: Mapping[str, type[Method]] = {
    "adaptive": Adaptive,
    "multi-wiener": MultiWiener,
    "wiener": Wiener,
    "frame-sure": FrameSure,
    "stein-block": SteinBlock,
}


def method_for(name: str, ndim: int) -> type[Method]:
    """What a method's name stands for in an image of so many spatial axes."""
    return AdaptiveStack if (name, ndim) == ("adaptive", 3) else METHODS[name]
