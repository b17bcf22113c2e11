"""Several requests in one call to the cache."""

import asyncio

import pytest

from bassline.common.errors import DeniedError, InvalidError, StorageError
from bassline.common.limits import MIB
from bassline.common.segments import Segments
from bassline.initiator.cache.device import CachedDevice
from bassline.initiator.cache.memory import CacheMemory
from bassline.initiator.cache.pages import PAGE
from tests.support.batches import read_all, write_all
from tests.support.memory import Hold, MemoryDevice, settle


async def test_a_hit_does_not_wait_for_the_miss_beside_it(cache, lower):
    await cache.write(0, b"ours")
    hold, found = Hold(lower, "read"), {}
    table = Segments.of([(PAGE, 2), (0, 4), (3 * PAGE, 1)]).table
    reading = asyncio.ensure_future(cache.read_batch(table, ("a", "b", "c"), found.__setitem__))
    await hold.reached.wait()
    assert found == {("b",): b"ours"}
    hold.release()
    await reading
    assert found["a", "c"] == lower.content[PAGE:][:2] + lower.content[3 * PAGE :][:1]
    assert lower.requests("read") == [[(PAGE, PAGE), (3 * PAGE, PAGE)]]


async def test_a_write_that_fits_does_not_wait_for_one_that_does_not(cache, lower):
    hold, answered = Hold(lower, "write"), []
    writing = asyncio.ensure_future(write_all(cache, [(MIB, b"b"), (0, b"a" * MIB)], answered))
    await hold.reached.wait()
    assert answered == [0]
    hold.release()
    await writing
    assert await cache.read(0, MIB + 1) == b"a" * MIB + b"b"


async def test_nothing_is_served_or_taken_while_the_volume_may_be_anothers(cache, monkeypatch):
    async def fail(_):
        raise StorageError("away")

    await write_all(cache, [(0, b"ours"), (9, b"too")])
    assert await read_all(cache, [(0, 4), (9, 3)]) == [b"ours", b"too"]
    monkeypatch.setattr(MemoryDevice, "online", False)
    monkeypatch.setattr(MemoryDevice, "outage", StorageError("away"))
    monkeypatch.setattr(MemoryDevice, "wait_online", fail)
    with pytest.raises(StorageError):
        await read_all(cache, [(0, 4), (9, 3)])
    with pytest.raises(StorageError):
        await write_all(cache, [(0, b"ours"), (9, b"too")])


async def test_a_read_only_device_takes_no_write():
    cache = CachedDevice(MemoryDevice(b"same", read_only=True), CacheMemory(MIB))
    with pytest.raises(DeniedError):
        await write_all(cache, [(0, b"else")])
    assert await cache.read(0, 4) == b"same"


async def test_no_write_is_taken_once_the_closing_flush_has_begun(cache, lower):
    hold = Hold(lower, "flush")
    closing = asyncio.ensure_future(cache.close())
    await hold.reached.wait()
    with pytest.raises(InvalidError):
        await write_all(cache, [(0, b"late")])
    hold.release()
    await closing


async def test_closing_ends_a_batch_that_waits_for_its_turn(cache, lower):
    hold = Hold(lower, "zero")
    zeroing = asyncio.ensure_future(cache.zero(0, PAGE))
    await hold.reached.wait()
    reading = asyncio.ensure_future(read_all(cache, [(0, 9), (MIB, 9)]))
    await settle()
    closing = asyncio.ensure_future(cache.abandon())
    await settle()
    hold.release()
    await asyncio.gather(zeroing, closing)
    with pytest.raises(InvalidError):
        await reading


async def test_a_write_does_not_overtake_one_that_waits_for_room(cache, lower):
    hold = Hold(lower, "write")
    waiting = asyncio.ensure_future(cache.write(0, b"a" * MIB))
    await settle()
    later = asyncio.ensure_future(write_all(cache, [(0, b"b"), (MIB - 1, b"b")]))
    await settle()
    assert not later.done()
    hold.release()
    await asyncio.gather(waiting, later)
    assert await cache.read(MIB - 2, 2) == b"ab"


async def test_writes_reach_the_disk_without_a_flush(lower):
    cache, hold = CachedDevice(lower, CacheMemory(MIB), max_age=0), Hold(lower, "flush")
    await write_all(cache, [(5, b"aged")])
    await asyncio.wait_for(hold.reached.wait(), 5)
    assert lower.content[5:9] == b"aged"
    hold.release()
    await cache.close()


async def test_reads_of_a_local_file_are_not_kept_and_do_not_hide_dirty_bytes():
    cache = CachedDevice(lower := MemoryDevice(b"." * MIB), CacheMemory(MIB))
    lower.is_cached_locally = True
    await cache.write(1, b"x")
    for _ in range(2):
        assert await read_all(cache, [(5 * PAGE, 3)]) == [b"..."]
    assert lower.requests("read") == [[(5 * PAGE, 3)]] * 2
    assert await read_all(cache, [(0, 3), (PAGE, 3)]) == [b".x.", b"..."]
