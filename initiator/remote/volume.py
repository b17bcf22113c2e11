"""A volume on a target, as a Device.

A change returns once the target has acknowledged it, and then stays in the journal until a flush
covers it. One that has not been acknowledged when the connection ends is simply sent again. Where
the target's answer itself means that a change is durable, nothing is kept.
"""

from contextlib import suppress
from itertools import starmap
from typing import Self, TypeGuard

from bassline.common.copies import Copies, batches
from bassline.common.device import Device, Extent, Figures
from bassline.common.eager import Rounds, Waiters, run_all
from bassline.common.errors import BasslineError, InvalidError, ProtocolError, StorageError
from bassline.common.limits import MAX_COPY, MAX_FRAME_DATA, MAX_SEGMENTS
from bassline.common.segments import Buffer, Segments
from bassline.common.wire import sparse
from bassline.common.wire.frames import Flag, Frame, Op
from bassline.common.wire.messages import COPY_RANGE, EXTENT_LIMIT, decode_extents
from bassline.initiator.remote.attachment import Attachment
from bassline.initiator.remote.journal import Journal, JournalSpace, Request
from bassline.initiator.remote.session import Session
from bassline.initiator.source import RemoteSource

# Of one request that is too large for a frame.
_FRAMES_AT_ONCE = 2


