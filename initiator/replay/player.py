"""Sends a trace's requests to a Device, and times them.

- Requests start in the trace's order, up to `depth` at a time.
- One waits for those in flight that it overlaps, unless both read, and a flush waits for every
  change. So each read has one right answer, at any depth.
- Only the Device's call is timed: not the wait for a turn, the making of data, or the model.
"""

import asyncio
from time import perf_counter_ns

from bassline.common.device import Device
from bassline.common.eager import Waiters, launch
from bassline.initiator.disks.latency import Histogram
from bassline.initiator.replay.content import PIECE, Model, Noise
from bassline.initiator.replay.records import FLUSH, READ, SECOND, TRIM, WRITE
from bassline.initiator.replay.text import Progress
from bassline.initiator.replay.trace import Request, Trace

# Cached requests never wait, so write-back and replies get a turn only when they are given one.
_TURN_NS = 250_000
# The loop's timers count in milliseconds.
_TIMER_NS = 1_000_000


class Player:
    def __init__(self, device: Device, noise: Noise, model: Model | None = None) -> None:
        self.latencies = [Histogram() for _ in (READ, WRITE, FLUSH, TRIM)]
        self._device, self._noise, self._model = device, noise, model
        self._flying: dict[int, Request] = {}
        self._landed = Waiters()
        self._error: Exception | None = None

    async def play(self, trace: Trace, depth: int, timing: bool, progress: Progress) -> None:
        total, flying = sum(trace.counts), self._flying
        began = turn = perf_counter_ns()
        for number, request in enumerate(trace):
            while timing and (early := began + request[0] - perf_counter_ns()) > 0:
                progress(number, total)
                await asyncio.sleep(min(early / SECOND, 1) if early > _TIMER_NS else 0)
            if perf_counter_ns() - turn > _TURN_NS:
                progress(number, total)
                await asyncio.sleep(0)
                turn = perf_counter_ns()
            while flying and (len(flying) >= depth or self._must_wait(request)):
                await self._landed.wait()
            if self._error:
                break
            flying[number] = request
            launch(self._perform(number, request))
        while flying:
            await self._landed.wait()
        if self._error:
            raise self._error

    def _must_wait(self, request: Request) -> bool:
        _, kind, start, length = request
        if kind == FLUSH:
            return any(other[1] in (WRITE, TRIM) for other in self._flying.values())
        end = start + length
        for _, other, offset, size in self._flying.values():
            if offset < end and start < offset + size and (kind != READ or other != READ):
                return True
        return False

    async def _perform(self, number: int, request: Request) -> None:
        _, kind, offset, length = request
        try:
            if kind in (READ, WRITE):
                transfer, spent = self._read if kind == READ else self._write, 0
                for at in range(offset, offset + length, PIECE):
                    spent += await transfer(at, min(PIECE, offset + length - at))
            else:
                began = perf_counter_ns()
                await (self._device.flush() if kind == FLUSH else self._device.trim(offset, length))
                spent = perf_counter_ns() - began
                if self._model:
                    self._model.forget(offset, length)
            self.latencies[kind].record(spent)
        except Exception as error:
            self._error = self._error or error
        del self._flying[number]
        self._landed.wake()

    async def _read(self, offset: int, length: int) -> int:
        began = perf_counter_ns()
        data = await self._device.read(offset, length)
        spent = perf_counter_ns() - began
        if self._model:
            self._model.check(offset, data, "in a read of the trace")
        return spent

    async def _write(self, offset: int, length: int) -> int:
        data = self._noise.take(length)
        if self._model:
            self._model.write(offset, data)
        began = perf_counter_ns()
        await self._device.write(offset, data)
        return perf_counter_ns() - began
