"""What the cache asks of the device under it."""

import asyncio
import random

from bassline.common.limits import KIB, MIB
from bassline.initiator.cache.device import CachedDevice
from bassline.initiator.cache.memory import CacheMemory
from bassline.initiator.cache.policies import LegacyCachedDevice, WriteThrough
from tests.support.memory import Hold, jitter, settle

PAGE = 4096


def flipped(data, *places):
    data = bytearray(data)
    for place in places:
        data[place] ^= 0xFF
    return bytes(data)


async def test_a_partial_write_fetches_nothing_and_sends_only_its_bytes(cache, lower):
    await cache.write(5000, b"x" * 100)
    assert await cache.read(5010, 50) == b"x" * 50
    assert lower.log == []
    await cache.flush()
    assert lower.log == [("write", [(5000, 100)]), ("flush", [])]


async def test_a_read_into_a_hole_fetches_only_the_sub_blocks_with_holes(cache, lower):
    await cache.write(PAGE + 500, b"x" * 1600)
    expected = lower.content[PAGE : PAGE + 500] + b"x" * 100
    assert await cache.read(PAGE, 600) == expected
    await cache.read(PAGE, PAGE)
    assert lower.requests("read") == [[(PAGE, 512), (PAGE + 2048, 2048)]]


async def test_misses_behind_the_first_share_a_request_and_a_page_is_fetched_once(cache, lower):
    hold = Hold(lower, "read")
    first = asyncio.gather(*(cache.read(page * PAGE + 9, 10) for page in (7, 90, 7, 30)))
    await hold.reached.wait()
    later = asyncio.ensure_future(cache.read(90 * PAGE, PAGE))
    await settle()
    hold.release()
    await first
    assert await later == lower.content[90 * PAGE : 91 * PAGE]
    assert lower.requests("read") == [[(7 * PAGE, PAGE)], [(90 * PAGE, PAGE), (30 * PAGE, PAGE)]]


async def test_a_rewritten_page_sends_what_differs_and_bridges_small_gaps(cache, lower):
    page = await cache.read(0, PAGE)
    await cache.write(0, flipped(page, 10, 23, 37, 4095))
    await cache.flush()
    assert lower.requests("write") == [[(10, 14), (37, 1), (4095, 1)]]


async def test_a_gap_that_is_not_valid_is_never_bridged(cache, lower):
    await cache.write(10, b"a")
    await cache.write(12, b"b")
    await cache.flush()
    assert lower.requests("write") == [[(10, 1), (12, 1)]]


async def test_an_unchanged_rewrite_sends_nothing(cache, lower):
    await cache.write(0, await cache.read(0, 3 * PAGE))
    await cache.flush()
    assert lower.requests("write") == []


async def test_write_back_sorts_and_merges_partial_and_whole_pages(cache, lower):
    for offset, length in ((9 * PAGE, 5), (2 * PAGE, PAGE), (3 * PAGE, 7), (PAGE + 96, 4000)):
        await cache.write(offset, b"x" * length)
    await cache.flush()
    assert lower.requests("write") == [[(PAGE + 96, 4000 + PAGE + 7), (9 * PAGE, 5)]]


async def test_dirty_bytes_become_durable_by_age(lower):
    cache, hold = CachedDevice(lower, CacheMemory(MIB), max_age=0.01), Hold(lower, "flush")
    await cache.write(3, b"old")
    await hold.reached.wait()
    assert lower.content[3:6] == b"old"
    hold.release()


async def test_write_back_starts_under_pressure_and_not_before(cache, lower):
    for page in range(64):
        assert lower.log == []
        await cache.write(page * PAGE, b"x")
    await settle()
    assert sum(map(len, lower.requests("write"))) == 64


async def test_sequential_reads_are_fetched_ahead_and_only_once(cache, lower):
    for offset in range(0, 2 * MIB, PAGE):
        assert await cache.read(offset, PAGE) == lower.content[offset : offset + PAGE]
        await settle()
    assert cache.figures()["cache_misses"] == 3
    fetched = sum(length for segments in lower.requests("read") for _, length in segments)
    assert 2 * MIB < fetched <= 2 * MIB + 128 * KIB


