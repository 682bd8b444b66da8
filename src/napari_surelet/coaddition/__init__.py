"""Many frames into one image whose noise and PSF are known."""

from napari_surelet.coaddition.combined import Combined, combine

__all__ = ["Combined", "combine"]
