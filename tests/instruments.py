"""Files as instruments and other programs write them, built from each format's description."""

import base64
import hashlib
import json
import struct

import imagecodecs
import numpy as np
import tifffile


def write_lif(path, data, sted=0, passes=""):
    """A version 2 container with one 16-bit ZYX series, of 0.5 × 0.1 × 0.1 µm voxels."""
    sides = zip((3, 2, 1), data.shape, data.strides, (5e-7, 1e-7, 1e-7), strict=True)
    dimensions = "".join(
        f'<DimensionDescription DimID="{code}" NumberOfElements="{size}" Origin="0" Unit="m" '
        f'Length="{step * (size - 1)}" BitInc="0" BytesInc="{stride}"/>'
        for code, size, stride, step in sides
    )
    for tag in ("LDM_Block_Sequential_List", "LDM_Block_Sequential"):
        passes = passes and f"<{tag}>{passes}</{tag}>"
    xml = f"""<LMSDataContainerHeader Version="2"><Element Name="top"><Children>
    <Element Name="cell" UniqueID="1"><Data><Image><ImageDescription><Channels>
    <ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity=""
     Min="0" Max="65535" Unit="" LUTName="Green" IsLUTInverted="0" BytesInc="0" BitInc="0"/>
    </Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>
    <Attachment Name="HardwareSetting">
    <ATLConfocalSettingDefinition NumericalAperture="1.3" PinholeAiry="0.8" IsSTEDActive="{sted}"
     EmissionWavelengthForPinholeAiryCalculation="585" Immersion="GLYC"
     MountingMediumRefractionIndex="1.42">
    <Detector Channel="1" IsActive="1"/><MultiBand Channel="1" LeftWorld="500" RightWorld="540"/>
    </ATLConfocalSettingDefinition>{passes}</Attachment></Image></Data>
    <Memory Size="{data.nbytes}" MemoryBlockID="M"/></Element></Children></Element>
    </LMSDataContainerHeader>"""
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, data.nbytes, 0x2A, 1) + "M".encode("utf-16-le")
    path.write_bytes(header + block + data.tobytes())


def write_legacy_nd2(path, data):
    """Its boxes are those of JPEG 2000, and a map at its end says where each one is."""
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
    path.write_bytes(content + places + end)


