"""Writing OME-TIFF."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_surelet.io import ome_xml
from napari_surelet.io.image import Image
from napari_surelet.io.part import OutputImage, arranged
from napari_surelet.io.stored import SOFTWARE
from napari_surelet.tiling.raw import RawArray
from napari_surelet.units import MICROMETRE

# A classic TIFF ends at 4 GiB, and its directories and description need room too.
LARGEST_CLASSIC = 2**31
STRIP_BYTES = 2**20


def arrange(image: Image) -> Image:
    """In its own order, but with the plane last. RGB stays RGB, and other samples are channels."""
    sizes = image.sizes
    rgb = sizes.get("S") == 3 and image.header is None
    others = "".join(axis for axis in sizes if axis in ("TCZ" if rgb else "TCZS"))
    others = others.replace("S", "" if "C" in others else "C")
    return arranged(image, others + ("YXS" if rgb else "YX"))


def write(path: Path, parts: Iterable[OutputImage], size: int) -> None:
    """Each image as a series, uncompressed."""
    images: list[Image] = []
    with tifffile.TiffWriter(
        path, bigtiff=size > LARGEST_CLASSIC, byteorder="<", ome=False
    ) as tiff:
        for part in parts:
            image, dtype, sizes = part.image, part.dtype, part.image.sizes
            known = image.unit == MICROMETRE and {"X", "Y"} <= set(image.spacing)
            place: Any = tiff.write(
                shape=image.data.shape,
                dtype=dtype,
                photometric="rgb" if "S" in sizes else "minisblack",
                planarconfig="contig" if "S" in sizes else None,
                rowsperstrip=max(STRIP_BYTES // (sizes["X"] * dtype.itemsize), 1),
                resolution=(1e4 / image.spacing["X"], 1e4 / image.spacing["Y"]) if known else None,
                resolutionunit="centimeter" if known else None,
                description=None if images else "To be replaced by OME-XML",
                metadata=None,
                software=SOFTWARE,
                returnoffset=True,
            )
            tiff.filehandle.flush()
            part.fill(RawArray(path, place[0], image.data.shape, dtype.newbyteorder("<")))
            # Only its description is kept, so that the images need not fit in memory together.
            images.append(replace(image, data=np.broadcast_to(0, image.data.shape)))
    tifffile.tiffcomment(path, ome_xml.dumps(images, dtype))
