"""Requests that meet in flight, and a device below that fails."""

import asyncio
import random
import sys

import pytest

from bassline.common.errors import NoSpaceError, StorageError
from bassline.common.limits import KIB, MIB
from bassline.common.segments import Segments
from bassline.initiator.cache.device import CachedDevice
from bassline.initiator.cache.memory import CacheMemory
from bassline.initiator.cache.pages import PageMap
from bassline.initiator.cache.policies import LegacyCachedDevice
from tests.support import batches
from tests.support.memory import Hold, MemoryDevice, jitter, settle
from tests.support.model import churn
from tests.support.programs import ROOT, run

PAGE = 4096
start = asyncio.ensure_future


def fail(lower, op, error):
    async def gate(kind, done):
        if kind == op and not done:
            raise error

    lower.gate = gate


def mend(lower):
    del lower.gate


async def test_a_copy_holds_up_only_the_requests_for_its_own_ranges(cache, lower):
    source, between = MemoryDevice(b"s" * PAGE), bytes(lower.content[5 * PAGE : 6 * PAGE])
    hold = Hold(source, "read")
    copy = start(cache.copy_ranges(source, [(0, 0, 100), (0, 510, 100), (0, 9 * PAGE, 100)]))
    await hold.reached.wait()
    others = [start(cache.write(100, b"w" * 410)), start(cache.read(5 * PAGE, PAGE))]
    later = start(cache.write(600, b"later"))
    await settle()
    assert [request.done() for request in (*others, later)] == [True, True, False]
    hold.release()
    await asyncio.gather(copy, later)
    await cache.flush()
    assert others[1].result() == between
    assert lower.content[:610] == b"s" * 100 + b"w" * 410 + b"s" * 90 + b"later" + b"s" * 5


async def test_growing_holds_up_no_request_below_the_old_end(cache, lower):
    hold, size = Hold(lower, "resize"), cache.size
    growing = start(cache.resize(2 * size))
    await hold.reached.wait()
    requests = [start(cache.write(size - 3, b"end")), start(cache.read(0, PAGE))]
    await settle()
    assert all(request.done() for request in requests)
    hold.release()
    await growing
    assert await cache.read(size - 3, 5) == b"end\0\0"


@pytest.mark.parametrize("kind", [CachedDevice, LegacyCachedDevice])
@pytest.mark.parametrize("seed", range(12))
async def test_two_devices_in_one_small_cache_match_their_models(kind, seed):
    memory = CacheMemory(256 * KIB)

    async def exercise(seed):
        rng = random.Random(seed)
        lower = MemoryDevice(rng.randbytes(MIB + 77))
        jitter(lower, rng, most=rng.choice([2, 10, 40]))
        cache = kind(lower, memory)
        model = await churn(cache, lower.content, seed, steps=800)
        await model.check(0, cache.size, cache.read(0, cache.size))
        seen = await cache.read(0, cache.size)
        await cache.close()
        assert lower.content == seen

    await asyncio.gather(exercise(seed), exercise(-seed - 1))
    assert (PageMap(memory.pages, 0).allowance(), memory._pins.used) == (48, 0)


async def test_the_model_notices_a_cache_that_lets_a_fetch_overwrite_newer_bytes(monkeypatch):
    from bassline.initiator.cache.pages import PageMap

    def end_fetch(page_map, missing, data, real=PageMap.end_fetch, **options):
        real(page_map, missing, data, **options)
        for offset, part in Segments(missing).with_data(data):
            page_map.write(offset, part)

    monkeypatch.setattr(PageMap, "end_fetch", end_fetch)
    lower = MemoryDevice(random.Random(0).randbytes(MIB))
    jitter(lower, random.Random(0))
    with pytest.raises(AssertionError, match="wrong byte"):
        await churn(CachedDevice(lower, CacheMemory(256 * KIB)), lower.content, 0, steps=800)


async def test_a_write_neither_waits_for_a_fetch_nor_is_undone_by_it(cache, lower):
    hold = Hold(lower, "read", done=True)
    reading = start(cache.read(0, PAGE))
    await hold.reached.wait()
    await cache.write(100, b"newer")
    await cache.flush()
    await cache.write(MIB, bytes(2 * MIB))  # evicts all that can be
    hold.release()
    await reading
    assert await cache.read(100, 5) == b"newer"


async def test_a_zero_is_not_undone_by_a_fetch_from_before_it(cache, lower):
    hold = Hold(lower, "read", done=True)
    reading = start(cache.read(0, 10))
    await hold.reached.wait()
    zeroing = start(cache.zero(2048, 2 * PAGE))
    await settle()
    hold.release()
    await asyncio.gather(reading, zeroing)
    assert await cache.read(2048, 2048) == bytes(2048)


async def test_write_zero_write_reach_the_disk_in_that_order(cache, lower):
    hold = Hold(lower, "write")
    await cache.write(0, b"a" * PAGE)
    flushing = start(cache.flush())
    await hold.reached.wait()
    rest = asyncio.gather(cache.zero(0, PAGE), cache.write(1, b"b"))
    await settle()
    hold.release()
    await asyncio.gather(flushing, rest)
    await cache.flush()
    assert lower.content[:4] == b"\0b\0\0"


async def test_a_flush_covers_a_write_to_a_page_that_was_being_sent(cache, lower):
    hold = Hold(lower, "write")
    await cache.write(0, b"one")
    first = start(cache.flush())
    await hold.reached.wait()
    await cache.write(0, b"two")
    second = start(cache.flush())
    await settle()
    hold.release()
    await second
    assert (lower.content[:3], lower.log[-1][0]) == (b"two", "flush")
    await first