def write_micro_manager(path, data, planned=None, first=0, described=True):
    """A stack of positions, times, channels, rows and columns, with pixels of 0.65 µm."""
    positions, times, channels, rows, columns = data.shape
    summary = {"MicroManagerVersion": "2.0", "Slices": 1, "Channels": channels}
    summary = json.dumps(summary | {"Frames": times, "Positions": positions} | (planned or {}))
    summary = summary.ljust(len(summary) + len(summary) % 2).encode()
    sizes = 'PhysicalSizeX="0.65" PhysicalSizeY="0.65" TimeIncrement="500" TimeIncrementUnit="ms"'
    names = "".join(f'<Channel Name="dye {number}"/>' for number in range(channels))
    images = (
        f'<Image><Pixels {sizes}>{names}<Plane PositionX="{100 * at}" PositionXUnit="um"/>'
        "</Pixels></Image>"
        for at in range(first + positions)
    )
    xml = f"<OME>{''.join(images)}</OME>" if described else ""
    texts = [
        f"{it}\0".encode().ljust(8, b"\0") for it in (xml, "ImageJ=1.49\nunit=um\n", '{"a": 1}')
    ]
    extras = struct.pack("<II", 10**6, 65) + b"".join(texts)
    start = 40 + len(summary)
    places = np.cumsum([start + 8, *map(len, texts)]).tolist()
    content, index = bytearray(extras + bytes(len(extras) % 2)), b""
    for count, (position, time, channel) in enumerate(np.ndindex(data.shape[:3]), 1):
        at, plane = start + len(content), data[position, time, channel].astype("<u2").tobytes()
        index += struct.pack("<5I", channel, 0, time, first + position, at)
        # The pixels follow a directory of 13 tags.
        tags = [(256, 4, 1, columns), (257, 4, 1, rows), (258, 3, 1, 16), (262, 3, 1, 1)]
        tags += [(270, 2, len(texts[n]), places[n]) for n in (0 if described else 1, 1)]
        tags += [(273, 4, 1, at + 162), (278, 4, 1, rows), (279, 4, 1, len(plane))]
        tags += [(282, 5, 1, start), (283, 5, 1, start), (296, 3, 1, 3)]
        tags += [(51123, 2, len(texts[2]), places[2])]
        following = (at + 162 + len(plane)) * (count < positions * times * channels)
        content += struct.pack("<H", 13) + b"".join(struct.pack("<HHII", *it) for it in tags)
        content += struct.pack("<I", following) + plane
    (directory,) = struct.unpack_from("<I", index, 16)
    # After the pixels come the display settings, the comments and the index.
    end = start + len(content)
    content += b"".join(struct.pack("<II2s", mark, 2, b"{}") for mark in (347834724, 84720485))
    marks = 54773648, end + 20, 483765892, end, 99384722, end + 10, 2355492, len(summary)
    header = struct.pack("<2sH9I", b"II", 42, directory, *marks)
    path.write_bytes(
        header + summary + content + struct.pack("<II", 3453623, len(index) // 20) + index
    )


def write_metaseries(path, planes, depths, state="on"):
    """With pixels of 0.65 µm, NA 1.3 in oil, and 525 nm."""
    with tifffile.TiffWriter(path) as tiff:
        for plane, depth in zip(planes, depths, strict=True):
            fields = {f"spatial-calibration-{key}": 0.65 for key in "xy"}
            fields |= {"spatial-calibration-state": state, "spatial-calibration-units": "um"}
            fields |= {"z-position": depth, "wavelength": 525, "_IllumSetting_": "GFP"}
            fields |= {"_MagNA_": 1.3, "_MagRI_": 1.515}
            props = "".join(f'<prop id="{key}" value="{it}"/>' for key, it in fields.items())
            text = f"<MetaData><PlaneInfo>{props}</PlaneInfo></MetaData>"
            tiff.write(plane, description=text, software="MetaSeries", metadata=None)


def write_stk(path, data, step):
    """The same optics, with planes that are `step` µm and 2 s apart."""
    count, rows, columns = data.shape
    content = bytearray(8) + data.astype("<u2").tobytes()

    def placed(*parts):
        content.extend(joined := b"".join(parts))
        return len(content) - len(joined)

    def number(name, value):
        named = bytes([len(name)]) + name.encode()
        return placed(bytes(4), named, struct.pack("<IBII", 0, 1, round(1000 * value), 1000))

    side, unit = placed(struct.pack("<II", 65, 100)), placed(struct.pack("<I", 3), b"um\0")
    entries = [(3, 1), (4, side), (5, side), (6, unit)]
    entries += [(49, number("_MagNA_", 1.3)), (49, number("_MagRI_", 1.515))]
    times = (
        struct.pack("<6I", round(100 * step), 100, *[2460000, 2000 * n] * 2) for n in range(count)
    )
    tags = [
        (256, 4, 1, columns),
        (257, 4, 1, rows),
        (258, 3, 1, 16),
        (262, 3, 1, 1),
        (273, 4, 1, 8),
    ]
    tags += [(278, 4, 1, rows), (279, 4, 1, 2 * rows * columns)]
    tags += [(33628, 4, len(entries), placed(*(struct.pack("<II", *it) for it in entries)))]
    tags += [(33629, 5, count, placed(*times))]
    tags += [(33630, 5, count, placed(struct.pack("<II", 525, 1) * count))]
    fields = (struct.pack("<HHII", *it) for it in tags)
    content[:8] = struct.pack(
        "<2sHI", b"II", 42, placed(struct.pack("<H", len(tags)), *fields, bytes(4))
    )
    path.write_bytes(content)


def write_scanimage(path, pages, first_frame=1, **settings):
    """A field of 40 × 30 µm at 30 frames a second. A setting's `__` stands for its dot."""
    settings = {
        "hChannels__channelSave": "[1;3]",
        "hChannels__channelName": "{'green' 'red' 'far red'}",
        "hRoiManager__imagingFovUm": "[-20 -15;20 -15;20 15;-20 15]",
        "hRoiManager__scanFrameRate": 30,
    } | settings
    text = "\n".join(f"SI.{key.replace('__', '.')} = {it}" for key, it in settings.items())
    with tifffile.TiffWriter(path, bigtiff=True) as tiff:
        for page in pages:
            about = f"frameNumberAcquisition = {first_frame}\n"
            tiff.write(page, software=text, description=about, metadata=None, contiguous=False)


def _lsm_entries(*entries):
    """An entry is a code and its value, or a code and a list of the entries of its block."""
    content = b""
    for code, value in entries:
        if isinstance(value, list):
            content += struct.pack("<III", code, 0, 0) + _lsm_entries(*value, (0xFFFFFFFF, None))
        elif isinstance(value, str):
            content += struct.pack("<III", code, 2, len(value) + 1) + value.encode() + b"\0"
        elif isinstance(value, float):
            content += struct.pack("<IIId", code, 5, 8, value)
        else:
            body = b"" if value is None else struct.pack("<i", value)
            content += struct.pack("<III", code, 4 * bool(body), len(body)) + body
    return content


def write_lsm(path, data):
    """TZCYX with voxels of 0.4 × 0.1 × 0.1 µm, 3 s apart: two dyes, and transmitted light."""

    def track(active, lasers, *detectors):
        lines = [(0x90000000, [(0x90000003, it), (0x90000004, on)]) for it, on in lasers.items()]
        detectors = [(0x70000000, it) for it in detectors]
        return 0x40000000, [(0x40000006, active), (0x60000000, detectors), (0x80000000, lines)]

    green = [(0x7000000B, -1), (0x70000010, "BP 505-545")]
    red = [(0x7000000B, -1), (0x70000022, 570.0), (0x70000023, 650.0)]
    tracks = [
        track(-1, {405.0: -1, 488.0: -1, 514.0: 0}, green, [(0x7000000B, 0)]),
        track(0, {633.0: -1}, red),
        track(-1, {561.0: -1}, red, [(0x7000000B, -1), (0x70000014, "ChD")]),
    ]
    lens = "C-Apochromat 40x/1.20 W Korr"
    scan = _lsm_entries((0x10000000, [(0x10000004, lens), (0x20000000, tracks)]))
    names = b"".join(struct.pack("<I", 4) + it + b"\0" for it in (b"Ch1", b"Ch2", b"ChD"))
    colours = struct.pack("<6I", 36 + len(names), 3, 3, 24, 36, 0)
    colours += bytes.fromhex("00FF0000 FF000000 FFFFFF00") + names
    info = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    sizes = zip(("Time", "Z", "Channels", "Y", "X"), data.shape, strict=True)
    fields = {"MagicNumber": 67127628, "StructureSize": info.nbytes, "ScanType": 6}
    fields |= {"VoxelSizeZ": 4e-7, "VoxelSizeY": 1e-7, "VoxelSizeX": 1e-7, "TimeIntervall": 3.0}
    fields |= {f"Dimension{name}": size for name, size in sizes}

    def write(size):
        """The two blocks follow the `size` bytes of the TIFF file."""
        places = {"OffsetScanInformation": size, "OffsetChannelColors": size + len(scan)}
        for name, value in (fields | places).items():
            info[name] = value
        tags = [(34412, 1, info.nbytes, info.tobytes(), True)]
        layout = {"planarconfig": "separate", "photometric": "rgb", "metadata": None}
        with tifffile.TiffWriter(path) as tiff:
            for planes in data.reshape(-1, *data.shape[2:]):
                tiff.write(planes, extratags=tags, **layout)
                tiff.write(np.zeros((3, 2, 2), np.uint8), subfiletype=1, **layout)
        return path.read_bytes()

    path.write_bytes(write(len(write(0))) + scan + colours)


CODECS = {
    "zlib": imagecodecs.zlib_encode,
    "lz4": imagecodecs.lz4_encode,
    "lz4hc": lambda data: imagecodecs.lz4_encode(data, hc=True),
    "zstd": imagecodecs.zstd_encode,
}


def xisf_block(data, codec="", parts=1, checksum=""):
    """The bytes of an array's block, and its attributes."""
    stored, width, fields = data.tobytes(), data.itemsize, {}
    if codec.endswith("+sh"):
        stored = b"".join(stored[byte::width] for byte in range(width))
    if codec:
        fields["compression"] = f"{codec}:{len(stored)}" + f":{width}" * codec.endswith("+sh")
        plain = [it.tobytes() for it in np.array_split(np.frombuffer(stored, np.uint8), parts)]
        # Of several, the last is left as it is, like one that would not shrink.
        packed = [CODECS[codec.removesuffix("+sh")](it) for it in plain[: parts - 1 or 1]]
        packed += plain[len(packed) :]
        stored, pairs = b"".join(packed), zip(packed, plain, strict=True)
        fields |= (
            {"subblocks": ":".join(f"{len(a)},{len(b)}" for a, b in pairs)} if parts > 1 else {}
        )
    if checksum:
        fields["checksum"] = (
            f"{checksum}:{hashlib.new(checksum.replace('-', ''), stored).hexdigest()}"
        )
    return stored, fields | ({"byteOrder": "big"} if data.dtype.byteorder == ">" else {})


def write_xisf(path, data, children="", embedded=False, after="", block=None, **fields):
    """An image of channels, rows and columns. `block` holds the arguments of `xisf_block`."""
    count, rows, columns = data.shape
    kind = f"{'Float' if data.dtype.kind == 'f' else 'UInt'}{8 * data.itemsize}"
    ordered = np.moveaxis(data, 0, -1) if fields.get("pixelStorage") == "Normal" else data
    stored, own = xisf_block(ordered, **block or {})

    def attributes(named):
        return " ".join(f'{name}="{value}"' for name, value in named.items())

    if embedded:
        text = base64.encodebytes(stored).decode()
        children += f'<Data encoding="base64" {attributes(own)}>{text}</Data>'
    own = (
        {"location": "embedded"}
        if embedded
        else own | {"location": f"attachment:20000:{len(stored)}"}
    )
    own |= {"geometry": f"{columns}:{rows}:{count}", "sampleFormat": kind}
    own |= {"colorSpace": "RGB"} if count > 2 else {}
    xml = (
        '<?xml version="1.0"?><xisf version="1.0" xmlns="http://www.pixinsight.com/xisf">'
        f"<Image {attributes(own | fields)}>{children}</Image>{after}</xisf>"
    ).encode()
    header = b"XISF0100" + struct.pack("<II", len(xml), 0) + xml
    path.write_bytes(header if embedded else header.ljust(20000, b"\0") + stored)
