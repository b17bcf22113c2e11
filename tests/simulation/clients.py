"""Clients that use several volumes at once, and check every answer against a model.

A volume has three parts. Only copies use the first, as a source that holds still while they run.
The second takes any request at any time. The third comes and goes with resizes.
"""

import asyncio

from bassline.common.eager import run_all
from bassline.common.errors import StorageError
from bassline.common.limits import KIB
from bassline.common.rangelock import RangeLock
from tests.support import batches
from tests.support.model import Model, _explain

STAGE = 12 * KIB
FIXED = 300 * KIB
LARGEST = FIXED + 40 * KIB
BULK = 16 * KIB
"""Stands in for the size from which a stream's requests may go around the cache."""
_PIECE = 4 * KIB


class FallibleModel(Model):
    """A change that fails may have landed or not, until a later one covers it."""

    async def change(self, offset, data, request):
        try:
            await super().change(offset, data, request)
        except StorageError:
            failed = next(c for c in self._running if c[0] == offset and c[1] is data)
            self._running = [other for other in self._running if other is not failed]
            self._rivals.append(failed)
            raise

    async def check(self, offset, length, request):
        """Only the pieces that differ are explained, since flushes check whole volumes."""
        expected = self.content[offset : offset + length]
        seen = [(start, data, bytes(live)) for start, data, live in self._rivals + self._running]
        self._watchers.append(seen)
        try:
            got = bytes(await request)
        finally:
            self._watchers = [other for other in self._watchers if other is not seen]
        assert len(got) == length
        _require_explained(offset, got, expected, seen)

    def require_current(self, offset, data):
        """Fails unless a read could give these bytes now."""
        expected = self.content[offset : offset + len(data)]
        try:
            _require_explained(offset, bytes(data), expected, self._rivals + self._running)
        except AssertionError as error:
            raise AssertionError(f"older bytes were written over newer ones: {error}") from None


def _require_explained(offset, got, expected, seen):
    for at in range(0, len(got) if got != expected else 0, _PIECE):
        part, usual = got[at : at + _PIECE], expected[at : at + _PIECE]
        if part != usual and not any(_is_all_of(offset + at, part, c) for c in seen):
            _explain(offset + at, part, usual, seen)


def _is_all_of(offset, part, change):
    start, data, live = change
    span = slice(offset - start, offset - start + len(part))
    return start <= offset and data[span] == part and 0 not in live[span]


class Volume:
    def __init__(self, device, disk):
        self.device, self.disk = device, disk
        self.model = FallibleModel(disk.content.ljust(LARGEST, b"\0"))
        self.sizing = RangeLock()

    async def check_read(self, offset, length):
        via = batches if length % 2 else type(self.device)
        await self.model.check(offset, length, via.read(self.device, offset, length))

    async def check_flush(self, length):
        """Whatever a power loss would do the moment that it returns, the disk is right."""

        async def flush_and_crash():
            await self.device.flush()
            return self.disk.survivor()[:length]

        await self.model.check(0, length, flush_and_crash())

    async def write(self, offset, data):
        via = batches if len(data) % 2 else type(self.device)
        await self.model.change(offset, data, via.write(self.device, offset, data))


