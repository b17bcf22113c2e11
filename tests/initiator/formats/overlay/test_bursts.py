"""Bursts through an overlay that has a cache on each layer, as an export's has."""

import asyncio
import random

import pytest

from bassline.common.limits import KIB
from bassline.initiator.cache.device import CachedDevice
from bassline.initiator.cache.memory import CacheMemory
from bassline.initiator.cache.policies import LegacyCachedDevice
from bassline.initiator.formats.overlay.device import Overlay
from bassline.initiator.formats.overlay.layout import KINDS, PAGE
from tests.support.bursts import read_all
from tests.support.memory import Hold, MemoryDevice, jitter, settle
from tests.support.model import churn
from tests.support.overlays import SEEDS, Rig, patched
from tests.support.promises import assert_kept


async def open_cached(rig, lower=None, cached=CachedDevice):
    rig.upper, memory = rig.disk.open(), CacheMemory(256 * KIB)
    rig.lower = MemoryDevice(rig.base, read_only=True)
    return await Overlay.open(cached(rig.upper, memory), lower or cached(rig.lower, memory))


async def with_a_block(kind="multi"):
    """Its second block is in the upper file, and in no cache."""
    rig = await Rig.new(kind)
    async with await rig.open() as overlay:
        await overlay.write(PAGE, b"u" * PAGE)
    overlay = await open_cached(rig)
    await overlay.read(0, 1)  # which loads the table
    return rig, overlay


@pytest.mark.parametrize("slow", ["upper", "lower"])
async def test_neither_layer_waits_for_the_other_and_the_burst_waits_for_both(slow):
    (rig, overlay), found = await with_a_block(), {}
    hold = Hold(getattr(rig, slow), "read")

    def answer(tags, parts):
        found.update(zip(tags, parts, strict=True))

    burst = overlay.read_burst([(PAGE, 3), (9 * PAGE, 3)], ["upper", "lower"], answer)
    reading = asyncio.ensure_future(burst)
    await settle()
    assert (len(found), slow in found, reading.done()) == (1, False, False)
    hold.release()
    await reading
    assert found == {"upper": b"uuu", "lower": rig.base[9 * PAGE :][:3]}
    await overlay.close()


async def test_a_page_is_not_used_again_while_a_burst_still_reads_it():
    _, overlay = await with_a_block()
    upper, released = overlay.upper, asyncio.Event()

    async def read_late(*arguments):
        await released.wait()
        await CachedDevice.read_burst(upper, *arguments)

    upper.read_burst = read_late
    reading = asyncio.ensure_future(read_all(overlay, [(PAGE, 3)]))
    await settle()
    await overlay.zero(PAGE, PAGE)
    flushing = asyncio.ensure_future(overlay.flush())
    await settle()
    await overlay.write(5 * PAGE, b"v" * PAGE)
    released.set()
    assert await reading == [b"uuu"]
    await flushing
    await overlay.close()


async def test_a_flush_does_not_wait_for_a_burst_on_the_lower_layer():
    rig, overlay = await with_a_block()
    hold = Hold(rig.lower, "read")
    reading = asyncio.ensure_future(read_all(overlay, [(9 * PAGE, 3)]))
    await hold.reached.wait()
    await overlay.zero(PAGE, PAGE)
    await asyncio.wait_for(overlay.flush(), 5)
    hold.release()
    await reading
    await overlay.close()


async def test_the_tables_are_not_trusted_while_the_upper_layer_may_be_anothers():
    rig, overlay = await with_a_block()
    rig.upper.__class__ = type("Offline", (type(rig.upper),), {"online": False})
    assert await read_all(overlay, [(0, 1)]) == [None]
    for offset in 5, PAGE + 5:
        assert overlay.write_burst([(offset, b"x")]) == 0
    assert not overlay.pending_copies
    await overlay.close()


async def test_a_first_write_that_is_put_off_leaks_no_page():
    rig = await Rig.new()
    async with await open_cached(rig, cached=LegacyCachedDevice) as overlay:
        await overlay.write(0, b"x" * PAGE)
        size = rig.upper.size
        for _ in range(size // PAGE):
            assert overlay.write_burst([(9 * PAGE, b"part of a page")]) == 0
        await overlay.write(9 * PAGE, b"x")
        assert rig.upper.size == size


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", SEEDS)
async def test_power_loss_among_bursts_loses_nothing_that_was_flushed(kind, seed):
    rig, rng = await Rig.new(kind, 512 * KIB, seed=seed), random.Random(seed)
    flushed, since, crashes, made = bytes(rig.base), [], [], 0
    async with await open_cached(rig) as overlay:
        jitter(rig.upper, rng)
        rig.disk.power.on_change = lambda: (
            rng.random() < 0.03 and crashes.append((rig.disk.survivor(), flushed, list(since)))
        )
        for _ in range(3):
            places = rng.sample(range(0, 500 * KIB, 3000), 70)
            since += (writes := [(at, rng.randbytes(rng.randint(1, 900))) for at in places])
            while writes:
                made += (count := overlay.write_burst(writes))
                if writes := writes[count:]:
                    await overlay.write(*writes.pop(0))
            await overlay.flush()
            flushed, since = patched(flushed, *since), []
            crashes.append((rig.disk.survivor(), flushed, []))
    assert made
    for file, promised, possible in crashes:
        assert_kept(await rig.content(file), promised, possible, {len(promised)})


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", SEEDS)
async def test_bursts_through_nested_overlays_agree_with_the_model(kind, seed):
    middle, rng = await Rig.new(kind), random.Random(seed)
    async with await middle.open() as overlay:
        for offset in range(0, 200 * KIB, 20_000):
            await overlay.write(offset, rng.randbytes(9000))
    top = await Rig.new(kind)
    top.base, middle.cache = await middle.content(), True
    async with await open_cached(top, await middle.open(read_only=True)) as overlay:
        for device in top.upper, middle.upper, middle.lower:
            jitter(device, rng)
        await churn(overlay, top.base, seed, steps=200, longest=9000)
        seen = await overlay.read(0, overlay.size)
    assert await top.content(top.disk.durable) == seen
