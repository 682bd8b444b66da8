"""An image with its axes in the order that a format wants."""

from dataclasses import replace

from napari_surelet.io.image import Image, is_rgb
from napari_surelet.metadata.optics import ChannelInfo

RGB = (("red", "FF0000"), ("green", "00FF00"), ("blue", "0000FF"))


def arranged(image: Image, order: str) -> Image:
    """The image with its axes in `order`. It gains any Y and X there, and without S, channels."""
    data, axes, channels = image.data, image.named_axes(), image.channels
    for missing in (axis for axis in "YX" if axis in order and axis not in axes):
        data, axes = data[None], missing + axes
    joined = "S" in axes and "S" not in order
    wanted = [axis for axis in (order.replace("C", "CS") if joined else order) if axis in axes]
    if wanted != list(axes):
        data = data.transpose([axes.index(axis) for axis in wanted])
    if joined:
        channels = _samples_as_channels(image)
        if "C" in axes:
            at = wanted.index("C")
            data = data.reshape(*data.shape[:at], len(channels), *data.shape[at + 2 :])
    letters = "".join(wanted)
    letters = letters.replace("CS", "C").replace("S", "C") if joined else letters
    return replace(image, data=data, axes=letters, channels=channels, variance=None, mask=None)


def _samples_as_channels(image: Image) -> tuple[ChannelInfo, ...]:
    count = image.sizes["S"]
    samples = RGB if is_rgb(image) else [(f"sample {number}", None) for number in range(count)]
    return tuple(
        replace(channel, name=f"{channel.name} {name}".strip(), color=colour)
        for channel in image.channels or [ChannelInfo()] * image.sizes.get("C", 1)
        for name, colour in samples
    )
