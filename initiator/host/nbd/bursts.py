"""Serving a connection's small reads and writes many at a time, without a coroutine each."""

from collections.abc import Sequence
from time import perf_counter_ns
from typing import Protocol

from bassline.common.eager import launch
from bassline.common.errors import LinkError
from bassline.common.segments import Buffer
from bassline.initiator.cache.bursts import Found, TakesBursts
from bassline.initiator.host.nbd import protocol as nbd
from bassline.initiator.host.nbd.commands import Activity


class Host(Protocol):
    """The connection."""

    def send(self, *parts: Buffer) -> None: ...

    def abort(self, failure: LinkError) -> None: ...

    def serve_alone(self, request: nbd.Request, payload: Buffer, arrival: int) -> None: ...

    def count_reads(self, count: int, total: int) -> None:
        """Adds so many reads, of so many bytes in all, to those in flight; or takes them off."""


class Bursts:
    def __init__(
        self, host: Host, device: TakesBursts, activity: Activity, *, structured: bool
    ) -> None:
        self._host, self._device, self._activity = host, device, activity
        self._structured = structured

    def serve(self, burst: nbd.Burst, arrival: int) -> None:
        """`arrival` is in perf_counter_ns()."""
        if burst.writes:
            self._write(burst, arrival)
        if burst.reads:
            launch(self._read(burst, arrival))

    def _write(self, burst: nbd.Burst, arrival: int) -> None:
        if count := self._device.write_burst(burst.payloads):
            made = burst.writes[:count]
            self._activity.written_bytes += sum([request[5] for request in made])
            self._activity.writes.record(perf_counter_ns() - arrival, count)
            self._host.send(b"".join([nbd.simple_reply(request[3]) for request in made]))
        for index in range(count, len(burst.writes)):
            self._host.serve_alone(burst.writes[index], bytes(burst.payloads[index][1]), arrival)

    async def _read(self, burst: nbd.Burst, arrival: int) -> None:
        owed = len(burst.reads)

        def answer(reads: Sequence[nbd.Request], found: Found) -> None:
            nonlocal owed
            total = self._reply(reads, found, arrival)
            owed -= len(reads)
            self._host.count_reads(-len(reads), -total)

        self._host.count_reads(owed, sum([length for _, length in burst.ranges]))
        try:
            await self._device.read_burst(burst.ranges, burst.reads, answer)
        finally:
            if owed:
                self._host.abort(LinkError("the export has a bug"))  # rather than never answer
                self._host.count_reads(-owed, 0)

    def _reply(self, reads: Sequence[nbd.Request], found: Found, arrival: int) -> int:
        """Gives the length of all the reads, answered or passed on."""
        parts: list[Buffer] = []
        answered = passed_on = 0
        for request, data in zip(reads, found, strict=True):
            _, _, _, cookie, offset, length = request
            if data is None:
                self._host.serve_alone(request, b"", arrival)
                passed_on += length
                continue
            if self._structured:
                parts += nbd.data_chunk_header(cookie, offset, length), data
            else:
                parts += nbd.simple_reply(cookie), data
            answered += length
        if parts:
            self._activity.read_bytes += answered
            self._activity.reads.record(perf_counter_ns() - arrival, len(parts) // 2)
            self._host.send(b"".join(parts))
        return answered + passed_on
