"""The least that the formats' own libraries accept, for stacks `(t, channel, y, x)` of 16 bits."""

import json
import struct
import zlib

import imagecodecs
import numpy as np
import tifffile


def _variant(name, value):
    """An entry of Nikon's metadata."""

    def named(kind):
        return struct.pack("<BB", kind, len(name) + 1) + f"{name}\0".encode("utf-16-le")

    if isinstance(value, dict):
        body = b"".join(_variant(*item) for item in value.items())
        length = len(named(11)) + 12 + len(body)
        return named(11) + struct.pack("<IQ", len(value), length) + body + bytes(8 * len(value))
    if isinstance(value, str):
        return named(8) + f"{value}\0".encode("utf-16-le")
    kind, form = {bool: (1, "<?"), int: (3, "<I"), float: (6, "<d")}[type(value)]
    return named(kind) + struct.pack(form, value)


def nd2(path, stack, seconds, names, microns, *, planned=None, packed=False):
    count, channels, height, width = stack.shape
    attributes = {"uiWidth": width, "uiHeight": height, "uiWidthBytes": 2 * width * channels}
    attributes |= {"uiComp": channels, "uiBpcInMemory": 16, "uiBpcSignificant": 16}
    attributes |= {"uiSequenceCount": count, "eCompression": 0 if packed else 2}
    dye = {"m_sName": "dye"}
    planes = {
        f"a{i}": {"sDescription": name, "uiCompCount": 1, "pFluorescentProbe": dye}
        for i, name in enumerate(names)
    }
    picture = {"bCalibrated": bool(microns), "dCalibration": float(microns)}
    picture |= {"dTimeAbsolute": 2460400.5}
    picture["sPicturePlanes"] = {"uiCount": channels, "sPlaneNew": planes}
    loop = {"uiCount": planned or count, "dStart": 0.0, "dPeriod": 1.0, "dDuration": 0.0}
    chunks = {
        "ImageAttributesLV!": _variant("SLxImageAttributes", attributes),
        "ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
        "ImageMetadataLV!": _variant("SLxExperiment", {"eType": 1, "uLoopPars": loop}),
        "CustomData|AcqTimesCache!": (1000 * np.asarray(seconds, float)).tobytes(),
    }
    with open(path, "wb") as file:

        def write(name, data, room=4072):
            place = file.tell()
            file.write(struct.pack("<IIQ", 0x0ABECEDA, room, len(data)))
            file.write(name.encode().ljust(room, b"\0") + data)
            return name.encode() + struct.pack("<QQ", place, len(data))

        write("ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32)
        listed = [write(*chunk) for chunk in chunks.items()]
        for number, frame in enumerate(stack):
            pixels = frame.transpose(1, 2, 0).astype("<u2").tobytes()
            pixels = zlib.compress(pixels) if packed else pixels
            listed.append(write(f"ImageDataSeq|{number}!", bytes(8) + pixels))
        end = b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", file.tell())
        write("ND2 FILEMAP SIGNATURE NAME 0001!", b"".join(listed) + end, 32)


def czi(path, stack, seconds, names, microns, *, packed=False, tiles=None):
    """`tiles` are `(scene, left, image)`, in place of the stack."""
    scales = "".join(f'<Distance Id="{a}"><Value>{microns}e-6</Value></Distance>' for a in "XY")
    channels = "".join(f'<Channel Name="{name}"/>' for name in names)
    xml = (
        f"<ImageDocument><Metadata><Scaling><Items>{scales}</Items></Scaling><Information><Image>"
        f"<Dimensions><Channels>{channels}</Channels></Dimensions></Image></Information>"
        "</Metadata></ImageDocument>"
    ).encode()
    with open(path, "wb") as file:

        def write(name, data):
            place = file.tell()
            file.write(struct.pack("<16sqq", name, len(data), len(data)) + data)
            return place

        write(b"ZISRAWFILE", bytes(512))
        entries = []
        for number, (scene, left, own) in enumerate(tiles or [(0, 0, stack)]):
            for t, c in np.ndindex(own.shape[:2]):
                spans = {"X": (left, own.shape[3]), "Y": (-7, own.shape[2]), "C": (c, 1)}
                spans |= {"T": (t, 1), "S": (scene, 1), "M": (number, 1)}
                entry = struct.pack("<2siqii6xi", b"DV", 1, file.tell(), 0, 6 * packed, len(spans))
                for letter, (start, size) in spans.items():
                    entry += struct.pack("<4siifi", letter.encode(), start, size, 0, size)
                pixels = own[t, c].astype("<u2").tobytes()
                if packed:
                    parted = np.frombuffer(pixels, "u1").reshape(-1, 2).T.tobytes()
                    pixels = b"\3\1\1" + imagecodecs.zstd_encode(parted)
                head = struct.pack("<iiq", 0, 0, len(pixels)) + entry.ljust(240, b"\0")
                write(b"ZISRAWSUBBLOCK", head + pixels)
                entries.append(entry)
        directory = write(
            b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries)
        )
        metadata = write(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml)
        stamps = struct.pack(f"<ii{len(seconds)}d", 8 + 8 * len(seconds), len(seconds), *seconds)
        entry = struct.pack("<2s10xqi16x8s80s", b"A1", file.tell(), 0, b"CZTIMS", b"TimeStamps")
        write(b"ZISRAWATTACH", struct.pack("<i12x", len(stamps)) + entry + bytes(112) + stamps)
        attached = write(b"ZISRAWATTDIR", struct.pack("<i252x", 1) + entry)
        file.seek(32)
        file.write(struct.pack("<ii40xiqqiq", 1, 0, 0, directory, metadata, 0, attached))


