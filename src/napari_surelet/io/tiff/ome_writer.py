"""Writing OME-TIFF."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from ome_types import model

from napari_surelet.inputs.stated import infos_along_c
from napari_surelet.io.image import Image, is_rgb, without_pixels
from napari_surelet.io.ome_xml import RECORD_NAMESPACE
from napari_surelet.io.record import SOFTWARE, record_text
from napari_surelet.io.tiff.recipe_tag import with_short_record
from napari_surelet.io.values import ValueScale
from napari_surelet.io.writing.output import OutputImage, arranged
from napari_surelet.metadata.axes import LETTERS
from napari_surelet.metadata.optics import MODES, immersion_name
from napari_surelet.metadata.units import MICROMETRE
from napari_surelet.tiling.raw import RawArray

# A classic TIFF ends at 4 GiB, and its directories and description need room too.
LARGEST_CLASSIC = 2**31
STRIP_BYTES = 2**20
NOT_IN_XML = re.compile("[^\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def arrange(image: Image) -> Image:
    """In its own order, but with the plane last. RGB stays RGB, and other samples are channels."""
    sizes = image.sizes
    rgb = is_rgb(image)
    others = "".join(axis for axis in sizes if axis in ("TCZ" if rgb else "TCZS"))
    others = others.replace("S", "" if "C" in others else "C")
    return arranged(image, others + ("YXS" if rgb else "YX"))


def write(path: Path, outputs: Iterable[OutputImage], size: int) -> None:
    """Each image as a series, uncompressed."""
    images: list[Image] = []
    with tifffile.TiffWriter(
        path, bigtiff=size > LARGEST_CLASSIC, byteorder="<", ome=False
    ) as tiff:
        for output in outputs:
            (image, tags), dtype, sizes = (
                with_short_record(output.image),
                output.dtype,
                output.image.sizes,
            )
            known = image.unit == MICROMETRE and {"X", "Y"} <= set(image.spacing)
            place: Any = tiff.write(
                shape=image.shape,
                dtype=dtype,
                photometric="rgb" if "S" in sizes else "minisblack",
                planarconfig="contig" if "S" in sizes else None,
                rowsperstrip=max(STRIP_BYTES // (sizes["X"] * dtype.itemsize), 1),
                resolution=(1e4 / image.spacing["X"], 1e4 / image.spacing["Y"]) if known else None,
                resolutionunit="centimeter" if known else None,
                description=None if images else "To be replaced by OME-XML",
                metadata=None,
                extratags=tags,
                software=SOFTWARE,
                returnoffset=True,
            )
            tiff.filehandle.flush()
            output.fill(RawArray(path, place[0], image.shape, dtype.newbyteorder("<")))
            # Only its description is kept, so that the images need not fit in memory together.
            images.append(without_pixels(image))
    tifffile.tiffcomment(path, _xml(images, dtype, output.written.scale))


def _xml(images: Sequence[Image], dtype: np.dtype[Any], scale: ValueScale) -> bytes:
    """The description of a file that holds these images one after the other, in ASCII."""
    notes, directory = model.StructuredAnnotations(), 0
    ome = model.OME(creator=SOFTWARE)
    for number, image in enumerate(images):
        text, name = record_text(image, scale=scale), f"Annotation:{number}"
        notes.append(model.CommentAnnotation(id=name, namespace=RECORD_NAMESPACE, value=text))
        pixels = _pixels(image, dtype, number, directory)
        directory += math.prod(image.sizes.get(axis, 1) for axis in "TCZ")
        own = model.Image(id=f"Image:{number}", name=_text(image.name), pixels=pixels)
        own.annotation_refs.append(model.AnnotationRef(id=name))
        ome.images.append(own)
        if image.channels and (optics := image.channels[0]).na:
            index = optics.immersion_index
            medium = model.Objective_Immersion(immersion_name(index)) if index else None
            lens = model.Objective(id=f"Objective:{number}", lens_na=optics.na, immersion=medium)
            ome.instruments.append(model.Instrument(id=f"Instrument:{number}", objectives=[lens]))
            own.instrument_ref = model.InstrumentRef(id=f"Instrument:{number}")
            own.objective_settings = model.ObjectiveSettings(id=lens.id, refractive_index=index)
    ome.structured_annotations = notes
    body = ome.to_xml(indent=0).encode("ascii", "xmlcharrefreplace")
    return b'<?xml version="1.0" encoding="UTF-8"?>' + body


def _pixels(image: Image, dtype: np.dtype[Any], number: int, directory: int) -> model.Pixels:
    """Describe the pixels whose first plane is in `directory`."""
    sizes, lengths = dict.fromkeys(LETTERS, 1) | image.sizes, image.unit == MICROMETRE
    fields: dict[str, Any] = {f"size_{axis.lower()}": sizes[axis] for axis in "XYZT"}
    fields |= {f"physical_size_{a.lower()}": size for a, size in image.spacing.items() if lengths}
    fields["dimension_order"] = "".join(dict.fromkeys(image.named_axes()[::-1].strip("S") + "ZCT"))
    fields["type"] = "float" if dtype.kind == "f" else dtype.name
    pixels = model.Pixels(
        id=f"Pixels:{number}",
        size_c=sizes["C"] * sizes["S"],
        big_endian=False,
        interleaved=sizes["S"] > 1 or None,
        time_increment=image.interval,
        **fields,
    )
    for index, info in enumerate(infos_along_c(image)):
        fields = {
            "emission_wavelength": info.wavelength and round(info.wavelength * 1e3, 6),
            "excitation_wavelength": info.excitation and round(info.excitation * 1e3, 6),
            "acquisition_mode": info.mode and MODES[info.mode][0],
        } | ({"color": f"#{info.color}"} if info.color else {})
        fields |= {"name": _text(info.name), "samples_per_pixel": sizes["S"]}
        pixels.channels.append(model.Channel(id=f"Channel:{number}:{index}", **fields))
    planes = sizes["T"] * sizes["C"] * sizes["Z"]
    pixels.tiff_data_blocks.append(model.TiffData(ifd=directory, plane_count=planes))
    if image.position and lengths:
        fields = {f"position_{axis.lower()}": at for axis, at in image.position.items()}
        fields |= {f"{name}_unit": MICROMETRE for name in fields}
        pixels.planes.append(model.Plane(the_z=0, the_c=0, the_t=0, **fields))
    return pixels


def _text(name: str) -> str | None:
    return NOT_IN_XML.sub("\ufffd", name) or None