async def test_writers_wait_when_the_cache_is_full_and_readers_do_not(cache, lower):
    hold = Hold(lower, "write")
    writing = start(cache.write(0, b"x" * MIB))
    await settle()
    assert not writing.done()
    assert cache.figures()["dirty_bytes"] == 192 * PAGE
    assert await cache.read(2 * MIB, MIB) == lower.content[2 * MIB : 3 * MIB]
    hold.release()
    await writing


async def test_a_full_disk_fails_flushes_and_waiting_writers_and_loses_nothing(cache, lower):
    fail(lower, "write", NoSpaceError("full"))
    await cache.write(0, b"kept")
    with pytest.raises(NoSpaceError):
        await cache.flush()
    with pytest.raises(NoSpaceError):
        await cache.write(MIB, bytes(MIB))
    await cache.write(0, b"kept")  # equal to what the cache has, and still not on the disk
    mend(lower)
    await cache.flush()
    assert lower.content[:4] == b"kept"


async def test_a_failed_zero_keeps_dirty_bytes_and_forgets_clean_ones(cache, lower):
    await cache.read(0, PAGE)
    await cache.write(8, b"dirty" * 4)

    async def fail_after(op, done):
        if op == "zero" and done:
            raise StorageError("half-way")

    lower.gate = fail_after
    with pytest.raises(StorageError):
        await cache.zero(0, PAGE)
    seen = await cache.read(0, PAGE)
    await cache.flush()
    assert seen == lower.content[:PAGE] == (bytes(8) + b"dirty" * 4).ljust(PAGE, b"\0")


async def test_a_bad_sector_fails_only_the_reads_that_are_on_it(cache, lower):
    async def gate(op, done):
        if any(offset == 9 * PAGE for offset, _ in lower.log[-1][1]):
            raise StorageError("bad sector")

    lower.gate = gate
    reads = (cache.read(page * PAGE, 4) for page in (1, 9, 20))
    one, nine, twenty = await asyncio.gather(*reads, return_exceptions=True)
    assert (one, twenty) == (lower.content[PAGE:][:4], lower.content[20 * PAGE :][:4])
    assert isinstance(nine, StorageError)


async def test_bytes_that_are_being_sent_are_not_reported_as_a_hole(cache, lower):
    await cache.zero(0, MIB)
    await cache.write(5 * PAGE, b"x")
    hold = Hold(lower, "write")
    flushing = start(cache.flush())
    await hold.reached.wait()
    holes = [(e.offset, e.length) for e in await cache.extents(0, MIB) if e.hole]
    assert holes == [(0, 5 * PAGE), (6 * PAGE, MIB - 6 * PAGE)]
    hold.release()
    await flushing


async def test_clean_bytes_are_neither_read_nor_compared_from_the_moment_of_a_doubt(cache, lower):
    old = bytes(await cache.read(0, 2 * PAGE))
    hold = Hold(lower, "read")
    in_the_way = start(cache.read(MIB, 1))
    await hold.reached.wait()
    lower.content[: 2 * PAGE] = bytes(2 * PAGE)
    lower.on_doubt()
    await cache.write(0, old[:PAGE])
    reading = start(cache.read(PAGE, PAGE))
    await settle()
    hold.release()
    await in_the_way
    assert await reading == bytes(PAGE)
    await cache.flush()
    assert lower.content[:PAGE] == old[:PAGE]


@pytest.mark.parametrize("sent", [False, True])
async def test_after_a_doubt_a_page_with_an_unflushed_change_is_sent_whole(cache, lower, sent):
    page = bytearray(await cache.read(0, PAGE))
    page[7] ^= 1
    await cache.write(0, bytes(page))
    if sent:
        await cache.write_back.drain()
    lower.content[:PAGE] = bytes(PAGE)
    lower.on_doubt()
    await cache.flush()
    assert lower.content[:PAGE] == page


async def test_writes_that_wait_for_room_keep_their_order_with_a_zero(cache, lower):
    hold = Hold(lower, "write")
    requests = asyncio.gather(
        cache.write(0, b"a" * MIB),
        cache.write(MIB - 1, b"bbbb"),
        cache.zero(MIB + 1, PAGE),
        cache.write(MIB + 2, b"c"),
    )
    await settle()
    hold.release()
    await requests
    assert await cache.read(MIB - 2, 6) == b"abb\0c\0"


class Dropping(MemoryDevice):
    may_drop_changes = True


@pytest.mark.parametrize("via", [CachedDevice, batches], ids=["alone", "in a batch"])
async def test_what_was_fetched_beside_unflushed_changes_is_not_compared_until_a_flush(via):
    cache = CachedDevice(lower := Dropping(b"o" * MIB), CacheMemory(MIB))
    assert await via.read(cache, 0, PAGE) == b"o" * PAGE
    lower.content[:PAGE] = b"n" * PAGE  # the dropped change is made again
    await via.write(cache, 0, b"oooo")
    await via.write(cache, 6, b"oooo")
    await cache.flush()
    assert lower.content[:12] == b"oooonnoooonn"
    await via.write(cache, 0, b"oooo")
    assert cache.figures()["dirty_bytes"] == 0


def test_a_program_can_drop_its_loop_in_the_middle_of_a_write_back():
    """The collector then ends the write-back, which still uses the pages on its way out."""
    program = """
import asyncio, gc
from bassline.common.eager import launch
from bassline.initiator.cache.device import CachedDevice
from bassline.initiator.cache.memory import CacheMemory
from tests.support.memory import Hold, MemoryDevice

async def main():
    Hold(lower := MemoryDevice(1 << 20), "write")
    await (cache := CachedDevice(lower, CacheMemory(64 << 20))).write(0, b"x")
    launch(cache.flush())

asyncio.run(main())
gc.collect()
print("survived")
"""
    assert run(sys.executable, "-c", program, cwd=ROOT) == "survived\n"
