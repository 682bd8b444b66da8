import json
import pickle
import shutil
from contextlib import contextmanager

import ngff_zarr
import numpy as np
import pytest
import zarr
from skimage.measure import block_reduce

from napari_surelet import InputError, io


def store(path, data, version="0.5"):
    scale, units = {"z": 1.0, "y": 0.2, "x": 200}, {"y": "micrometer", "z": "micrometer"}
    image = ngff_zarr.to_ngff_image(
        data, "czyx", scale, {"z": 0, "y": 7, "x": 0}, axes_units=units | {"x": "nanometer"}
    )
    ngff_zarr.to_ngff_zarr(path, ngff_zarr.to_multiscales(image, [], chunks=8), version=version)


@pytest.mark.parametrize("version", ["0.4", "0.5", "0.6"])
def test_each_version_is_read_with_its_units(tmp_path, pixels, either_path, version):
    store(path := tmp_path / "a é.OME.ZARR", data := pixels(2, 3, 12, 10), version)
    image = io.read(path)
    assert (image.axes, image.position) == ("CZYX", {"Y": 7})
    assert image.pixel_size == pytest.approx((1, 0.2, 0.2))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image.data)), data)


@contextmanager
def edited(path):
    fields = json.loads((path / "zarr.json").read_bytes())
    yield fields["attributes"]["ome"]
    (path / "zarr.json").write_text(json.dumps(fields))


@pytest.mark.parametrize("version", ["0.7", "0.10", "0.9.dev1", "1.0"])
def test_an_unknown_version_is_refused_by_name(tmp_path, pixels, version):
    store(path := tmp_path / "a.zarr", pixels(1, 1, 8, 8), "0.6")
    with edited(path) as ome:
        ome["version"] = version
    with pytest.raises(InputError, match=f"OME-Zarr {version}, and this release reads"):
        io.read(path)


@pytest.mark.parametrize(
    ("step", "size", "notes"),
    [
        ({"type": "scale", "scale": [1, 1, 3, 3]}, 0.6, 0),
        ({"type": "affine", "affine": np.eye(4, 5)[::-1].tolist()}, 0.2, 1),
    ],
)
def test_a_further_system_counts_only_if_it_keeps_the_axes(tmp_path, pixels, step, size, notes):
    store(path := tmp_path / "a.zarr", pixels(1, 1, 8, 8), "0.6")
    with edited(path) as ome:
        (pyramid,) = ome["multiscales"]
        (own,) = pyramid["coordinateSystems"]
        pyramid["coordinateSystems"].insert(0, own | {"name": "stage"})
        ends = {"input": {"name": own["name"]}, "output": {"name": "stage"}}
        pyramid["coordinateTransformations"] = [step | ends]
    image = io.read(path)
    assert (image.spacing["Y"], len(image.notes)) == (pytest.approx(size), notes)


def test_every_field_of_a_plate_is_a_series(tmp_path, pixels):
    plate = zarr.open_group(path := tmp_path / "plate.zarr", mode="w")
    for well in ("A/2", "A/10"):
        plate.require_group(well)
        store(path / well / "0", pixels(1, 1, 8, 8))
    plate.create_array("tables/wells/X", data=pixels(2, 6))
    plate.create_array("tables/wells/names", shape=(2,), dtype=str)
    assert [image.name for image in io.read_all(path)] == ["A/2/0", "A/10/0"]


@pytest.mark.parametrize("within", ["", "1"])
def test_a_bioformats2raw_store_has_its_optics_in_ome_xml(tmp_path, pixels, within):
    zarr.open_group(path := tmp_path / "a.zarr", mode="w").attrs["bioformats2raw.layout"] = 3
    for name in "01":
        store(path / name, pixels(1, 1, 8, 8))
    channels = (f'<Channel EmissionWavelength="{it}"/>' for it in (460, 520))
    images = "".join(f"<Image><Pixels>{channel}</Pixels></Image>" for channel in channels)
    (path / "OME").mkdir()
    xml = f'<OME><Instrument><Objective LensNA="1.1"/></Instrument>{images}</OME>'
    (path / "OME" / "METADATA.ome.xml").write_text(xml)
    image = io.read_all(path / within)[-1]
    assert (image.channels, image.spacing["Y"]) == ((io.ChannelInfo(na=1.1, wavelength=0.52),), 0.2)


def test_a_plain_array_names_no_axes(tmp_path, pixels):
    zarr.create_array(tmp_path / "a.zarr", data=pixels(3, 8, 9))
    assert io.read(tmp_path / "a.zarr").axes is None


@pytest.mark.parametrize("shape", [(2**23,) * 2, (2,) * 7])
def test_a_shape_past_the_limits_is_refused(tmp_path, shape):
    zarr.create_array(tmp_path / "a.zarr", shape=shape, chunks=(2,) * len(shape), dtype="uint8")
    with pytest.raises(InputError, match="limit"):
        io.read(tmp_path / "a.zarr")


def test_a_missing_level_is_refused(tmp_path, pixels):
    io.write(tmp_path / "a.zarr", io.Image(pixels(300, 8), "YX"))
    shutil.rmtree(tmp_path / "a.zarr" / "0")
    with pytest.raises(InputError, match="missing"):
        io.read(tmp_path / "a.zarr")


def test_the_pyramid_holds_means_at_their_centres_and_is_valid(tmp_path, pixels):
    data = pixels(2, 601, 131, dtype="float32")
    data[0, 0, 0] = np.nan
    channels = (io.ChannelInfo("<a>", "00FF00"), io.ChannelInfo("é"))
    image = io.Image(data, "CYX", spacing={"Y": 0.1, "X": 0.1}, channels=channels)
    io.write(path := tmp_path / "a.ome.zarr", image)
    levels = ngff_zarr.from_ngff_zarr(path, validate=True).images
    assert [level.data.shape for level in levels] == [(2, 601, 131), (2, 301, 66), (2, 151, 33)]
    means = block_reduce(data, (1, 2, 2), np.nanmean, cval=np.nan)
    np.testing.assert_allclose(levels[1].data, means, rtol=1e-6)
    assert (levels[2].scale["x"], levels[2].translation["x"]) == pytest.approx((0.4, 0.15))
    shown = json.loads((path / "zarr.json").read_bytes())["attributes"]["ome"]["omero"]["channels"]
    assert [(c["label"], c["color"]) for c in shown] == [("<a>", "00FF00"), ("é", "FFFFFF")]
