"""From an image of any size and any axes to windows of one channel, and back."""

from napari_surelet.tiling.axes import Layout, Position
from napari_surelet.tiling.budget import plan
from napari_surelet.tiling.geometry import BOUNDARIES, tile_at
from napari_surelet.tiling.graph import Tiled
from napari_surelet.tiling.runner import Progress, run
from napari_surelet.tiling.sampling import Sample, central_cell, draw_sample
from napari_surelet.tiling.source import Cutout, Source

__all__ = [
    "BOUNDARIES",
    "Cutout",
    "Layout",
    "Position",
    "Progress",
    "Sample",
    "Source",
    "Tiled",
    "central_cell",
    "draw_sample",
    "plan",
    "run",
    "tile_at",
]
