"""What each request of a logged-in initiator does."""

import logging
import struct
from bisect import bisect_right
from collections.abc import Awaitable, Callable
from heapq import heappop, heappush

from bassline.common.eager import launch
from bassline.common.errors import (
    BasslineError,
    BusyError,
    InvalidError,
    LinkError,
    ProtocolError,
    StorageError,
    UnsupportedError,
)
from bassline.common.limits import (
    MAX_COPY,
    MAX_FRAME_DATA,
    MAX_OPEN_VOLUMES,
    MAX_SEGMENTS,
    MAX_VOLUME_SIZE,
)
from bassline.common.names import check_volume_name
from bassline.common.segments import ENTRY, Buffer, Segments
from bassline.common.wire import messages, sparse
from bassline.common.wire.frames import Flag, Frame, Op, error_reply
from bassline.common.wire.messages import (
    COPY_RANGE,
    COPY_SOURCE,
    EXTENT_LIMIT,
    VOLUME_SEGMENT,
    Message,
)
from bassline.target.access import Grant
from bassline.target.across import AcrossReader
from bassline.target.leases import Application, Holder, Lease, Leases, Resumption
from bassline.target.store import VolumeInfo

log = logging.getLogger(__name__)

# A name is at most 6 KiB in JSON and its holders 13 KiB, so a page always fits in a frame.
_LIST_PAGE = 100
_HOLDERS_SHOWN = 8
_DONE = Frame(Op.REPLY)


class Requests:
    """One connection's open volumes, and the work that it asks for."""

    def __init__(self, leases: Leases, holder: Holder, grant: Grant) -> None:
        self._leases, self._holder, self._grant = leases, holder, grant
        self._open: dict[int, Lease] = {}
        self._free: list[int] = []
        """A heap of the handles that have been closed."""
        self._across = AcrossReader(self._lease)
        self._opening = 0
        self._listing: list[VolumeInfo] = []

    async def answer(self, frame: Frame) -> Frame:
        """Carries a request out. It raises only what must end the connection."""
        try:
            if (handler := _ON_POOL.get(frame.op)) is not None:
                return await handler(self, frame)
            if frame.op not in _QUERIES and frame.op not in _CHANGES:
                raise UnsupportedError(f"the target does not know request {frame.op:#x}")
            with (lease := self._lease(frame.handle)):
                if (query := _QUERIES.get(frame.op)) is not None:
                    return await query(self, lease, frame)
                return await self._change(lease, frame)
        except LinkError:
            raise
        except BasslineError as error:
            return error_reply(error)

    def release_all(self) -> None:
        while self._open:
            launch(self._leases.release(self._open.popitem()[1]))

    def _lease(self, handle: int) -> Lease:
        if (lease := self._open.get(handle)) is None:
            raise InvalidError(f"handle {handle} is not open")
        return lease

    # The pool.

    def _volume_name(self, message: Message, *, writing: bool, key: str = "name") -> str:
        self._grant.require(name := check_volume_name(message.need(key, str)), writing=writing)
        return name

    def _describe(self, volume: VolumeInfo) -> dict[str, object]:
        leases = self._leases.holders(volume)[:_HOLDERS_SHOWN]
        return {
            "name": volume.name,
            "size": volume.size,
            "allocated": volume.allocated,
            "writer": next((lease.holder.title for lease in leases if lease.writable), None),
            "readers": [lease.holder.title for lease in leases if not lease.writable],
        }

    async def _list(self, frame: Frame) -> Frame:
        after = Message.decode(frame.payload).get("after", str) or ""
        listing = self._listing  # kept between pages, so that the pool is walked once
        if not (after and listing):
            volumes = await self._leases.store.volumes()
            listing = [v for v in volumes if self._grant.allows(v.name, writing=False)]
        start = bisect_right(listing, after, key=lambda volume: volume.name)
        more = start + _LIST_PAGE < len(listing)
        self._listing = listing if more else []
        page = listing[start : start + _LIST_PAGE]
        return _json(volumes=[self._describe(volume) for volume in page], more=more)

    async def _info(self, frame: Frame) -> Frame:
        name = self._volume_name(Message.decode(frame.payload), writing=False)
        return _json(**self._describe(await self._leases.store.info(name)))

    async def _create(self, frame: Frame) -> Frame:
        name = self._volume_name(message := Message.decode(frame.payload), writing=True)
        if not 0 <= (size := message.need("size", int)) <= MAX_VOLUME_SIZE:
            raise InvalidError(f"a volume cannot have {size} bytes")
        await self._leases.store.create(name, size)
        log.info("%s created %s", self._holder.title, name)
        return _DONE

    async def _remove(self, frame: Frame) -> Frame:
        name = self._volume_name(Message.decode(frame.payload), writing=True)
        await self._leases.remove(self._holder, name)
        log.info("%s removed %s", self._holder.title, name)
        return _DONE

    async def _swap(self, frame: Frame) -> Frame:
        message = Message.decode(frame.payload)
        a, b = (self._volume_name(message, writing=True, key=key) for key in ("name", "other"))
        await self._leases.swap(self._holder, a, b)
        log.info("%s swapped %s and %s", self._holder.title, a, b)
        return _DONE

    async def _open_volume(self, frame: Frame) -> Frame:
        application = self._read_application(Message.decode(frame.payload))
        if len(self._open) + self._opening >= MAX_OPEN_VOLUMES:
            raise BusyError(f"a connection can have {MAX_OPEN_VOLUMES} volumes open; close some")
        self._opening += 1
        try:
            lease = await self._leases.grant(self._holder, application)
        finally:
            self._opening -= 1
        handle = heappop(self._free) if self._free else len(self._open) + 1
        self._open[handle] = lease
        self._across.add(handle, lease)
        if self._holder.failure is not None:
            self.release_all()
        elif lease.writable:
            log.info("%s opened %s for writing", self._holder.title, application.name)
        return _json(
            handle=handle,
            size=lease.device.size,
            epoch=lease.epoch.token.hex(),
            modified_ns=lease.volume.modified_ns,
            stamp=lease.device.stamp,
        )

    def _read_application(self, message: Message) -> Application:
        writable, force = message.need("write", bool), bool(message.get("force", bool))
        name = self._volume_name(message, writing=writable)
        resume = None
        if (known := message.get("resume", dict)) is not None:
            known_fields = Message(known)
            resume = Resumption(_token(known_fields, "epoch"), known_fields.get("modified_ns", int))
        if force and (resume is not None or not writable):
            raise InvalidError("only a new writer can take a volume over")
        return Application(name, writable, _token(message, "lease"), force, resume)

    async def _close(self, frame: Frame) -> Frame:
        lease = self._lease(frame.handle)
        del self._open[frame.handle]
        heappush(self._free, frame.handle)
        error = await self._leases.release(lease)
        return _DONE if error is None else error_reply(error, Flag.LOST)

    async def _read_across(self, frame: Frame) -> Frame:
        _require_at_most(frame.length, MAX_FRAME_DATA, "bytes in a read")
        count = len(frame.payload) // VOLUME_SEGMENT.size
        _require_at_most(count, MAX_SEGMENTS, "segments in a request")
        return Frame(Op.REPLY, payload=await self._across.read(frame.payload, frame.length))

    # An open volume.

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
        except BasslineError as error:
            log.error("%s", error)
            return error_reply(error, Flag.LOST)
        return Frame(Op.REPLY, offset=max(lease.volume.modified_ns, 0))

    async def _change(self, lease: Lease, frame: Frame) -> Frame:
        try:
            await _CHANGES[frame.op](self, lease, frame)
        except StorageError as error:
            # Part of it may have landed, and will not be sent again. Make that part durable, so
            # that nobody reads bytes that a power loss could take back.
            log.error("%s", error)
            return error_reply(error, (await self._flush(lease, frame)).flags)
        return await self._flush(lease, frame) if frame.flags & Flag.FUA else _DONE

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


