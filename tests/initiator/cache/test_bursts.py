"""A burst keeps every promise of the ordinary requests that it stands for."""

import asyncio

from bassline.common.limits import MIB
from bassline.initiator.cache.device import CachedDevice
from bassline.initiator.cache.memory import CacheMemory
from bassline.initiator.cache.pages import PAGE
from tests.support.bursts import read_all
from tests.support.memory import Hold, MemoryDevice, settle


async def test_nothing_is_served_or_taken_while_the_volume_may_be_anothers(cache, monkeypatch):
    assert cache.write_burst([(0, b"ours")]) == 1
    assert await read_all(cache, [(0, 4)]) == [b"ours"]
    monkeypatch.setattr(MemoryDevice, "online", False)
    assert await read_all(cache, [(0, 4)]) == [None]
    assert cache.write_burst([(0, b"ours")]) == 0


async def test_a_read_only_device_takes_no_write():
    cache = CachedDevice(MemoryDevice(b"same", read_only=True), CacheMemory(MIB))
    assert cache.write_burst([(0, b"else")]) == 0
    assert await cache.read(0, 4) == b"same"


async def test_no_write_is_taken_once_the_closing_flush_has_begun(cache, lower):
    hold = Hold(lower, "flush")
    closing = asyncio.ensure_future(cache.close())
    await hold.reached.wait()
    assert cache.write_burst([(0, b"late")]) == 0
    hold.release()
    await closing


async def test_closing_ends_a_burst_that_waits_for_its_turn(cache, lower):
    hold = Hold(lower, "zero")
    zeroing = asyncio.ensure_future(cache.zero(0, PAGE))
    await hold.reached.wait()
    reading = asyncio.ensure_future(read_all(cache, [(0, 9), (MIB, 9)]))
    await settle()
    closing = asyncio.ensure_future(cache.abandon())
    await settle()
    hold.release()
    assert (await asyncio.gather(reading, zeroing, closing))[0] == [None, None]


async def test_a_write_does_not_overtake_one_that_waits_for_room(cache, lower):
    hold = Hold(lower, "write")
    waiting = asyncio.ensure_future(cache.write(0, b"a" * MIB))
    await settle()
    assert cache.write_burst([(0, b"b")]) == 0
    hold.release()
    await waiting


async def test_writes_reach_the_disk_without_a_flush(lower):
    cache, hold = CachedDevice(lower, CacheMemory(MIB), max_age=0), Hold(lower, "flush")
    assert cache.write_burst([(5, b"aged")]) == 1
    await asyncio.wait_for(hold.reached.wait(), 5)
    assert lower.content[5:9] == b"aged"
    hold.release()
    await cache.close()


async def test_bytes_at_hand_below_do_not_hide_dirty_ones():
    class Near(MemoryDevice):
        def read_now(self, offset, into):
            into[:] = self.content[offset : offset + len(into)]
            return True

    cache = CachedDevice(lower := Near(b"." * MIB), CacheMemory(MIB))
    await cache.write(1, b"x")
    assert await read_all(cache, [(0, 3), (PAGE, 3)]) == [b".x.", b"..."]
    assert all(offset < PAGE for fetch in lower.requests("read") for offset, _ in fetch)