def lif(path, stack, seconds, names, microns, *, others=None):
    """`others` are further stacks, by their names."""
    stacks, elements = {"Series001": stack} | (others or {}), []
    for number, (name, own) in enumerate(stacks.items()):
        count, channels, height, width = own.shape
        plane = 2 * height * width
        described = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="1" '
            f'NameOfMeasuredQuantity="" Unit="" LUTName="{lut}" IsLUTInverted="0" '
            f'BytesInc="{i * plane}" BitInc="0"/>'
            for i, lut in enumerate(names)
        )
        axes = [(1, width, 1e-6 * microns, "m", 2), (2, height, 1e-6 * microns, "m", 2 * width)]
        dimensions = "".join(
            f'<DimensionDescription DimID="{axis}" NumberOfElements="{n}" Origin="0" '
            f'Length="{step * (n - 1)}" Unit="{unit}" BytesInc="{stride}" BitInc="0"/>'
            for axis, n, step, unit, stride in [*axes, (4, count, 1, "s", plane * channels)]
        )
        ticks = [133 * 10**15 + round(1e7 * t) for t in np.repeat(seconds[:count], channels)]
        elements.append(
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{described}'
            f"</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription><TimeStampList>"
            f"{' '.join(f'{tick:x}' for tick in ticks)}</TimeStampList></Image></Data>"
            f'<Memory Size="{2 * own.size}" MemoryBlockID="M{number}"/></Element>'
        )
    _lif_project(path, elements, stacks.values(), "<u2")


def colour_lif(path, picture, row):
    """A camera's picture `(y, x, colour)`, stored blue first in rows of so many bytes."""
    height, width, _ = picture.shape
    stored = np.pad(picture[..., ::-1].reshape(height, -1), [(0, 0), (0, row - 3 * width)])
    described = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{3 - i}" Resolution="8" Min="0" Max="1" '
        f'NameOfMeasuredQuantity="" Unit="" LUTName="{lut}" IsLUTInverted="0" '
        f'BytesInc="{i}" BitInc="0"/>'
        for i, lut in enumerate(("Blue", "Green", "Red"))
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{axis}" NumberOfElements="{n}" Origin="0" '
        f'Length="{1e-6 * (n - 1)}" Unit="m" BytesInc="{stride}" BitInc="0"/>'
        for axis, n, stride in [(1, width, 3), (2, height, row)]
    )
    element = (
        f'<Element Name="a"><Data><Image><ImageDescription><Channels>{described}</Channels>'
        f"<Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
        f'<Memory Size="{stored.size}" MemoryBlockID="M0"/></Element>'
    )
    _lif_project(path, [element], [stored], "u1")


def _lif_project(path, elements, stacks, dtype):
    xml = '<LMSDataContainerHeader Version="2"><Element Name="project"><Children>'
    xml += f"{''.join(elements)}</Children></Element></LMSDataContainerHeader>"
    with open(path, "wb") as file:
        file.write(struct.pack("<IIBI", 112, 2 * len(xml) + 5, 42, len(xml)))
        file.write(xml.encode("utf-16-le"))
        for number, own in enumerate(stacks):
            size = np.dtype(dtype).itemsize * own.size
            file.write(struct.pack("<IIBQBI", 112, 0, 42, size, 42, 2))
            file.write(f"M{number}".encode("utf-16-le"))
            for frame in own:
                file.write(frame.astype(dtype).tobytes())


