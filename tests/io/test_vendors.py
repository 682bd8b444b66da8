import pickle
import struct
import sys
from contextlib import nullcontext
from types import SimpleNamespace as Fields

import imagecodecs
import mrc
import nd2
import numpy as np
import pytest
from pylibCZIrw import czi

from napari_surelet import InputError, io


def test_czi_scenes_are_series_with_their_calibration(tmp_path, pixels, either_path):
    data, path = pixels(2, 2, 3, 10, 12), tmp_path / "a.CZI"
    with czi.create_czi(str(path)) as file:
        for scene, channel, plane in np.ndindex(2, 2, 3):
            place = {"location": (50 * scene, -7), "plane": {"C": channel, "Z": plane}}
            file.write(data[scene, channel, plane][..., None], scene=scene, **place)
        names = {0: "DAPI", 1: "GFP"}
        file.write_metadata(channel_names=names, scale_x=1e-7, scale_y=2e-7, scale_z=5e-7)
    images = io.read_all(path)
    np.testing.assert_array_equal([pickle.loads(pickle.dumps(i.data)) for i in images], data)
    assert (images[1].axes, images[1].pixel_size) == ("CZYX", pytest.approx((0.5, 0.2, 0.1)))
    assert [channel.name for channel in images[1].channels] == ["DAPI", "GFP"]


def test_czi_colour_is_turned_from_bgr(tmp_path, pixels):
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        file.write(data := pixels(10, 12, 3, dtype="uint8"))
    np.testing.assert_array_equal(io.read(tmp_path / "a.czi").data, data[..., ::-1])


def write_lif(path, data):
    """A version 2 container with one 16-bit ZYX series, of 0.5 × 0.1 × 0.1 µm voxels."""
    sides = zip((3, 2, 1), data.shape, data.strides, (5e-7, 1e-7, 1e-7), strict=True)
    dimensions = "".join(
        f'<DimensionDescription DimID="{code}" NumberOfElements="{size}" Origin="0" Unit="m" '
        f'Length="{step * (size - 1)}" BitInc="0" BytesInc="{stride}"/>'
        for code, size, stride, step in sides
    )
    xml = f"""<LMSDataContainerHeader Version="2"><Element Name="top"><Children>
    <Element Name="cell" UniqueID="1"><Data><Image><ImageDescription><Channels>
    <ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity=""
     Min="0" Max="65535" Unit="" LUTName="Green" IsLUTInverted="0" BytesInc="0" BitInc="0"/>
    </Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>
    <Attachment Name="HardwareSetting">
    <ATLConfocalSettingDefinition NumericalAperture="1.3" PinholeAiry="0.8"
     EmissionWavelengthForPinholeAiryCalculation="585" Immersion="GLYC"
     MountingMediumRefractionIndex="1.42">
    <Detector Channel="1" IsActive="1"/><MultiBand Channel="1" LeftWorld="500" RightWorld="540"/>
    </ATLConfocalSettingDefinition></Attachment></Image></Data>
    <Memory Size="{data.nbytes}" MemoryBlockID="M"/></Element></Children></Element>
    </LMSDataContainerHeader>"""
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, data.nbytes, 0x2A, 1) + "M".encode("utf-16-le")
    path.write_bytes(header + block + data.tobytes())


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
        attributes=Fields(compressionType=None),
        metadata=Fields(channels=[channel]),
        experiment=[],
        voxel_size=lambda: Fields(x=0.1, y=0.1, z=0.4),
        read_frame=data.reshape(-1, 10, 12).__getitem__,
    )
    monkeypatch.setattr(nd2, "ND2File", lambda path: nullcontext(file))
    first, second = io.read_all(path)
    np.testing.assert_array_equal(np.stack([first.data, second.data], 1), data)
    assert (second.axes, second.pixel_size) == ("TZYX", (0.4, 0.1, 0.1))
    assert second.channels == (
        io.ChannelInfo("GFP", "00FF00", 1.4, 0.525, pinhole=2, mode="spinning-disk"),
    )


def test_a_legacy_nd2_file_may_be_smaller_than_its_pixels(tmp_path):
    """Its boxes are those of JPEG 2000, and a map at its end says where each one is."""
    data = np.add.outer(np.arange(200), np.arange(300)).astype(np.uint16)
    xml = """<MetadataSeq><Calibration runtype="double" value="0.2"/><PicturePlanes>
    <Count runtype="lx_uint32" value="1"/><CompCount runtype="lx_uint32" value="1"/><Plane><_00>
    <OpticalConfigName value="GFP"/><Color runtype="lx_uint32" value="65280"/>
    <CompCount runtype="lx_uint32" value="1"/></_00></Plane></PicturePlanes></MetadataSeq>"""
    boxes = {
        b"jP  ": b"\r\n\x87\n",
        b"jp2h": struct.pack(">I4siihBB", 22, b"ihdr", *data.shape, 1, 15, 7),
        b"LUNK": imagecodecs.jpeg2k_encode(data, codecformat="j2k"),
        b"VCAL": b"<Calibration/>",
        b"AIM1": b'<Loop><Type runtype="lx_uint32" value="6"/><LoopPars/></Loop>',
        b"VIMD": xml.encode(),
    }
    content, places = b"", struct.pack(">I", len(boxes))
    for kind, body in boxes.items():
        places += struct.pack("<4s4sQ", kind, kind, len(content))
        content += struct.pack(">I4s", len(body) + 8, kind) + body
    end = struct.pack("<32sQ", b"LABORATORY IMAGING ND BOX MAP 00", len(places) + 40)
    (path := tmp_path / "a.nd2").write_bytes(content + places + end)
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
    monkeypatch.delitem(sys.modules, f"napari_surelet.io.{module}", raising=False)
    (tmp_path / name).write_bytes(b"pixels")
    with pytest.raises(InputError, match=r"napari-surelet\[vendor\]"):
        io.read(tmp_path / name)
