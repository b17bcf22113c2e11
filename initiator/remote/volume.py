"""A volume on a target, as a Device.

A change returns once the target has acknowledged it, and then stays in the journal until a flush
covers it. One that has not been acknowledged when the connection ends is simply sent again. Where
the target's answer itself means that a change is durable, nothing is kept.
"""

from contextlib import suppress
from typing import NamedTuple, Self, TypeGuard

from bassline.common.copies import Copies, batches
from bassline.common.device import Device, Extent, Figures
from bassline.common.eager import Rounds, Waiters, run_all
from bassline.common.errors import BasslineError, InvalidError, ProtocolError, StorageError
from bassline.common.limits import MAX_COPY, MAX_FRAME_DATA, MAX_SEGMENTS
from bassline.common.segments import Buffer, Segments
from bassline.common.wire.frames import Flag, Frame, Op
from bassline.common.wire.messages import EXTENT_LIMIT, decode_extents
from bassline.initiator.remote.attachment import Attachment
from bassline.initiator.remote.journal import Journal, JournalSpace
from bassline.initiator.remote.request import Request, copying, writing
from bassline.initiator.remote.resend import overlapping, patch
from bassline.initiator.remote.session import Session
from bassline.initiator.source import RemoteSource
from bassline.initiator.spans import RangeSet

# Of one request that is too large for a frame.
_FRAMES_AT_ONCE = 2


