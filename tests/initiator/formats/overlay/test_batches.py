"""Batches through an overlay that has a cache on each layer, as an export's has."""

import asyncio
import random

import pytest

from bassline.common.device import SimpleDevice
from bassline.common.errors import NoSpaceError, StorageError
from bassline.common.limits import GIB, KIB
from bassline.common.segments import Segments
from bassline.initiator.cache.device import CachedDevice
from bassline.initiator.cache.memory import CacheMemory
from bassline.initiator.formats.overlay.device import Overlay
from bassline.initiator.formats.overlay.layout import KINDS, PAGE, format_overlay
from tests.support.batches import read_all, write_all
from tests.support.memory import Hold, MemoryDevice, jitter, settle
from tests.support.model import churn
from tests.support.overlays import ORIGIN, SEEDS, Rig, patched
from tests.support.promises import assert_kept


class Ones(SimpleDevice):
    async def _read(self, offset, length):
        return b"\1" * length


async def open_cached(rig, lower=None):
    rig.upper, memory = rig.disk.open(), CacheMemory(256 * KIB)
    rig.lower = MemoryDevice(rig.base, read_only=True)
    upper = CachedDevice(rig.upper, memory)
    return await Overlay.open(upper, lower or CachedDevice(rig.lower, memory))


async def with_a_block(kind="multi"):
    """Its second block is in the upper file, and in no cache."""
    rig = await Rig.new(kind)
    async with await rig.open() as overlay:
        await overlay.write(PAGE, b"u" * PAGE)
    overlay = await open_cached(rig)
    await overlay.read(0, 1)  # which loads the table
    return rig, overlay


@pytest.mark.parametrize("slow", ["upper", "lower"])
async def test_neither_layer_waits_for_the_other_and_the_batch_waits_for_both(slow):
    (rig, overlay), found = await with_a_block(), {}
    hold = Hold(getattr(rig, slow), "read")

    def answer(tags, data):
        found[" and ".join(tags)] = data

    table = Segments.of([(PAGE, 3), (9 * PAGE, 3)]).table
    reading = asyncio.ensure_future(overlay.read_batch(table, ("upper", "lower"), answer))
    await settle()
    assert (len(found), slow in found, reading.done()) == (1, False, False)
    hold.release()
    await reading
    assert found == {"upper": b"uuu", "lower": rig.base[9 * PAGE :][:3]}
    await overlay.close()


async def test_a_page_is_not_used_again_while_a_batch_still_reads_it():
    _, overlay = await with_a_block()
    upper, released = overlay.upper, asyncio.Event()

    async def read_late(*arguments):
        await released.wait()
        await CachedDevice.read_batch(upper, *arguments)

    upper.read_batch = read_late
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


async def test_a_flush_does_not_wait_for_a_batch_on_the_lower_layer():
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

    async def fail(_):
        raise StorageError("away")

    online, away = type(rig.upper), {"online": False, "outage": StorageError(), "wait_online": fail}
    rig.upper.__class__ = type("Offline", (online,), away)
    with pytest.raises(StorageError):
        await read_all(overlay, [(0, 1)])
    with pytest.raises(StorageError):
        await write_all(overlay, [(5, b"x"), (PAGE + 5, b"x")])
    assert not overlay.pending_copies
    rig.upper.__class__ = online
    await overlay.close()


async def test_first_writes_that_fail_leak_no_page_and_no_lock():
    rig = await Rig.new()
    async with await rig.open() as overlay:
        await overlay.write(0, b"x" * PAGE)
        size, writes = rig.upper.size, [(9 * PAGE, b"part of a page"), (11 * PAGE, b"another")]
        rig.disk.failing["write"] = StorageError
        for _ in range(size // PAGE):
            with pytest.raises(StorageError):
                await write_all(overlay, writes)
        del rig.disk.failing["write"]
        await write_all(overlay, writes)
        assert rig.upper.size == size


@pytest.mark.parametrize("length", [512, PAGE], ids=["first writes", "whole blocks"])
async def test_a_batch_leaves_a_file_that_cannot_grow_the_room_to_flush_it(length):
    async def refuse(size):
        raise NoSpaceError("it cannot grow")

    await format_overlay(upper := MemoryDevice(b""), GIB, "multi", ORIGIN)
    await upper.resize(upper.size + 48 * PAGE)
    upper._resize = refuse
    jitter(upper, random.Random(0))
    overlay, answered = await Overlay.open(upper, Ones("ones", GIB, read_only=True)), []
    writes = [(number * overlay.blocks.region_size, b"x" * length) for number in range(32)]
    with pytest.raises(NoSpaceError):
        await write_all(overlay, writes, answered)
    await overlay.settle()
    stored = MemoryDevice(upper.content, read_only=True)
    reopened = await Overlay.open(stored, Ones("ones", GIB, read_only=True))
    assert len(answered) > 16
    for index in answered:
        assert await reopened.read(writes[index][0], length) == writes[index][1]
    await overlay.close()


async def test_two_first_writes_to_one_block_in_a_batch_both_land():
    rig = await Rig.new()
    async with await open_cached(rig) as overlay:
        await overlay.write(0, b"x" * PAGE)
        await write_all(overlay, writes := [(9 * PAGE + 7, b"b"), (9 * PAGE, b"a"), (5, b"c")])
    assert await rig.content() == patched(rig.base, (0, b"x" * PAGE), *writes)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", SEEDS)
async def test_power_loss_among_batches_loses_nothing_that_was_flushed(kind, seed):
    rig, rng = await Rig.new(kind, 512 * KIB, seed=seed), random.Random(seed)
    flushed, since, crashes = bytes(rig.base), [], []
    async with await open_cached(rig) as overlay:
        jitter(rig.upper, rng)
        rig.disk.power.on_change = lambda: (
            rng.random() < 0.03 and crashes.append((rig.disk.survivor(), flushed, list(since)))
        )
        for _ in range(3):
            places = rng.sample(range(0, 500 * KIB, 3000), 70)
            since += (writes := [(at, rng.randbytes(rng.randint(1, 900))) for at in places])
            await write_all(overlay, writes)
            await overlay.flush()
            flushed, since = patched(flushed, *since), []
            crashes.append((rig.disk.survivor(), flushed, []))
    for file, promised, possible in crashes:
        assert_kept(await rig.content(file), promised, possible, {len(promised)})


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", SEEDS)
async def test_batches_through_nested_overlays_agree_with_the_model(kind, seed):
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