_ON_POOL: dict[int, Callable[[Requests, Frame], Awaitable[Frame]]] = {
    Op.LIST: Requests._list,
    Op.INFO: Requests._info,
    Op.CREATE: Requests._create,
    Op.REMOVE: Requests._remove,
    Op.OPEN: Requests._open_volume,
    Op.CLOSE: Requests._close,
    Op.SWAP: Requests._swap,
    Op.READ_ACROSS: Requests._read_across,
}
_QUERIES: dict[int, Callable[[Requests, Lease, Frame], Awaitable[Frame]]] = {
    Op.READ: Requests._read,
    Op.READ_SEGMENTS: Requests._read_segments,
    Op.EXTENTS: Requests._extents,
    Op.FLUSH: Requests._flush,
}
_CHANGES: dict[int, Callable[[Requests, Lease, Frame], Awaitable[None]]] = {
    Op.WRITE: Requests._write,
    Op.WRITE_SEGMENTS: Requests._write_segments,
    Op.WRITE_SPARSE: Requests._write_sparse,
    Op.ZERO: Requests._zero,
    Op.TRIM: Requests._trim,
    Op.COPY: Requests._copy,
    Op.COPY_RANGES: Requests._copy_ranges,
    Op.RESIZE: Requests._resize,
}


def _json(**fields: object) -> Frame:
    return Frame(Op.REPLY, payload=messages.encode(**fields))


def _unpack(layout: struct.Struct, frame: Frame) -> tuple[int, ...]:
    if len(frame.payload) != layout.size:
        raise InvalidError(f"the payload of request {frame.op:#x} must have {layout.size} bytes")
    return layout.unpack(frame.payload)


def _token(message: Message, key: str) -> bytes:
    try:
        token = bytes.fromhex(message.need(key, str))
    except ValueError:
        token = b""
    if len(token) != 16 or (key == "lease" and not any(token)):
        raise ProtocolError(f"{key!r} is not a token")
    return token


def _segments(table: Buffer) -> Segments:
    _require_at_most(len(table) // ENTRY.size, MAX_SEGMENTS, "segments in a request")
    segments = Segments(bytes(table))
    _require_at_most(segments.total, MAX_FRAME_DATA, "bytes in a request")
    return segments


def _require_at_most(amount: int, limit: int, what: str) -> None:
    if amount > limit:
        raise InvalidError(f"there can be {limit} {what}, not {amount}")