def lsm(path, stack, seconds, names, microns, *, slices=False):
    """Each image is followed by its thumbnail. With `slices`, the first axis is z."""
    count, channels, height, width = stack.shape
    described = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    values = {"MagicNumber": 67127628, "StructureSize": described.nbytes}
    values |= {"DimensionX": width, "DimensionY": height, "DimensionChannels": channels}
    values |= {"DimensionZ": count if slices else 1, "DimensionTime": 1 if slices else count}
    values |= {f"VoxelSize{axis}": 1e-6 * microns for axis in "XYZ"}
    for name, value in (values | {"ScanType": 0 if slices else 3}).items():
        described[name] = value
    form = {"planarconfig": "separate" if channels > 1 else None, "photometric": "minisblack"}
    tag = (34412, "B", described.nbytes, described.tobytes(), True)
    with tifffile.TiffWriter(path) as file:
        for number, frame in enumerate(stack):
            first = [] if number else [tag]
            file.write(frame.astype("u2").squeeze(), **form, metadata=None, extratags=first)
            file.write(np.zeros((2, 2, 3), "u1"), subfiletype=1, metadata=None, photometric="rgb")
    # Zeiss stores the bits of two channels elsewhere, although they would fit into their tag.
    raw, tag = path.read_bytes(), struct.pack("<HHI", 258, 3, 2)
    bits = struct.pack("<HH", 16, 16)
    path.write_bytes(raw.replace(tag + bits, tag + struct.pack("<I", len(raw))) + bits)
    place = raw.index(described.tobytes())
    with open(path, "r+b") as file:
        described["OffsetTimeStamps"] = file.seek(0, 2)
        file.write(struct.pack(f"<ii{count}d", 8 + 8 * count, count, *seconds))
        described["OffsetChannelColors"] = file.tell()
        texts = b"".join(struct.pack("<I", len(n) + 1) + n.encode() + b"\0" for n in names)
        start = 24 + 4 * channels
        file.write(struct.pack("<6I", start + len(texts), channels, channels, 24, start, 0))
        file.write(bytes(4 * channels) + texts)
        file.seek(place)
        file.write(described.tobytes())


def micro_manager(path, stack, seconds, names, microns, *, planned=None, key="PixelSizeUm"):
    count, channels, height, width = stack.shape
    summary = {"MicroManagerVersion": "2.0", "Frames": planned or count, "Channels": channels}
    summary = json.dumps(summary | {"ChNames": names, "Interval_ms": 1, "Prefix": "a"}).encode()
    index = []
    with open(path, "wb") as file:
        file.write(bytes(40) + summary + bytes(len(summary) % 2))
        for t, c in np.ndindex(count, channels):
            noted = {"ElapsedTime-ms": 1000 * float(seconds[t]) + c, key: microns}
            noted = json.dumps(noted).encode().ljust(100)
            place, size = file.tell(), 2 * height * width
            after = place + 162 + size  # The pixels follow a directory of 13 tags.
            tags = [(256, 4, 1, width), (257, 4, 1, height), (258, 3, 1, 16), (259, 3, 1, 1)]
            tags += [(262, 3, 1, 1), (273, 4, 1, place + 162), (274, 3, 1, 1), (277, 3, 1, 1)]
            tags += [(278, 4, 1, height), (279, 4, 1, size), (284, 3, 1, 1), (296, 3, 1, 1)]
            tags += [(51123, 2, len(noted), after)]
            following = 0 if (t + 1, c + 1) == (count, channels) else after + len(noted)
            file.write(struct.pack("<H" + 13 * "HHII" + "I", 13, *np.ravel(tags), following))
            file.write(stack[t, c].astype("<u2").tobytes() + noted)
            index.append((c, 0, t, 0, place))
        end = file.tell()
        file.write(struct.pack("<II", 3453623, len(index)) + np.array(index, "<u4").tobytes())
        file.seek(0)
        heads = (54773648, end, 483765892, 0, 99384722, 0, 2355492, len(summary))
        file.write(struct.pack("<2sH9I", b"II", 42, index[0][-1], *heads))
