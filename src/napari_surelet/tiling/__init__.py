"""From an image of any size and any axes to windows of one channel, and back."""

from napari_surelet.tiling.graph import TiledImage
from napari_surelet.tiling.layout import Layout, Position
from napari_surelet.tiling.sampling import Sample, draw_sample
from napari_surelet.tiling.source import ImageSource, RawTile

__all__ = ["ImageSource", "Layout", "Position", "RawTile", "Sample", "TiledImage", "draw_sample"]
