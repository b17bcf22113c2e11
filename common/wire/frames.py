"""Frames to bytes and back. There is no I/O here.

The header carries its own digest, which is checked before its payload length is believed, and the
payload's. A frame that fails either is never handed on: the stream ends with a ProtocolError.
"""

import struct
from enum import IntEnum
from typing import NamedTuple

# The same digest as the crc32c package gives, but in half the time where there is AVX-512.
from fastcrc.crc32 import iscsi as crc32c

from bassline.common import errors
from bassline.common.errors import BasslineError, ProtocolError
from bassline.common.inbox import Inbox
from bassline.common.limits import MAX_FRAME_DATA, MAX_LOGIN_PAYLOAD, MAX_SEGMENTS
from bassline.common.segments import ENTRY, Buffer

MAGIC = b"BL"
VERSION = 1
MAX_PAYLOAD = MAX_FRAME_DATA + MAX_SEGMENTS * ENTRY.size

# magic, op, flags, status, handle, tag, payload length, offset, length, payload digest
_FIELDS = struct.Struct("<2sBBHHIIQQI")
_HEADER = struct.Struct(f"<{_FIELDS.size}sI")
HEADER_SIZE = _HEADER.size


class Op(IntEnum):
    LOGIN = 0x01
    PROVE = 0x02
    KEEPALIVE = 0x03
    LOGOUT = 0x04

    LIST = 0x10
    INFO = 0x11
    CREATE = 0x12
    REMOVE = 0x13
    OPEN = 0x14
    CLOSE = 0x15
    SWAP = 0x16

    READ = 0x20
    READ_SEGMENTS = 0x21
    WRITE = 0x22
    WRITE_SEGMENTS = 0x23
    ZERO = 0x24
    TRIM = 0x25
    COPY = 0x26
    FLUSH = 0x27
    EXTENTS = 0x28
    RESIZE = 0x29
    READ_ACROSS = 0x2A
    WRITE_SPARSE = 0x2B
    COPY_RANGES = 0x2C

    REPLY = 0x80


_EXPANDING = frozenset((Op.READ, Op.READ_SEGMENTS, Op.READ_ACROSS, Op.WRITE_SPARSE))


class Flag:
    """Plain numbers: arithmetic on an IntFlag costs more than the rest of a frame."""

    FUA = 1
    ALLOCATE = 2
    FAST = 4
    # If the write fails in part, say which.
    ITEMISE = 8
    # In a reply: changes since the handle's last flush may be lost.
    LOST = 1
    # In a reply that says fenced: resuming would not help.
    FINAL = 2


STATUSES: dict[int, type[BasslineError]] = {
    1: errors.StorageError,
    2: errors.NoSpaceError,
    3: errors.InvalidError,
    4: errors.UnsupportedError,
    5: errors.NotFoundError,
    6: errors.ExistsError,
    7: errors.DeniedError,
    8: errors.BusyError,
    9: errors.FencedError,
}
_STATUS_OF = {kind: status for status, kind in STATUSES.items()} | {errors.AlteredError: 9}


class Frame(NamedTuple):
    op: int
    handle: int = 0
    offset: int = 0
    length: int = 0
    payload: Buffer = b""
    flags: int = 0
    status: int = 0
    tag: int = 0

    @property
    def weight(self) -> int:
        """What a request counts for in the command window: its payload and any data it makes."""
        expanding = self.op in _EXPANDING
        return len(self.payload) + (min(self.length, MAX_FRAME_DATA) if expanding else 0)


def error_reply(error: BasslineError, flags: int = 0, failed: bytes = b"") -> Frame:
    """`failed` is a table of the parts of a write that did not land, if the rest did."""
    message = str(error).encode(errors="backslashreplace")[:MAX_LOGIN_PAYLOAD]
    status = _STATUS_OF.get(type(error), 1)
    return Frame(Op.REPLY, length=len(failed), payload=failed + message, flags=flags, status=status)


def error_of(reply: Frame) -> BasslineError:
    kind = STATUSES.get(reply.status, errors.StorageError)
    if kind is errors.FencedError and reply.flags & Flag.FINAL:
        kind = errors.AlteredError
    message = reply.payload[reply.length : reply.length + MAX_LOGIN_PAYLOAD]
    error = kind(errors.one_line(str(message, "utf-8", "replace")))
    if reply.length and isinstance(error, errors.StorageError):
        error.failed = bytes(reply.payload[: reply.length])
    return error


class Codec:
    """One connection's framing. Login raises `max_payload` and may turn `digests` off."""

    def __init__(self) -> None:
        self.digests = True
        self.max_payload = MAX_LOGIN_PAYLOAD
        self._fields: tuple[int, ...] | None = None

    def header(self, frame: Frame, tag: int, table: bytes = b"") -> bytes:
        """The header for a payload of `table` followed by the frame's own."""
        op, handle, offset, length, payload, flags, status, _ = frame
        digest = crc32c(payload, crc32c(table)) if self.digests else 0
        size = len(table) + len(payload)
        fields = _FIELDS.pack(MAGIC, op, flags, status, handle, tag, size, offset, length, digest)
        return _HEADER.pack(fields, crc32c(fields))

    def decode(self, inbox: Inbox) -> Frame | None:
        """Takes the next frame, if it is all there."""
        if self._fields is None:
            if (header := inbox.unpack(_HEADER)) is None:
                return None
            self._fields = self._check_header(*header)
        op, flags, status, handle, tag, size, offset, length, digest = self._fields
        if (payload := inbox.take(size)) is None:
            return None
        self._fields = None
        if self.digests and crc32c(payload) != digest:
            raise ProtocolError("a payload was damaged on the way: its digest is wrong")
        return Frame(op, handle, offset, length, payload, flags, status, tag)

    def _check_header(self, raw: bytes, digest: int) -> tuple[int, ...]:
        fields = _FIELDS.unpack(raw)
        if fields[0] != MAGIC:
            raise ProtocolError("the peer does not speak the Bassline protocol, or only over TLS")
        if crc32c(raw) != digest:
            raise ProtocolError("a header was damaged on the way: its digest is wrong")
        if fields[6] > self.max_payload:
            raise ProtocolError(f"a payload of {fields[6]} bytes is over {self.max_payload}")
        return fields[1:]