class RemoteVolume(Device):
    def __init__(
        self,
        session: Session,
        source: RemoteSource,
        space: JournalSpace,
        *,
        read_only: bool,
        timeout: float,
        skip_zeros: bool = True,
    ) -> None:
        super().__init__(str(source), 0, read_only=read_only)
        self.session, self._skip_zeros = session, skip_zeros
        self._journal = Journal(space, self._flush)
        self.attachment = Attachment(
            self.name, source.name, self._journal, writable=not read_only, timeout=timeout
        )
        self._flushes = Rounds(self._flush_journal)
        self._last_write: tuple[Request, int] | None = None
        self._changes_begun = 0
        self._ends: list[int] = []
        """Where each change in flight ends."""
        self._answered = Waiters()
        self._end_in_doubt = False

    async def open(self, *, force: bool = False) -> Self:
        self.size = await self.session.open(self.attachment, force=force)
        self.stamp = self.attachment.stamp
        return self

    @property
    def online(self) -> bool:
        connection = self.attachment.connection
        return connection is not None and connection.alive

    @property
    def outage(self) -> BasslineError | None:
        return self.attachment.outage

    async def wait_online(self) -> None:
        await self.attachment.wait()

    def figures(self) -> Figures:
        sent, received = self.session.wire_bytes
        connection = self.attachment.connection
        return {
            "state": self.attachment.state,
            **({"target": str(connection.address)} if connection else {}),
            "reconnects": self.session.reconnects,
            "failovers": self.session.failovers,
            "unflushed_bytes": self._journal.unflushed_bytes,
            "wire_sent_bytes": sent,
            "wire_received_bytes": received,
        }

    async def _read(self, offset: int, length: int) -> Buffer:
        if length > MAX_FRAME_DATA:
            return await self._read_in_frames(Segments.spanning(offset, length))
        return await self._fetch(Request(Op.READ, offset, length))

    async def _read_segments(self, segments: Segments) -> Buffer:
        if len(segments) == 1:
            return await self._read(segments.start, segments.total)
        if not segments.fit_frame:
            return await self._read_in_frames(segments)
        return await self._fetch(Request(Op.READ_SEGMENTS, 0, segments.total, table=segments.table))

    async def _read_in_frames(self, segments: Segments) -> Buffer:
        async def read_part(at: int, part: Segments) -> None:
            data[at : at + part.total] = await self._read_segments(part)

        data = memoryview(bytearray(segments.total))
        parts = segments.split(MAX_FRAME_DATA, MAX_SEGMENTS)
        await run_all((read_part(*part) for part in parts), _FRAMES_AT_ONCE)
        return data

    async def _fetch(self, request: Request) -> Buffer:
        data = (await self.attachment.call(request)).payload
        if len(data) != request.length:
            raise ProtocolError(f"{self.name} answered a read with the wrong number of bytes")
        return data

    async def _write(self, offset: int, data: Buffer) -> None:
        await self._write_segments(Segments.spanning(offset, len(data)), data)

    async def _write_segments(self, segments: Segments, data: Buffer) -> None:
        if segments.fit_frame:
            await self._change(self._writing(segments, data), segments.end)
        else:
            await self._write_in_frames(segments, data)

    async def _write_last(self, segments: Segments, data: Buffer) -> None:
        """With FUA the write stands in for the flush, which saves a round trip."""
        if self._flushes.running or self._ends or not segments.fit_frame:
            await self._write_segments(segments, data)
            return
        self._last_write = self._writing(segments, data)._replace(flags=Flag.FUA), segments.end
        try:
            await self._flushes.join()
        except StorageError:
            await self._settle()
            raise

    def _writing(self, segments: Segments, data: Buffer) -> Request:
        table = segments.table
        if self._skip_zeros and (packed := sparse.pack(data)) is not None:
            return Request(Op.WRITE_SPARSE, len(table), len(data), packed, table)
        if len(segments) == 1:
            return Request(Op.WRITE, segments.start, data=data)
        return Request(Op.WRITE_SEGMENTS, 0, len(data), data, table)

    async def _write_in_frames(self, segments: Segments, data: Buffer) -> None:
        view, parts = memoryview(data), segments.split(MAX_FRAME_DATA, MAX_SEGMENTS)
        # Each part is copied, or the last one in the journal would keep all of `data` alive.
        writes = (
            self._write_segments(part, bytes(view[at : at + part.total])) for at, part in parts
        )
        await run_all(writes, _FRAMES_AT_ONCE)

    async def _zero(self, offset: int, length: int, allocate: bool, fast: bool) -> None:
        flags = allocate * Flag.ALLOCATE | fast * Flag.FAST
        await self._change(Request(Op.ZERO, offset, length, flags=flags), offset + length)

    async def _trim(self, offset: int, length: int) -> None:
        await self._change(Request(Op.TRIM, offset, length), offset + length)

    async def can_offload(self, source: Device) -> bool:
        return self._is_neighbour(await source.origin())

    def _is_neighbour(self, device: Device) -> TypeGuard["RemoteVolume"]:
        return isinstance(device, RemoteVolume) and device.session is self.session

    async def _copy_ranges(self, source: Device, ranges: Copies) -> None:
        if not self._is_neighbour(source):
            await super()._copy_ranges(source, ranges)
            return
        # A source that can change may no longer hold these bytes by the time a journal is sent
        # again. Such a copy is made durable at once, with nothing older left to land on top.
        at_once = not source.read_only
        if at_once:
            await source._flush()
            await self._flush()
        for batch in batches(ranges, MAX_COPY):
            request = _copying(source.attachment, batch)._replace(flags=at_once * Flag.FUA)
            await (self._alter if at_once else self._change)(request, sum(batch[-1][1:]))

    async def _extents(self, offset: int, length: int, limit: int) -> list[Extent]:
        request = Request(Op.EXTENTS, offset, length, EXTENT_LIMIT.pack(limit))
        reply = await self.attachment.call(request)
        return decode_extents(reply.payload, offset, length)[:limit]

    async def _resize(self, size: int) -> None:
        if self._end_in_doubt:  # what lies past our end must not come back in place of zeros
            await self._alter(Request(Op.RESIZE, length=self.size), 0)
            self._end_in_doubt = False
        before, self.size = self.size, min(self.size, size)
        try:
            if size < before:  # nothing past the new end may be left to send again
                while any(end > size for end in self._ends):
                    await self._answered.wait()
                await self._flush()
                self._end_in_doubt = True
            await self._alter(Request(Op.RESIZE, length=size), 0)
        except BasslineError as error:
            # A shrink that was not refused outright may have happened.
            if not (self._end_in_doubt and isinstance(error, StorageError)):
                self.size, self._end_in_doubt = before, False
            raise
        self.size, self._end_in_doubt = size, False

    async def _change(self, request: Request, end: int) -> None:
        """A change that the next flush makes durable."""
        await self._journal.reserve(request.cost)
        try:
            await self._alter(request, end)
        except BaseException as error:
            self._journal.give_back(request.cost)
            if isinstance(error, StorageError):
                await self._settle()
            raise
        # Older entries, sent again, would land on top of a change that was not kept.
        if self.attachment.durable and not len(self._journal):
            self._journal.give_back(request.cost)
        else:
            self._journal.record(request)

    async def _settle(self) -> None:
        """Part of a failed change may have landed and be read. Older ones, sent again, undo it."""
        if self.online:
            with suppress(BasslineError):
                await self._flush()
        else:  # as it is when the target's own flush of that part has failed
            self.on_doubt()

    async def _alter(self, request: Request, end: int) -> Frame:
        if end > self.size:
            raise InvalidError(f"{self.name} has been cut to {self.size} bytes in the meantime")
        self._changes_begun += 1
        self._ends.append(end)
        self.attachment.modified_ns = None
        try:
            return await self.attachment.call(request)
        finally:
            self._ends.remove(end)
            if self._answered:
                self._answered.wake()

    async def _flush(self) -> None:
        await self._flushes.join()

    async def _flush_journal(self) -> None:
        last, self._last_write = self._last_write, None
        if not (covered := len(self._journal)) and last is None and not self.attachment.ended:
            return
        settled = self._changes_begun - len(self._ends) + (last is not None)
        try:
            reply = await (self._alter(*last) if last else self.attachment.call(Request(Op.FLUSH)))
        except StorageError:
            self.on_doubt()
            raise
        if settled == self._changes_begun:
            self.attachment.modified_ns = reply.offset
        self._journal.forget(covered)

    async def _release(self) -> None:
        for journal in list(self._journal.space.holders):
            if self.attachment in journal.sources:
                with suppress(BasslineError):  # its own next flush will say so
                    await journal.flush()
        await self.session.release(self.attachment)


def _copying(source: Attachment, ranges: Copies) -> Request:
    if len(ranges) == 1:
        source_offset, offset, length = ranges[0]
        return Request(Op.COPY, offset, length, source=(source, source_offset))
    table, total = b"".join(starmap(COPY_RANGE.pack, ranges)), sum(copy[2] for copy in ranges)
    return Request(Op.COPY_RANGES, 0, total, table=table, source=(source, 0))
