"""What each request on an open volume does."""

import logging
import struct
from collections.abc import Awaitable, Callable

from bassline.common.errors import (
    AlteredError,
    BasslineError,
    InvalidError,
    StorageError,
    UnsupportedError,
)
from bassline.common.limits import (
    MAX_COPY,
    MAX_FRAME_DATA,
    MAX_SEGMENTS,
)
from bassline.common.segments import ENTRY, Buffer, Segments
from bassline.common.wire import messages, sparse
from bassline.common.wire.frames import Flag, Frame, Op, error_reply
from bassline.common.wire.messages import (
    COPY_RANGE,
    COPY_SOURCE,
    EXTENT_LIMIT,
    VOLUME_SEGMENT,
)
from bassline.target.leases import Lease
from bassline.target.multiread import MultiReader

log = logging.getLogger(__name__)

DONE = Frame(Op.REPLY)


class Operations:
    def __init__(self, lease: Callable[[int], Lease]) -> None:
        """`lease` gives a handle's lease, or raises."""
        self._lease = lease
        self.multiread = MultiReader(lease)

    async def answer(self, frame: Frame) -> Frame:
        if frame.op == Op.READ_ACROSS:
            return await self._read_across(frame)
        if frame.op not in _QUERIES and frame.op not in _CHANGES:
            raise UnsupportedError(f"the target does not know request {frame.op:#x}")
        with (lease := self._lease(frame.handle)):
            try:
                if (query := _QUERIES.get(frame.op)) is None:
                    return await self._change(lease, frame)
                reply = await query(self, lease, frame)
            except AlteredError as error:
                return error_reply(error, Flag.FINAL)
            if lease.writable and frame.op != Op.FLUSH and (loss := lease.volume.loss()):
                log.error("%s", loss)
                return error_reply(loss, Flag.LOST)
            return reply

    async def _read_across(self, frame: Frame) -> Frame:
        _require_at_most(frame.length, MAX_FRAME_DATA, "bytes in a read")
        count = len(frame.payload) // VOLUME_SEGMENT.size
        _require_at_most(count, MAX_SEGMENTS, "segments in a request")
        return Frame(Op.REPLY, payload=await self.multiread.read(frame.payload, frame.length))

    async def _read(self, lease: Lease, frame: Frame) -> Frame:
        _require_at_most(frame.length, MAX_FRAME_DATA, "bytes in a read")
        return Frame(Op.REPLY, payload=await lease.device.read(frame.offset, frame.length))

    async def _read_segments(self, lease: Lease, frame: Frame) -> Frame:
        segments = _segments(frame.payload)
        if segments.total != frame.length:
            raise InvalidError("the segments do not add up to the length of the read")
        return Frame(Op.REPLY, payload=await lease.device.read_segments(segments))

    async def _extents(self, lease: Lease, frame: Frame) -> Frame:
        (limit,) = _unpack(EXTENT_LIMIT, frame)
        extents = await lease.device.extents(frame.offset, frame.length, limit)
        return Frame(Op.REPLY, payload=messages.encode_extents(extents))

    async def _flush(self, lease: Lease, frame: Frame) -> Frame:
        try:
            await lease.device.flush()
        except AlteredError:
            raise
        except BasslineError as error:
            log.error("%s", error)
            return error_reply(error, Flag.LOST)
        return Frame(Op.REPLY, offset=max(lease.volume.modified_ns, 0), length=lease.volume.written)

    async def _change(self, lease: Lease, frame: Frame) -> Frame:
        try:
            await _CHANGES[frame.op](self, lease, frame)
        except StorageError as error:
            # Part of it may have landed, and will not be sent again. Make that part durable, so
            # that nobody reads bytes that a power loss could take back.
            log.error("%s", error)
            if (await self._flush(lease, frame)).status:
                return error_reply(error, Flag.LOST)
            failed = error.failed if frame.flags & Flag.ITEMISE else None
            return error_reply(error, failed=failed or b"")
        if frame.flags & Flag.FUA:
            return await self._flush(lease, frame)
        return Frame(Op.REPLY, offset=lease.volume.modified_ns) if lease.volume.prompt else DONE

    async def _write(self, lease: Lease, frame: Frame) -> None:
        _require_at_most(len(frame.payload), MAX_FRAME_DATA, "bytes in a write")
        await lease.device.write(frame.offset, frame.payload)

    async def _write_segments(self, lease: Lease, frame: Frame) -> None:
        payload = memoryview(frame.payload)
        if frame.length > len(payload):
            raise InvalidError("a write is shorter than the length that it gives")
        split = len(payload) - frame.length
        await lease.device.write_segments(_segments(payload[:split]), payload[split:])

    async def _write_sparse(self, lease: Lease, frame: Frame) -> None:
        payload = memoryview(frame.payload)
        if (segments := _segments(payload[: frame.offset])).total != frame.length:
            raise InvalidError("the segments do not add up to the length of the write")
        data = sparse.unpack(payload[frame.offset :], frame.length)
        await lease.device.write_segments(segments, data)

    async def _zero(self, lease: Lease, frame: Frame) -> None:
        allocate, fast = bool(frame.flags & Flag.ALLOCATE), bool(frame.flags & Flag.FAST)
        await lease.device.zero(frame.offset, frame.length, allocate=allocate, fast=fast)

    async def _trim(self, lease: Lease, frame: Frame) -> None:
        await lease.device.trim(frame.offset, frame.length)

    async def _copy(self, lease: Lease, frame: Frame) -> None:
        _require_at_most(frame.length, MAX_COPY, "bytes in a copy")
        handle, source_offset = _unpack(COPY_SOURCE, frame)
        with (source := self._lease(handle)):
            await lease.device.copy_from(source.device, source_offset, frame.offset, frame.length)

    async def _copy_ranges(self, lease: Lease, frame: Frame) -> None:
        _require_at_most(frame.length, MAX_COPY, "bytes in a copy")
        count, ragged = divmod(len(frame.payload), COPY_RANGE.size)
        _require_at_most(count, MAX_SEGMENTS, "segments in a request")
        ranges = [] if ragged else list(COPY_RANGE.iter_unpack(frame.payload))
        if ragged or sum(length for _, _, length in ranges) != frame.length:
            raise InvalidError("the ranges do not add up to the length of the copy")
        with (source := self._lease(frame.offset)):
            await lease.device.copy_ranges(source.device, ranges)

    async def _resize(self, lease: Lease, frame: Frame) -> None:
        await lease.device.resize(frame.length)


