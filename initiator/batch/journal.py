"""The order list: the final paths of a batch's temporaries, which are numbered in a row.

A header of the magic, the version, a CRC-32 of all that follows it and the first number; then each
path and a NUL. Numbers are little-endian.
"""

import struct
import zlib
from collections.abc import Iterable

from bassline.common.errors import UnsupportedError

MAGIC = b"BASSBTCH"
VERSION = 1
_HEADER = struct.Struct("<8sII")


def encode(first: int, paths: Iterable[bytes]) -> bytes:
    body = first.to_bytes(8, "little") + b"\0".join([*paths, b""])
    return _HEADER.pack(MAGIC, VERSION, zlib.crc32(body)) + body


def decode(data: bytes) -> tuple[int, list[bytes]]:
    """A torn list names nothing, and its batch is given up."""
    if len(data) < _HEADER.size or not data.startswith(MAGIC):
        return 0, []
    _, version, checksum = _HEADER.unpack_from(data)
    if version > VERSION:
        raise UnsupportedError("a newer Bassline left a batch unfinished here; run that one again")
    if zlib.crc32(body := data[_HEADER.size :]) != checksum:
        return 0, []
    return int.from_bytes(body[:8], "little"), body[8:].split(b"\0")[:-1]