class _Progress(NamedTuple):
    """How many of each there had been when a flush began."""

    recorded: int
    changes: int
    unconfirmed: int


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
        self._journal = Journal(space, self._flush, self._sync)
        self.attachment = Attachment(
            self.name, source.name, self._journal, writable=not read_only, timeout=timeout
        )
        self.attachment.on_detach = lambda: self.on_doubt()
        self._history = self.attachment.history
        self._flushes = Rounds(self._flush_journal)
        self._answered = Waiters()
        self._repaying = False
        """Changes wait meanwhile, so that no owed bytes can land on theirs."""
        self._unconfirmed = self._confirmed = 0
        """Reasons to flush that the journal lacks, such as a failed change that landed in part."""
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
    def may_drop_changes(self) -> bool:
        journal = self._journal
        return bool(len(journal) or journal.owed) or self._unconfirmed != self._confirmed

    @property
    def outage(self) -> BasslineError | None:
        return self.attachment.outage

    def note_skipped_write(self) -> None:
        self._unconfirmed += 1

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
        journal, setbacks = self._journal, -1
        while setbacks != journal.setbacks:  # or it may have come from before a resend
            owed, setbacks = journal.owed, journal.setbacks
            data = (await self.attachment.call(request)).payload
        if len(data) != request.length:
            raise ProtocolError(f"{self.name} answered a read with the wrong number of bytes")
        if not owed:
            return data
        table = request.table or Segments.spanning(request.offset, request.length).table
        return await patch(owed, Segments(table), data)

    async def _write(self, offset: int, data: Buffer) -> None:
        await self._write_segments(Segments.spanning(offset, len(data)), data)

    async def _write_segments(self, segments: Segments, data: Buffer) -> None:
        if segments.fit_frame:
            await self._change(writing(segments, data, skip_zeros=self._skip_zeros), segments.end)
        else:
            await self._write_in_frames(segments, data)

    async def _write_last(self, segments: Segments, data: Buffer) -> None:
        """With FUA the write stands in for the flush, which saves a round trip."""
        if self._flushes.running or self._journal.unanswered or not segments.fit_frame:
            await self._write_segments(segments, data)
            return
        request = writing(segments, data, skip_zeros=self._skip_zeros, flags=Flag.FUA)
        await self._alter(request, segments.end)

    async def _write_in_frames(self, segments: Segments, data: Buffer) -> None:
        view, parts = memoryview(data), segments.split(MAX_FRAME_DATA, MAX_SEGMENTS)
        # Each part is copied, or the last one in the journal would keep all of `data` alive.
        writes = (
            self._write_segments(part, bytes(view[at : at + part.total])) for at, part in parts
        )
        try:
            await run_all(writes, _FRAMES_AT_ONCE)
        except StorageError as error:  # what it says has failed is of one frame only
            raise type(error)(str(error)) from error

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
            request = copying(source.attachment, batch)._replace(flags=at_once * Flag.FUA)
            await (self._alter if at_once else self._change)(request, sum(batch[-1][1:]))

    async def _extents(self, offset: int, length: int, limit: int) -> list[Extent]:
        request = Request(Op.EXTENTS, offset, length, EXTENT_LIMIT.pack(limit))
        owed, setbacks = self._journal.owed, self._journal.setbacks
        reply = await self.attachment.call(request)
        if setbacks != self._journal.setbacks:
            return await self._extents(offset, length, limit)
        if any(overlapping(owed, offset, offset + length)):
            return [Extent(offset, length, hole=False)]
        return decode_extents(reply.payload, offset, length)[:limit]

    async def _resize(self, size: int) -> None:
        if self._end_in_doubt:  # what lies past our end must not come back in place of zeros
            await self._alter(Request(Op.RESIZE, length=self.size), 0)
            self._end_in_doubt = False
        before, self.size = self.size, min(self.size, size)
        try:
            if size < before:  # nothing past the new end may be left to send again
                while any(overlapping(self._journal.unanswered.values(), size, before)):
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
        except BaseException:
            self._journal.give_back(request.cost)
            raise
        # Older entries, sent again, would land on top of a change that was not kept.
        if self.attachment.durable and not len(self._journal):
            self._journal.give_back(request.cost)
        else:
            self._journal.record(request)

    async def _alter(self, request: Request, end: int) -> None:
        """It begins only between resends, so each knows of all the changes that it could undo."""
        while self._repaying or self.attachment.connection is None:
            await (self._answered.wait() if self._repaying else self.attachment.wait())
        if end > self.size:
            raise InvalidError(f"{self.name} has been cut to {self.size} bytes in the meantime")
        journal, before = self._journal, self._progress()
        journal.unanswered[id(request)] = request
        try:
            reply = await self.attachment.call(request)
        except StorageError as error:
            self._unconfirmed += 1
            if error.failed is not None:
                # The target has flushed, and nothing older may be sent over what did land.
                journal.forget(before.recorded)
                landed = request.select(RangeSet(Segments(error.failed)), inside=False)
                journal.supersede(part[1:] for part in landed)
            raise
        finally:
            del journal.unanswered[id(request)]
            if self._answered:
                self._answered.wake()
        if journal.owed:
            journal.supersede(request.ranges())
        if request.flags & Flag.FUA:
            self._note_flush(reply, before, own=1)

    async def _flush(self) -> None:
        await self._flushes.join()

    async def _flush_journal(self) -> None:
        """What cannot be stored fails it, but only after all else has been made durable."""
        journal, setbacks = self._journal, -1
        while setbacks != journal.setbacks:  # or a resend has left more owed meanwhile
            setbacks = journal.setbacks
            if journal.owed and (failure := await self._repay()) is not None:
                if self.online:
                    await self._sync()
                raise failure
            await self._sync()

    async def _repay(self) -> StorageError | None:
        self._repaying = True
        try:
            while self._journal.unanswered:
                await self._answered.wait()
            if any(request.op == Op.TRIM for request in self._journal.owed):
                self.on_doubt()  # it has been read as zeros, which the disk need not make it
            return await self.attachment.repay()
        finally:
            self._repaying = False
            self._answered.wake()

    async def _sync(self) -> None:
        """Makes durable what the target has, unless we know that it is."""
        if len(self._journal) or self._unconfirmed != self._confirmed or self.attachment.ended:
            before = self._progress()
            self._note_flush(await self.attachment.call(Request(Op.FLUSH)), before)

    def _progress(self) -> _Progress:
        history = self._history
        return _Progress(self._journal.recorded, history.begun - history.running, self._unconfirmed)

    def _note_flush(self, reply: Frame, covered: _Progress, own: int = 0) -> None:
        """`own` is 1 if a change has carried the flush."""
        self._confirmed = max(self._confirmed, covered.unconfirmed)
        self._history.note_flush(reply, covered.changes + own)
        self._journal.forget(covered.recorded)

    async def _release(self) -> None:
        for journal in list(self._journal.space.holders):
            if self.attachment in journal.sources:
                with suppress(BasslineError):  # its own next flush will say so
                    await journal.flush()
        await self.session.release(self.attachment)