_QUERIES: dict[int, Callable[[Operations, Lease, Frame], Awaitable[Frame]]] = {
    Op.READ: Operations._read,
    Op.READ_SEGMENTS: Operations._read_segments,
    Op.EXTENTS: Operations._extents,
    Op.FLUSH: Operations._flush,
}
_CHANGES: dict[int, Callable[[Operations, Lease, Frame], Awaitable[None]]] = {
    Op.WRITE: Operations._write,
    Op.WRITE_SEGMENTS: Operations._write_segments,
    Op.WRITE_SPARSE: Operations._write_sparse,
    Op.ZERO: Operations._zero,
    Op.TRIM: Operations._trim,
    Op.COPY: Operations._copy,
    Op.COPY_RANGES: Operations._copy_ranges,
    Op.RESIZE: Operations._resize,
}


def _unpack(layout: struct.Struct, frame: Frame) -> tuple[int, ...]:
    if len(frame.payload) != layout.size:
        raise InvalidError(f"the payload of request {frame.op:#x} must have {layout.size} bytes")
    return layout.unpack(frame.payload)


def _segments(table: Buffer) -> Segments:
    _require_at_most(len(table) // ENTRY.size, MAX_SEGMENTS, "segments in a request")
    segments = Segments(bytes(table))
    _require_at_most(segments.total, MAX_FRAME_DATA, "bytes in a request")
    return segments


def _require_at_most(amount: int, limit: int, what: str) -> None:
    if amount > limit:
        raise InvalidError(f"there can be {limit} {what}, not {amount}")
