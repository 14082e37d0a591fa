"""HDF4, as MODIS is distributed.

Pixels are read by pyhdf. The header is read here, from the file's table of descriptors: that
shows a cut-off file, works on a stream, and is fast enough for years of daily granules.
"""

import struct
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import IO, Any

import numpy as np
from pyhdf.SD import SD

from clearscene.io.files import File
from clearscene.io.formats.conventions import describe
from clearscene.io.formats.integrity import read_at, require
from clearscene.io.formats.variables import Variable, read_slices
from clearscene.io.layers import BadFileError, Header, Image

_NUMBER_TYPE, _SHAPE, _DATASET, _TABLE_HEAD, _TABLE, _GROUP = 106, 701, 720, 1962, 1963, 1965
_TYPES = {
    3: "u1",
    4: "S1",
    5: "f4",
    6: "f8",
    20: "i1",
    21: "u1",
    22: "i2",
    23: "u2",
    24: "i4",
    25: "u4",
}
_DESCRIPTOR = np.dtype([("key", ">u4"), ("start", ">i4"), ("length", ">i4")])
_LIBRARY = threading.Lock()  # the HDF4 library is not thread-safe, even across files


class _Elements:
    """A file's data elements, each addressed by a tag and a reference number."""

    def __init__(self, stream: IO[bytes], size: int) -> None:
        self.stream, self.size = stream, size
        blocks, offset = {}, 4
        while offset and offset not in blocks:
            count, following = struct.unpack(">HI", read_at(stream, offset, 6, size))
            blocks[offset] = read_at(stream, offset + 6, 12 * count, size)
            offset = following
        table = np.frombuffer(b"".join(blocks.values()), _DESCRIPTOR)
        table = table[(table["key"] >> 16 != 1) & (table["start"] >= 0)]
        require(int((table["start"].astype("i8") + table["length"]).max(initial=0)), size)
        table = table[
            np.isin(table["key"] >> 16, (_NUMBER_TYPE, _SHAPE, _TABLE_HEAD, _TABLE, _GROUP))
        ]
        # In the order of the file, since a stream from a zip file is slow to go back.
        self.bytes = {
            divmod(key, 2**16): read_at(stream, start, length, size)
            for key, start, length in table[np.argsort(table["start"])].tolist()
            if length >= 0
        }

    def attributes(self, members: Sequence[tuple[int, int]]) -> dict[str, Any]:
        found = {}
        for tag, ref in members:
            if tag == _TABLE_HEAD and (head := _attribute_head(self.bytes[tag, ref])):
                name, dtype = head
                raw = self.bytes.get((_TABLE, ref), b"")
                found[name] = raw.rstrip(b"\0") if dtype.kind == "S" else np.frombuffer(raw, dtype)
        return found


def _counted_text(raw: bytes, offset: int) -> tuple[str, int]:
    end = offset + 2 + int.from_bytes(raw[offset : offset + 2])
    return raw[offset + 2 : end].decode(errors="replace"), end


@lru_cache(maxsize=4096)
def _attribute_head(raw: bytes) -> tuple[str, np.dtype] | None:
    """The name and type of the attribute that a table holds, if it holds one."""
    fields, code = struct.unpack_from(">8xHH", raw)
    if fields != 1:
        return None
    name, offset = _counted_text(raw, _counted_text(raw, 18)[1])
    if _counted_text(raw, offset)[0] != "Attr0.0" or code & 0xFF not in _TYPES:
        return None
    return name, np.dtype(("<" if code & 0x4000 else ">") + _TYPES[code & 0xFF])


@lru_cache(maxsize=4096)
def _group(raw: bytes) -> tuple[str, str, tuple[tuple[int, int], ...]]:
    """A group's name, class and members."""
    count = int.from_bytes(raw[:2])
    numbers = struct.unpack_from(f">{2 * count}H", raw, 2)
    name, offset = _counted_text(raw, 2 + 4 * count)
    members = tuple(zip(numbers[:count], numbers[count:], strict=True))
    return name, _counted_text(raw, offset)[0], members


def read_header(file: File, stream: IO[bytes]) -> Header:
    elements = _Elements(stream, file.size)
    groups = {key: _group(raw) for key, raw in elements.bytes.items() if key[0] == _GROUP}
    root = next((members for _, kind, members in groups.values() if kind == "CDF0.0"), None)
    if root is None:
        raise BadFileError("It is cut off, or holds no scientific dataset")
    variables = []
    for name, kind, members in (groups[key] for key in root if key in groups):
        refs = dict(members)
        if kind != "Var0.0" or _SHAPE not in refs:
            continue
        record = elements.bytes[_SHAPE, refs[_SHAPE]]
        shape = struct.unpack_from(f">{int.from_bytes(record[:2])}I", record, 2)
        dims = tuple(groups[key][0] for key in members if key in groups)
        dtype = np.dtype(_TYPES[elements.bytes[_NUMBER_TYPE, refs[_NUMBER_TYPE]][1]])
        is_repeat = any(v.path == name for v in variables)
        path = f"#{refs[_DATASET]}/{name}" if is_repeat or "/" in name else name
        attrs = elements.attributes(members)
        variables.append(Variable(path, dims, shape, dtype, attrs, partial(_load, file, path)))
    return describe("hdf4", variables, elements.attributes(root), file.label)


@contextmanager
def _opened(file: File) -> Iterator[SD]:
    with file.on_disk() as path, _LIBRARY:
        granule = SD(path)
        try:
            yield granule
        finally:
            granule.end()


def _read(granule: SD, path: str, key: tuple[slice, ...] = ()) -> np.ndarray:
    by_reference = path.startswith("#")
    dataset = granule.select(
        granule.reftoindex(int(path[1:].split("/")[0])) if by_reference else path
    )
    try:
        start, count = [int(s.start) for s in key], [int(s.stop - s.start) for s in key]
        return dataset.get(start, count) if key else dataset.get()
    finally:
        dataset.endaccess()


def _load(file: File, path: str) -> np.ndarray:
    with _opened(file) as granule:
        return _read(granule, path)


def read_images(file: File, images: Sequence[Image], rows: slice, columns: slice) -> list[Any]:
    with _opened(file) as granule:
        return read_slices(partial(_read, granule), images, rows, columns)
