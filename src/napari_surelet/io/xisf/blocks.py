"""The data blocks of an XISF file: where they lie, and how they are compressed and checked."""

import base64
import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from xml.etree.ElementTree import Element

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from napari_surelet.errors import Fault
from napari_surelet.io.damage import damaged

DECODERS: Mapping[str, Callable[..., Any]] = {
    "zlib": imagecodecs.zlib_decode,
    "lz4": imagecodecs.lz4_decode,
    "lz4hc": imagecodecs.lz4_decode,
    "zstd": imagecodecs.zstd_decode,
}
CHECKSUMS = {
    **{f"sha{dash}{bits}": f"sha{bits}" for dash in ("", "-") for bits in (1, 256, 512)},
    **{f"sha3-{bits}": f"sha3_{bits}" for bits in (256, 512)},
}
SHUFFLED = "+sh"


@dataclass(frozen=True)
class DataBlock:
    """So many bytes from `start` on in a file, or the `text` that its header holds."""

    path: Path
    start: int
    length: int
    text: bytes | None
    fields: Mapping[str, str]
    """Its attributes, such as "compression"."""

    @classmethod
    def of(cls, element: Element, path: Path) -> Self:
        """That of an image or a property."""
        kind, *place = element.get("location", "").strip().split(":")
        if kind == "attachment":
            start, length = map(int, place)
            if not 0 <= start <= start + length <= path.stat().st_size:
                raise damaged(f"it is too short for a block of {length:,} bytes")
            return cls(path, start, length, None, element.attrib)
        holder = element.find("{*}Data") if kind == "embedded" else element
        if kind not in ("embedded", "inline") or holder is None:
            raise Fault.UNKNOWN_FORMAT(
                f"its data are not in it, but at {element.get('location')!r:.100}; save it as one "
                "monolithic XISF file"
            )
        text, in_hex = holder.text or "", holder.get("encoding", "".join(place)) == "hex"
        stored = bytes.fromhex("".join(text.split())) if in_hex else base64.b64decode(text)
        return cls(path, 0, len(stored), stored, {**element.attrib, **holder.attrib})

    @property
    def is_plain(self) -> bool:
        """Whether any part of it can be read from the file by itself."""
        return self.text is None and not {"compression", "checksum"} & self.fields.keys()

    @property
    def size(self) -> int:
        """In bytes, once it is decompressed."""
        compression = self.fields.get("compression")
        return int(compression.split(":")[1]) if compression else self.length

    def dtype(self, name: str) -> np.dtype[Any]:
        """A type in the block's byte order."""
        return np.dtype(name).newbyteorder(">" if self.fields.get("byteOrder") == "big" else "<")

    def stored(self) -> bytes:
        """The bytes as they are in the file."""
        if self.text is not None:
            return self.text
        with self.path.open("rb") as file:
            file.seek(self.start)
            return file.read(self.length)

    def values(self, name: str) -> NDArray[Any]:
        """All of it, checked and decompressed, as numbers of a type."""
        stored = self.stored()
        algorithm, _, digest = self.fields.get("checksum", "").strip().lower().partition(":")
        if (known := CHECKSUMS.get(algorithm)) and hashlib.new(known, stored).hexdigest() != digest:
            raise damaged(f"its {algorithm} checksum differs")
        plain: Any = self._unpacked(stored) if "compression" in self.fields else stored
        return np.frombuffer(plain, self.dtype(name))

    def _unpacked(self, stored: bytes) -> NDArray[np.uint8]:
        """Each subblock is compressed by itself, after all of them were shuffled together."""
        codec, _, *item = self.fields["compression"].strip().split(":")
        if (decode := DECODERS.get(codec.removesuffix(SHUFFLED))) is None:
            known = ", ".join(DECODERS)
            raise Fault.UNKNOWN_FORMAT(f"its compression {codec!r:.40} is unknown; use {known}")
        pairs = self.fields.get("subblocks", f"{self.length},{self.size}").split(":")
        parts = [tuple(map(int, pair.split(","))) for pair in pairs]
        if tuple(map(sum, zip(*parts, strict=True))) != (self.length, self.size):
            raise damaged("its subblocks do not add up")
        plain, read, done = np.empty(self.size, np.uint8), 0, 0
        for length, size in parts:
            # One that would not shrink is stored as it is.
            part = stored[read : read + length]
            part = part if length == size else decode(part, out=size)
            if len(part) != size:
                raise damaged("a compressed block is too short")
            plain[done : done + size] = np.frombuffer(part, np.uint8)
            read, done = read + length, done + size
        if codec.endswith(SHUFFLED):
            whole = self.size - self.size % (width := int(item[0]))
            plain[:whole] = plain[:whole].reshape(width, -1).T.ravel()
        return plain