class Clients:
    def __init__(self, rng, faults, volumes, base):
        """`base` is read-only."""
        self._rng, self._faults, self._volumes, self._base = rng, faults, volumes, base
        self._staging = asyncio.Lock()
        self._recent = [(STAGE, 1)]
        weights = {
            self._write: 8,
            self._write_what_is_there: 3,
            self._write_sparsely: 2,
            self._stream: rng.choice([0, 1]),
            self._zero: 2,
            self._trim: 1,
            self._read: 5,
            self._map: 1,
            self._flush: rng.choice([1, 4]),
            self._copy_from_base: 1,
            self._copy_ranges_from_base: 1,
            self._copy_from_writer: rng.choice([0, 1]),
            self._resize: rng.choice([0, 1]),
        }
        self._kinds = [kind for kind, weight in weights.items() for _ in range(weight)]
        self.errors = 0

    async def work(self, steps):
        rng = self._rng
        for _ in range(steps):
            try:
                await rng.choice(self._kinds)(rng.choice(self._volumes))
            except StorageError:
                if not self._faults.errors_allowed:
                    raise
                self.errors += 1
                await asyncio.sleep(rng.choice([0, 0.01, 3]))
            self._faults.note_progress()
            await asyncio.sleep(rng.choices([0, 0.001, 6], [60, 39, 1])[0])

    async def _somewhere(self, volume, request):
        """Runs `request(offset, length)`, often on a range that was used a moment ago."""
        rng = self._rng
        length = rng.randint(1, rng.choice([16, 600, 9000, 9000, 40000, FIXED - STAGE]))
        if rng.random() < 0.1:
            async with volume.sizing.shared(0, 1):
                await request(volume.device.size - length, length)
            return
        offset = rng.randint(STAGE, FIXED - length)
        if rng.random() < 0.5:
            offset, length = rng.choice(self._recent[-4:])
        self._recent.append((offset, length))
        await request(offset, length)

    async def _write(self, volume):
        await self._somewhere(volume, lambda at, size: volume.write(at, self._rng.randbytes(size)))

    async def _write_what_is_there(self, volume):
        """The cache skips these bytes, which is right only if the target has them too."""

        async def rewrite(offset, length):
            await volume.write(offset, bytes(await volume.device.read(offset, length)))

        await self._somewhere(volume, rewrite)

    async def _write_sparsely(self, volume):
        def write(offset, length):
            rng, data = self._rng, bytearray(length)
            for at in rng.choices(range(length), k=3):
                data[at : at + 200] = rng.randbytes(min(200, length - at))
            return volume.write(offset, bytes(data))

        await self._somewhere(volume, write)

    async def _stream(self, volume):
        """Reads or writes in a row, a few at a time, for long enough to go around a small cache."""
        rng = self._rng
        length, writing = rng.randint(BULK, 2 * BULK), rng.random() < 0.5
        offsets = range(STAGE + rng.randrange(100 * KIB), FIXED - length, length)
        self._recent.append((offsets[-1], length))
        requests = (
            volume.write(at, rng.randbytes(length)) if writing else volume.check_read(at, length)
            for at in offsets
        )
        await run_all(requests, rng.randint(1, 3))

    async def _zero(self, volume):
        def zero(offset, length):
            request = volume.device.zero(offset, length, allocate=self._rng.random() < 0.3)
            return volume.model.change(offset, bytes(length), request)

        await self._somewhere(volume, zero)

    async def _trim(self, volume):
        def trim(offset, length):
            return volume.model.change(offset, bytes(length), volume.device.trim(offset, length))

        await self._somewhere(volume, trim)

    async def _read(self, volume):
        volume = self._base if self._rng.random() < 0.1 else volume
        try:
            await self._somewhere(volume, volume.check_read)
        except StorageError as error:
            if not self._faults.read_errors_allowed:
                raise AssertionError(f"a sound range cannot be read: {error}") from error
            raise

    async def _map(self, volume):
        async def holes_as_zeros(offset, length):
            data = volume.model.content[offset : offset + length]
            for start, size, hole in await volume.device.extents(offset, length):
                if hole:
                    data[start - offset : start - offset + size] = bytes(size)
            return data

        await self._somewhere(
            volume, lambda at, size: volume.model.check(at, size, holes_as_zeros(at, size))
        )

    async def _flush(self, volume):
        async with volume.sizing.shared(0, 1):
            await volume.check_flush(volume.device.size)

    async def _copy_from_base(self, volume):
        def copy(offset, length):
            start = self._rng.randint(0, FIXED - length)
            request = volume.device.copy_from(self._base.device, start, offset, length)
            return volume.model.change(offset, self._base.model.content[start:][:length], request)

        await self._somewhere(volume, copy)

    async def _copy_ranges_from_base(self, volume):
        async def copy(offset, length):
            edges = sorted(offset + self._rng.randint(0, length) for _ in range(8))
            spans = [(a, b - a) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]
            ranges = [(self._rng.randint(0, FIXED - size), at, size) for at, size in spans]
            request = volume.device.copy_ranges(self._base.device, ranges)
            for start, at, size in ranges:  # each begins before the request, and ends after it
                request = volume.model.change(at, self._base.model.content[start:][:size], request)
            await request

        await self._somewhere(volume, copy)

    async def _copy_from_writer(self, volume):
        origin = self._rng.choice(self._volumes)
        data = self._rng.randbytes(self._rng.randint(1, STAGE))

        def copy(offset, length):
            part = data[:length]
            request = volume.device.copy_from(origin.device, 0, offset, len(part))
            return volume.model.change(offset, part, request)

        async with self._staging:
            await origin.write(0, data)
            await self._somewhere(volume, copy)
            await origin.write(0, data[::-1])  # so that the copy cannot be made again

    async def _resize(self, volume):
        async with volume.sizing.exclusive(0, 1):
            size = self._rng.randint(FIXED, LARGEST)
            start = min(size, volume.device.size)
            await volume.model.change(start, bytes(LARGEST - start), volume.device.resize(size))
