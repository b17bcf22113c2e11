"""Seeded concurrent requests against a Device, checked byte by byte against a model.

Requests overlap freely. Where a change is in flight, or two were in flight together, a byte may
rightly have more than one value, so the model keeps every value that is still possible.
"""

import asyncio
import random

from bassline.common.eager import run_all
from tests.support import batches


class Model:
    def __init__(self, content):
        self.content = bytearray(content)
        # Changes that may be what a byte holds instead of `content`: (offset, data, live), where
        # `live` marks the bytes for which that is still so.
        self._rivals = []
        self._running = []
        self._watchers = []

    async def change(self, offset, data, request):
        change = offset, data, bytearray(b"\1" * len(data))
        superseded = list(self._rivals)  # they ended before this one began
        self._running.append(change)
        for seen in self._watchers:
            seen.append((offset, data, bytes(change[2])))
        await request
        self._running = [other for other in self._running if other is not change]
        for start, _, live in superseded:
            low, high = max(start, offset), min(start + len(live), offset + len(data))
            if low < high:
                live[low - start : high - start] = bytes(high - low)
        self.content[offset : offset + len(data)] = data
        self._rivals = [rival for rival in self._rivals if 1 in rival[2]]
        # Having ended, it can only be in doubt where it overlaps a change that is still running.
        if any(s < offset + len(data) and offset < s + len(d) for s, d, _ in self._running):
            self._rivals.append(change)

    async def check(self, offset, length, request):
        """`request` gives bytes, each of which must have been possible at some time during it."""
        expected = bytes(self.content[offset : offset + length])
        seen = [(start, data, bytes(live)) for start, data, live in self._rivals + self._running]
        self._watchers.append(seen)
        got = bytes(await request)
        self._watchers = [other for other in self._watchers if other is not seen]
        assert len(got) == length
        if got != expected:
            _explain(offset, got, expected, seen)


def _explain(offset, got, expected, changes):
    """Fails unless each unexpected byte comes from one of the changes."""
    size = len(got)

    def differing(a, b):  # 1 in each byte that differs
        xor = (int.from_bytes(a) ^ int.from_bytes(b)).to_bytes(size)
        return int.from_bytes(xor.translate(b"\0" + b"\1" * 255))

    def window(start, data):
        return (bytes(max(start - offset, 0)) + data[max(offset - start, 0) :])[:size].ljust(
            size, b"\0"
        )

    wrong = differing(got, expected)
    for start, data, live in changes:
        if start < offset + size and offset < start + len(data):
            wrong &= differing(got, window(start, data)) | ~int.from_bytes(window(start, live))
    assert not wrong, f"wrong byte at {offset + wrong.to_bytes(size).index(1)}"


async def churn(device, content, seed, *, steps, workers=8, hot=32768, longest=40000):
    """Gives the Model. Half of all requests fall in the first `hot` bytes, so that they collide."""
    model, rng = Model(content), random.Random(seed)

    async def one_request():
        length = rng.randint(1, min(rng.choice([16, 600, 5000, longest]), device.size))
        room = rng.choice([min(max(hot, length), device.size), device.size])
        offset = rng.randint(0, room - length)
        if rng.random() < 0.2 and length > 4096:
            offset, length = offset // 4096 * 4096, length // 4096 * 4096
        dice = rng.random()
        via = batches if length % 2 else type(device)
        if dice < 0.45:
            data = bytearray(rng.randbytes(length))
            if dice < 0.15:  # a rewrite that changes little
                data[:] = model.content[offset : offset + length]
                data[rng.randrange(length)] ^= 0xFF
            await model.change(offset, bytes(data), via.write(device, offset, bytes(data)))
        elif dice < 0.52:
            request = device.zero(offset, length, allocate=dice < 0.47)
            await model.change(offset, bytes(length), request)
        elif dice < 0.54:
            await device.flush()
        elif dice < 0.56:
            await device.prefetch(offset, length)
        elif dice < 0.6:
            await model.check(offset, length, holes_as_zeros(offset, length))
        else:
            await model.check(offset, length, via.read(device, offset, length))

    async def holes_as_zeros(offset, length):
        """What was expected when it began, but zeros wherever the device reports a hole."""
        data = bytearray(model.content[offset : offset + length])
        async for start, size, hole in device.all_extents(offset, length):
            if hole:
                data[start - offset : start - offset + size] = bytes(size)
        return data

    async def step():
        await one_request()
        await asyncio.sleep(0)

    await run_all((step() for _ in range(steps)), workers)
    return model
