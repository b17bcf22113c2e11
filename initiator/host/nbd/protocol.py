"""NBD's numbers and messages, by the names in its specification. There is no I/O here."""

import errno
import struct
from typing import NamedTuple

from bassline.common.device import Extent
from bassline.common.errors import BasslineError, ProtocolError
from bassline.common.inbox import Inbox
from bassline.common.segments import Buffer
from bassline.initiator.cache.bursts import MAX_BURST_RANGE

# The handshake.

IHAVEOPT = 0x49484156454F5054
FLAG_FIXED_NEWSTYLE, FLAG_NO_ZEROES = 1, 2
GREETING = b"NBDMAGIC" + struct.pack(">QH", IHAVEOPT, FLAG_FIXED_NEWSTYLE | FLAG_NO_ZEROES)
CLIENT_FLAGS = struct.Struct(">I")
# magic, option, length
OPTION = struct.Struct(">QII")
_OPTION_REPLY = struct.Struct(">QIII")

OPT_EXPORT_NAME, OPT_ABORT, OPT_LIST, OPT_STARTTLS, OPT_INFO, OPT_GO = 1, 2, 3, 5, 6, 7
OPT_STRUCTURED_REPLY, OPT_LIST_META_CONTEXT, OPT_SET_META_CONTEXT = 8, 9, 10

REP_ACK, REP_SERVER, REP_INFO, REP_META_CONTEXT = 1, 2, 3, 4
REP_ERR_UNSUP = 1 << 31 | 1
REP_ERR_POLICY = 1 << 31 | 2
REP_ERR_INVALID = 1 << 31 | 3
REP_ERR_TLS_REQD = 1 << 31 | 5
REP_ERR_UNKNOWN = 1 << 31 | 6
REP_ERR_TOO_BIG = 1 << 31 | 9

INFO_EXPORT, INFO_NAME, INFO_BLOCK_SIZE = 0, 1, 3

FLAG_HAS_FLAGS = 1 << 0
FLAG_READ_ONLY = 1 << 1
FLAG_SEND_FLUSH = 1 << 2
FLAG_SEND_FUA = 1 << 3
FLAG_SEND_TRIM = 1 << 5
FLAG_SEND_WRITE_ZEROES = 1 << 6
FLAG_SEND_DF = 1 << 7
FLAG_CAN_MULTI_CONN = 1 << 8
FLAG_SEND_CACHE = 1 << 10
FLAG_SEND_FAST_ZERO = 1 << 11

ALLOCATION_CONTEXT = b"base:allocation"
ALLOCATION_CONTEXT_ID = 1

# Transmission.

CMD_READ, CMD_WRITE, CMD_DISC, CMD_FLUSH, CMD_TRIM = 0, 1, 2, 3, 4
CMD_CACHE, CMD_WRITE_ZEROES, CMD_BLOCK_STATUS = 5, 6, 7
CHANGES = (CMD_WRITE, CMD_WRITE_ZEROES, CMD_TRIM)

CMD_FLAG_FUA, CMD_FLAG_NO_HOLE, CMD_FLAG_DF, CMD_FLAG_REQ_ONE, CMD_FLAG_FAST_ZERO = 1, 2, 4, 8, 16

EPERM, EIO, EINVAL, ENOSPC, ENOTSUP = 1, 5, 22, 28, 95
_ERRORS = {errno.EPERM: EPERM, errno.EINVAL: EINVAL, errno.ENOSPC: ENOSPC, errno.ENOTSUP: ENOTSUP}

# magic, flags, command, cookie, offset, length
Request = tuple[int, int, int, int, int, int]
# Parts of a request's range, ascending: where each starts and ends.
Spans = list[tuple[int, int]]
_REQUEST = struct.Struct(">IHHQQI")
_REQUEST_MAGIC = 0x25609513

_SIMPLE = struct.Struct(">IIQ")
_SIMPLE_MAGIC = 0x67446698

