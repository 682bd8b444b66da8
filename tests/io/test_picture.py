import imagecodecs
import numpy as np
import pytest
from PIL import Image

from napari_surelet import InputError, io


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize(("samples", "axes"), [(1, "YX"), (2, "YX"), (3, "YXS"), (4, "YXS")])
def test_png_keeps_its_depth_and_loses_its_alpha(tmp_path, pixels, dtype, samples, axes):
    data = pixels(8, 9, samples, dtype=dtype) * (500 if dtype == "uint16" else 2)
    (path := tmp_path / "a.PNG").write_bytes(imagecodecs.png_encode(data.squeeze()))
    image = io.read(path)
    assert (image.axes, bool(image.notes)) == (axes, samples in (2, 4))
    np.testing.assert_array_equal(image.data, data[..., 0] if axes == "YX" else data[..., :3])


def test_a_grey_palette_is_read_and_a_colour_one_is_refused(tmp_path, pixels):
    picture = Image.fromarray(data := pixels(8, 9, dtype="uint8"))
    picture.putpalette(np.repeat(np.arange(256), 3).tolist())
    picture.save(path := tmp_path / "a.png")
    np.testing.assert_array_equal(io.read(path).data, data)
    picture.putpalette(pixels(768).tolist())
    picture.save(path)
    with pytest.raises(InputError, match="palette"):
        io.read(path)


def test_jpeg_is_read_with_a_word_on_its_losses(tmp_path, pixels):
    Image.fromarray(data := pixels(16, 24, dtype="uint8")).save(tmp_path / "a.jpg", quality=100)
    image = io.read(tmp_path / "a.jpg")
    np.testing.assert_allclose(image.data.astype(int), data, atol=2)
    assert "JPEG" in image.notes[0]


@pytest.mark.parametrize("name", ["a.png", "a.jpeg"])
def test_a_cut_off_picture_is_refused(tmp_path, pixels, name):
    Image.fromarray(pixels(64, 64, dtype="uint8")).save(path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-600])
    with pytest.raises(InputError, match="cut off"):
        io.read(path)


@pytest.mark.parametrize(
    "name", ["a.png", "a.tif", "a.fits", "a.fits.gz", "a.nd2", "a.czi", "a.lif", "a.txt"]
)
@pytest.mark.parametrize("content", [None, b"", b"not an image" * 400])
def test_what_is_no_image_gets_an_input_error(tmp_path, name, content):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError):
        io.read(tmp_path / name)
