"""What each NBD command does to a Device, and the reply that it gets."""

from dataclasses import dataclass, field
from time import perf_counter_ns

from bassline.common.device import Device
from bassline.common.errors import (
    BasslineError,
    InvalidError,
    NoSpaceError,
    StorageError,
    UnsupportedError,
)
from bassline.common.limits import MAX_EXTENTS, NBD_MAX_PAYLOAD
from bassline.common.segments import Buffer
from bassline.initiator.disks.latency import Histogram
from bassline.initiator.host.nbd import protocol as nbd

# Beside FUA, which every command accepts.
_FLAGS_ALLOWED = {
    nbd.CMD_READ: nbd.CMD_FLAG_DF,
    nbd.CMD_WRITE_ZEROES: nbd.CMD_FLAG_NO_HOLE | nbd.CMD_FLAG_FAST_ZERO,
    nbd.CMD_BLOCK_STATUS: nbd.CMD_FLAG_REQ_ONE,
}


@dataclass(slots=True)
class Activity:
    """What an export's clients have asked of it."""

    reads: Histogram = field(default_factory=Histogram)
    writes: Histogram = field(default_factory=Histogram)
    flushes: Histogram = field(default_factory=Histogram)
    others: Histogram = field(default_factory=Histogram)
    read_bytes: int = 0
    written_bytes: int = 0
    errors: int = 0


class Commands:
    """One connection's commands. All connections share the Device, so a flush covers them all."""

    def __init__(
        self, device: Device, activity: Activity, *, structured: bool, allocation: bool
    ) -> None:
        self.changed = False
        self._device, self._activity = device, activity
        self._structured, self._allocation = structured, allocation

    async def answer(
        self, request: nbd.Request, payload: Buffer, since: int, spans: nbd.Spans | None = None
    ) -> tuple[Buffer, ...]:
        """The parts of the reply. `since` is when the request arrived, in perf_counter_ns().

        With `spans`, a change is made to those parts of its range only.
        """
        _, flags, command, cookie, offset, length = request
        device, activity = self._device, self._activity
        try:
            if flags or length > NBD_MAX_PAYLOAD or offset + length > device.size:
                self._check(request)
            if command == nbd.CMD_READ:
                data = await device.read(offset, length)
                activity.read_bytes += length
                activity.reads.record(perf_counter_ns() - since)
                if self._structured:
                    return nbd.data_chunk_header(cookie, offset, length), data
                return nbd.simple_reply(cookie), data
            if command == nbd.CMD_WRITE:
                self.changed = True
                if spans is None:
                    await device.write(offset, payload)
                else:
                    for start, end in spans:
                        await device.write(
                            start, memoryview(payload)[start - offset : end - offset]
                        )
                if flags:
                    await device.flush()
                activity.written_bytes += length
                activity.writes.record(perf_counter_ns() - since)
                return (nbd.simple_reply(cookie),)
            reply = await self._answer_rarer(request, spans)
            latencies = activity.flushes if command == nbd.CMD_FLUSH else activity.others
            latencies.record(perf_counter_ns() - since)
            return (reply,)
        except BasslineError as error:
            activity.errors += 1
            if isinstance(error, UnsupportedError) and not flags & nbd.CMD_FLAG_FAST_ZERO:
                error = StorageError(str(error))  # NBD keeps ENOTSUP for a fast zero
            return (nbd.error_reply(cookie, error, structured=self._structured),)

    def _check(self, request: nbd.Request) -> None:
        """What NBD refuses and a Device would not, or would with another error."""
        _, flags, command, _, offset, length = request
        if flags & ~(_FLAGS_ALLOWED.get(command, 0) | nbd.CMD_FLAG_FUA):
            raise InvalidError(f"command {command} does not take the flags {flags:#x}")
        if flags & nbd.CMD_FLAG_DF and not self._structured:
            raise InvalidError("DF needs structured replies")
        if command in (nbd.CMD_READ, nbd.CMD_WRITE) and length > NBD_MAX_PAYLOAD:
            raise InvalidError(f"a payload can have {NBD_MAX_PAYLOAD} bytes, not {length}")
        writing = command in (nbd.CMD_WRITE, nbd.CMD_WRITE_ZEROES) and not self._device.read_only
        if writing and offset + length > self._device.size:
            raise NoSpaceError(f"a write ends past the export's {self._device.size} bytes")

    async def _answer_rarer(self, request: nbd.Request, spans: nbd.Spans | None) -> bytes:
        _, flags, command, cookie, offset, length = request
        device = self._device
        self.changed |= command in nbd.CHANGES
        if spans is None:
            spans = [(offset, offset + length)]
        match command:
            case nbd.CMD_FLUSH:
                await device.flush()
            case nbd.CMD_TRIM:
                for start, end in reversed(spans):  # one past the end is refused before any change
                    await device.trim(start, end - start)
            case nbd.CMD_WRITE_ZEROES:
                allocate, fast = flags & nbd.CMD_FLAG_NO_HOLE, flags & nbd.CMD_FLAG_FAST_ZERO
                for start, end in spans:
                    await device.zero(start, end - start, allocate=bool(allocate), fast=bool(fast))
            case nbd.CMD_CACHE:
                await device.prefetch(offset, length)
            case nbd.CMD_BLOCK_STATUS:
                if not self._allocation or not length:
                    raise InvalidError("block status needs base:allocation, and a length")
                limit = 1 if flags & nbd.CMD_FLAG_REQ_ONE else MAX_EXTENTS
                return nbd.block_status_chunk(cookie, await device.extents(offset, length, limit))
            case _:
                raise InvalidError(f"command {command} is not supported")
        if flags & nbd.CMD_FLAG_FUA and command in nbd.CHANGES:
            await device.flush()
        return nbd.simple_reply(cookie)
