"""Devices in memory, for tests that need to see or steer what is under a layer."""

import asyncio
import itertools

from bassline.common.batch import write_singly
from bassline.common.device import Device, Extent


class MemoryDevice(Device):
    """It records every request in `log`, and passes `self.gate` before and after its effect."""

    def __init__(self, content, *, read_only=False, name="memory"):
        self.content = bytearray(content)
        super().__init__(name, len(self.content), read_only=read_only)
        self.log = []

    async def gate(self, op, done):
        """Replace this to delay or fail requests. `done` says whether the effect has happened."""

    def requests(self, op):
        """The segments of each request of one kind so far."""
        return [segments for kind, segments in self.log if kind == op]

    async def _perform(self, op, segments, effect):
        self.log.append((op, list(segments)))
        await self.gate(op, False)
        result = effect()
        await self.gate(op, True)
        return result

    def _put(self, parts):
        for offset, data in parts:
            self.content[offset : offset + len(data)] = data

    async def read_batch(self, table, tags, answer):
        answer(tags, await self._read(self._check_batch(table)))

    async def _read(self, segments):
        parts = (self.content[offset : offset + length] for offset, length in segments)
        return await self._perform("read", segments, lambda: b"".join(parts))

    async def write_batch(self, table, data, tags, answer, last=False):
        if (segments := self._check_batch(table, changing=True)).ascending:
            await self._perform("write", segments, lambda: self._put(segments.with_data(data)))
            answer(tags, b"")
        else:
            await write_singly(self.write, table, data, tags, answer)

    async def _zero(self, offset, length, allocate, fast):
        await self._perform(
            "zero", [(offset, length)], lambda: self._put([(offset, bytes(length))])
        )

    async def _trim(self, offset, length):
        await self._zero(offset, length, False, False)

    async def _flush(self):
        await self._perform("flush", [], lambda: None)

    async def _extents(self, offset, length, limit):
        """Every sector of zeros is a hole."""

        def survey():
            edges = [offset, *range(offset - offset % 512 + 512, offset + length, 512)]
            sectors = itertools.pairwise([*edges, offset + length])
            extents = []
            for hole, run in itertools.groupby(sectors, lambda s: not any(self.content[slice(*s)])):
                run = list(run)
                extents.append(Extent(run[0][0], run[-1][1] - run[0][0], hole))
            return extents[:limit]

        return await self._perform("extents", [(offset, length)], survey)

    async def _resize(self, size):
        def effect():
            self.content = self.content[:size].ljust(size, b"\0")
            self.size = size

        await self._perform("resize", [], effect)

    async def _release(self):
        pass


def jitter(device, rng, most=6):
    """Makes every request of a MemoryDevice take a seeded number of turns of the loop."""

    async def gate(op, done):
        for _ in range(rng.randrange(most)):
            await asyncio.sleep(0)

    device.gate = gate


class Hold:
    """Stops a MemoryDevice's requests of one kind, before or after their effect, until released."""

    def __init__(self, device, op, *, done=False):
        self.reached, self._released = asyncio.Event(), asyncio.Event()
        others = device.gate

        async def gate(kind, after):
            await others(kind, after)
            if (kind, after) == (op, done):
                self.reached.set()
                await self._released.wait()

        device.gate = gate

    def release(self):
        self._released.set()


async def settle():
    """Lets everything run that can without I/O or a timer."""
    for _ in range(100):
        await asyncio.sleep(0)
