"""From an image of any size and any axes to windows of one channel, and back."""

from napari_surelet.tiling.budget import plan
from napari_surelet.tiling.geometry import tile_at
from napari_surelet.tiling.graph import TiledImage
from napari_surelet.tiling.layout import Layout, Position
from napari_surelet.tiling.runner import Progress, run, side_by_side
from napari_surelet.tiling.sampling import Sample, central_patch, draw_sample
from napari_surelet.tiling.source import ImageSource, RawTile

__all__ = [
    "ImageSource", "Layout", "Position", "Progress", "RawTile", "Sample", "TiledImage",
    "central_patch", "draw_sample", "plan", "run", "side_by_side", "tile_at",
]  # fmt: skip
