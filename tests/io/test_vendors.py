import pickle
import sys
from contextlib import nullcontext
from types import SimpleNamespace as Fields

import mrc
import nd2
import numpy as np
import pytest

from instruments import write_legacy_nd2, write_lif
from napari_surelet import InputError, io
from napari_surelet.inputs.optics import auto_psf, psf_from_fields
from napari_surelet.metadata import optics


def test_lif_is_read_with_its_optics_and_refused_when_cut_off(tmp_path, pixels, either_path):
    write_lif(path := tmp_path / "a.lif", data := pixels(3, 10, 12))
    image = io.read(path)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image.data)), data)
    assert (image.name, image.pixel_size) == ("cell", pytest.approx((0.5, 0.1, 0.1)))
    assert image.channels == (
        io.ChannelInfo("", "00FF00", 1.3, 0.52, None, 1.456, 0.8 * 585 / 520, 1.42, "confocal"),
    )
    (tmp_path / "b.lif").write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="cut off"):
        io.read(tmp_path / "b.lif")


def setting(sted, *detectors):
    listed = "".join(f'<Detector IsActive="1" ScanType="{it}"/>' for it in detectors)
    tag = "ATLConfocalSettingDefinition"
    return f'<{tag} IsSTEDActive="{sted}">{listed}</{tag}>'


@pytest.mark.parametrize(
    ("sted", "passes", "mode"),
    [
        (1, "", "sted"),
        (0, setting(1, "Internal"), "sted"),
        (1, setting(0, "Internal"), "confocal"),
        (0, setting(0, "TLD"), "brightfield"),
        (0, setting(0, "Internal") + setting(1, "Internal"), "sted"),
    ],
)
def test_a_lif_channel_has_the_mode_of_its_pass(tmp_path, pixels, sted, passes, mode):
    write_lif(tmp_path / "a.lif", pixels(3, 10, 12), sted, passes)
    assert io.read(tmp_path / "a.lif").channels[0].mode == mode


@pytest.mark.parametrize(
    ("flags", "mode"),
    [
        (["fluorescence", "laserScanConfocal", "gaasp"], "confocal"),
        (["fluorescence", "laserScanConfocal", "transmitDetector"], "brightfield"),
        (["brightfield", "laserScanConfocal"], "brightfield"),
        (["diContrast", "camera"], "brightfield"),
        (["fluorescence", "spinningDiskConfocal", "sora"], "sim"),
        (["LaserScanningConfocalMicroscopy", "Transmitted"], "brightfield"),
    ],
)
def test_the_most_particular_flag_gives_the_mode(flags, mode):
    assert optics.mode(flags) == mode


@pytest.mark.parametrize("mode", ["confocal", "spinning-disk"])
def test_a_wide_open_pinhole_keeps_the_model(mode):
    stated = {"na": 0.45, "wavelength": 0.52, "pinhole": 19.0, "mode": mode}
    (model,) = auto_psf(stated, "µm").microscopes
    assert (model.na, model.pinhole) == (0.45, 10)
    assert psf_from_fields(mode, {}, stated, "µm", False)[0] == model


def test_nd2_frames_fall_into_place(tmp_path, pixels, either_path, monkeypatch):
    """No open library writes ND2, so a stand-in answers for the reader's library."""
    data, path = pixels(3, 2, 4, 10, 12), tmp_path / "a.nd2"
    path.write_bytes(data.tobytes())
    light = {"emissionLambdaNm": 525, "excitationLambdaNm": None}
    channel = Fields(
        channel=Fields(name="GFP", color=Fields(r=0, g=255, b=0), **light),
        microscope=Fields(
            objectiveNumericalAperture=1.4,
            immersionRefractiveIndex=-1,
            objectiveMagnification=100,
            pinholeDiameterUm=2 * 100 * 1.22 * 0.525 / 1.4,
            modalityFlags=["fluorescence", "camera", "spinningDiskConfocal"],
        ),
    )
    file = Fields(
        sizes=dict(zip("TPZYX", data.shape, strict=True)),
        dtype=data.dtype,
        nbytes=data.nbytes,
        is_legacy=False,
        attributes=Fields(compressionType=None, sequenceCount=24),
        metadata=Fields(channels=[channel]),
        experiment=[],
        frame_metadata=lambda at: Fields(channels=[Fields(time=Fields(relativeTimeMs=500 * at))]),
        voxel_size=lambda: Fields(x=0.1, y=0.1, z=0.4),
        read_frame=data.reshape(-1, 10, 12).__getitem__,
    )
    monkeypatch.setattr(nd2, "ND2File", lambda path: nullcontext(file))
    first, second = io.read_all(path)
    np.testing.assert_array_equal(np.stack([first.data, second.data], 1), data)
    assert (second.axes, second.pixel_size, second.interval) == ("TZYX", (0.4, 0.1, 0.1), 4)
    assert second.channels == (
        io.ChannelInfo("GFP", "00FF00", 1.4, 0.525, pinhole=2, mode="spinning-disk"),
    )


def test_a_legacy_nd2_file_may_be_smaller_than_its_pixels(tmp_path):
    data = np.add.outer(np.arange(200), np.arange(300)).astype(np.uint16)
    write_legacy_nd2(path := tmp_path / "a.nd2", data)
    assert path.stat().st_size < data.nbytes
    np.testing.assert_array_equal(io.read(path).data, data)
    assert io.read(path).pixel_size == (0.2, 0.2)


def test_another_format_goes_to_its_bioio_plug_in(tmp_path, pixels, either_path):
    data, path = pixels(3, 10, 12), tmp_path / "a.dv"
    mrc.save(data, str(path), zAxisOrder="z", metadata={"dx": 0.1, "dy": 0.1, "dz": 0.3})
    image = io.read(path)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image.data)), data)
    assert (image.axes, image.pixel_size) == ("ZYX", pytest.approx((0.3, 0.1, 0.1)))


def test_a_missing_plug_in_is_named(tmp_path):
    (tmp_path / "a.ims").write_bytes(b"pixels")
    with pytest.raises(InputError, match="pip install bioio-bioformats"):
        io.read(tmp_path / "a.ims")


@pytest.mark.parametrize(
    ("name", "library", "module"),
    [("a.nd2", "nd2", "nikon"), ("a.czi", "pylibCZIrw", "zeiss"), ("a.lif", "liffile", "leica")],
)
def test_a_missing_library_names_the_extra(tmp_path, monkeypatch, name, library, module):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"napari_surelet.io.vendors.{module}", raising=False)
    (tmp_path / name).write_bytes(b"pixels")
    extra = "czi" if module == "zeiss" else "vendor"
    with pytest.raises(InputError, match=rf"napari-surelet\[{extra}\]"):
        io.read(tmp_path / name)