async def test_scattered_reads_are_not_fetched_ahead(cache, lower):
    pages = [5, 6, 90, 40, 41, 7000 % 1024]
    for page in pages:
        await cache.read(page * PAGE, PAGE)
    await settle()
    assert lower.requests("read") == [[(page * PAGE, PAGE)] for page in pages]


async def test_the_least_recently_used_page_goes_first(cache, lower):
    for page in range(2, 1000, 2):
        await cache.read(0, 1)
        await cache.read(page * PAGE, 1)
    await cache.read(2 * PAGE, 1)
    assert lower.requests("read").count([(0, PAGE)]) == 1
    assert lower.requests("read").count([(2 * PAGE, PAGE)]) == 2


async def test_legacy_fetches_before_a_partial_write_and_sends_whole_pages(lower):
    cache = LegacyCachedDevice(lower, CacheMemory(MIB))
    await cache.write(PAGE - 1, bytes(lower.content[PAGE - 1 : 2 * PAGE + 1]))
    await cache.write(8 * PAGE, bytes(PAGE))
    await cache.close()
    assert lower.requests("read") == [[(0, PAGE), (2 * PAGE, PAGE)]]
    assert lower.requests("write") == [[(0, 3 * PAGE), (8 * PAGE, PAGE)]]


async def test_write_through_is_durable_on_return_and_still_sends_only_changes(cache, lower):
    device = WriteThrough(cache)
    await device.write(0, flipped(await device.read(0, PAGE), 77))
    await device.zero(PAGE, PAGE)
    assert lower.log[1:] == [
        ("write", [(77, 1)]),
        ("flush", []),
        ("zero", [(PAGE, PAGE)]),
        ("flush", []),
    ]


async def test_a_long_stream_of_large_writes_goes_around_the_cache(cache, lower):
    await cache.write(3 * MIB + 5, b"dirty, and then overwritten")
    for offset in range(0, 4 * MIB, 256 * KIB):
        await cache.write(offset, b"s" * 256 * KIB)
    assert lower.requests("write")[-1] == [(4 * MIB - 256 * KIB, 256 * KIB)]
    assert cache.figures()["dirty_bytes"] == 0
    assert await cache.read(3 * MIB, PAGE) == b"s" * PAGE
    assert lower.content == b"s" * 4 * MIB


async def test_a_queue_of_large_reads_goes_around_the_cache_but_sees_dirty_bytes(cache, lower):
    jitter(lower, random.Random(0))
    await cache.read(4 * MIB - 1, 1)
    await cache.write(2 * MIB + 5, b"dirty")
    expected = lower.content[: 2 * MIB + 5] + b"dirty" + lower.content[2 * MIB + 10 : 3 * MIB]
    reads = (cache.read(offset, 256 * KIB) for offset in range(0, 3 * MIB, 256 * KIB))
    assert b"".join(await asyncio.gather(*reads)) == expected
    lower.log.clear()
    await cache.read(4 * MIB - 1, 1)
    assert lower.log == []


async def test_what_is_at_hand_below_is_neither_read_ahead_nor_put_over_newer_bytes(cache, lower):
    lower.is_cached_locally = True
    for offset in range(0, 20 * PAGE, PAGE):
        assert await cache.read(offset, PAGE) == lower.content[offset : offset + PAGE]
    await settle()
    assert (len(lower.log), cache.figures()["cache_misses"]) == (20, 20)
    await cache.write(1, b"dirty")
    assert (await cache.read(0, PAGE))[1:6] == b"dirty"
    hold = Hold(lower, "write")
    await cache.write(PAGE + 1, b"sent")
    flush = asyncio.ensure_future(cache.flush())
    await hold.reached.wait()
    assert (await cache.read(PAGE, PAGE))[1:5] == b"sent"
    hold.release()
    await flush