_CHUNK = struct.Struct(">IHHQI")
_DATA_CHUNK = struct.Struct(">IHHQIQ")
_CHUNK_MAGIC = 0x668E33EF
_DONE = 1
_TYPE_NONE, _TYPE_OFFSET_DATA, _TYPE_BLOCK_STATUS, _TYPE_ERROR = 0, 1, 5, 1 << 15 | 1
_STATE_HOLE_AND_ZERO = 3
_MAX_STRING = 4096


def option_reply(option: int, kind: int, data: bytes = b"") -> bytes:
    return _OPTION_REPLY.pack(0x3E889045565A9, option, kind, len(data)) + data


def decode_request(inbox: Inbox) -> Request | None:
    """Takes the next request's header, if it is all there. A write's payload follows it."""
    request = inbox.unpack(_REQUEST)
    if request is not None and request[0] != _REQUEST_MAGIC:
        raise ProtocolError("a request does not start with NBD's magic number")
    return request


class Burst(NamedTuple):
    """Reads and writes that are small, whole and without a flag."""

    reads: list[Request]
    ranges: list[tuple[int, int]]
    writes: list[Request]
    payloads: list[tuple[int, Buffer]]
    """With their offsets. The inbox only lends them."""


def holds_several(inbox: Inbox) -> bool:
    """Whether another request follows the first. One alone is quicker without a burst."""
    if len(view := inbox.peek()) < 2 * _REQUEST.size:
        return False
    _, _, command, _, _, length = _REQUEST.unpack_from(view)
    return bool(command != CMD_WRITE or len(view) >= 2 * _REQUEST.size + length)


def decode_burst(inbox: Inbox, size: int, count: int, room: int, cost: int) -> Burst | None:
    """Takes up to `count` that end by `size` and fit `room`, at their length plus `cost` each."""
    reads, ranges, writes, payloads = burst = Burst([], [], [], [])
    view, unpack, header = inbox.peek(), _REQUEST.unpack_from, _REQUEST.size
    at, last = 0, len(view) - header
    while at <= last and count:
        magic, flags, command, _, offset, length = request = unpack(view, at)
        if magic != _REQUEST_MAGIC or flags or offset + length > size:
            break
        if not 0 < length <= MAX_BURST_RANGE or length > room:
            break
        if command == CMD_READ:
            reads.append(request)
            ranges.append((offset, length))
        elif command == CMD_WRITE and at + length <= last:
            writes.append(request)
            payloads.append((offset, view[at + header : at + header + length]))
            at += length
        else:
            break
        at += header
        count -= 1
        room -= length + cost
    return burst if inbox.skip(at) else None


def simple_reply(cookie: int, error: int = 0) -> bytes:
    return _SIMPLE.pack(_SIMPLE_MAGIC, error, cookie)


def data_chunk_header(cookie: int, offset: int, length: int) -> bytes:
    """What goes before a read's data in a structured reply of one chunk."""
    if not length:
        return _chunk(cookie, _TYPE_NONE, b"")
    return _DATA_CHUNK.pack(_CHUNK_MAGIC, _DONE, _TYPE_OFFSET_DATA, cookie, length + 8, offset)


def block_status_chunk(cookie: int, extents: list[Extent]) -> bytes:
    words = [word for e in extents for word in (e.length, e.hole * _STATE_HOLE_AND_ZERO)]
    payload = struct.pack(f">I{len(words)}I", ALLOCATION_CONTEXT_ID, *words)
    return _chunk(cookie, _TYPE_BLOCK_STATUS, payload)


def error_reply(cookie: int, error: BasslineError, *, structured: bool) -> bytes:
    number = _ERRORS.get(error.errno, EIO)
    if not structured:
        return simple_reply(cookie, number)
    message = str(error).encode("ascii", "backslashreplace")[:_MAX_STRING]
    return _chunk(cookie, _TYPE_ERROR, struct.pack(">IH", number, len(message)) + message)


def _chunk(cookie: int, kind: int, payload: bytes) -> bytes:
    return _CHUNK.pack(_CHUNK_MAGIC, _DONE, kind, cookie, len(payload)) + payload
