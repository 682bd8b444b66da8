"""Image files with their calibration: the readers and writers that the ``surelet`` command uses."""

from napari_surelet.io.image import Image, Record
from napari_surelet.io.reading import read, read_all
from napari_surelet.io.staging import staged
from napari_surelet.io.writing.files import Written, write
from napari_surelet.metadata.optics import ChannelInfo

__all__ = ["ChannelInfo", "Image", "Record", "Written", "read", "read_all", "staged", "write"]
