"""What an overlay promises beyond the Device contract."""

import asyncio
import gc
import random
import tracemalloc
from contextlib import suppress

import pytest

from bassline.common.device import Extent
from bassline.common.errors import InvalidError, NoSpaceError, StorageError
from bassline.common.limits import GIB, KIB, MIB
from bassline.initiator.formats.overlay import copier, flusher, tables, writer
from bassline.initiator.formats.overlay.device import Overlay
from bassline.initiator.formats.overlay.layout import KINDS, PAGE, format_overlay, initial_length
from tests.support.memory import Hold, MemoryDevice, jitter, settle
from tests.support.model import churn
from tests.support.overlays import ORIGIN, SEEDS, Rig, patched

each_kind = pytest.mark.parametrize("kind", KINDS)


@each_kind
async def test_writes_and_flushes_need_no_lower_layer(kind):
    rig = await Rig.new(kind)
    writes = [(100, b"a" * 410), (8192, b"b" * 4096), (20_000, b"c" * 9000), (300, b"d")]
    async with await rig.open() as overlay:
        mend = rig.break_lower()
        for write in writes:
            await overlay.write(*write)
        await overlay.flush()
        assert await overlay.read(100, 200) == b"a" * 200
        assert overlay.figures()["pending_copies"] == 3
        assert not rig.lower.log
        with pytest.raises(StorageError, match="lower"):
            await overlay.settle()
        assert await rig.content(rig.disk.durable) == patched(rig.base, *writes)
        mend()
        await overlay.settle()
        assert await overlay.count_blocks() == (6, 0, 0)
        assert await overlay.read(0, overlay.size) == patched(rig.base, *writes)


async def test_a_read_finishes_the_copies_that_it_needs():
    rig = await Rig.new()
    async with await rig.open() as overlay:
        for offset in 100, 4196:
            await overlay.write(offset, b"x")
        assert await overlay.read(99, 4098) == patched(rig.base, (100, b"x"), (4196, b"x"))[99:4197]
        assert (overlay.pending_copies, len(rig.lower.log)) == (0, 1)


async def test_copies_run_by_themselves_merged_and_in_order_also_after_reopening():
    rig = await Rig.new()
    async with await rig.open() as overlay:
        rig.break_lower()
        for block in 9, 2, 1, 3:
            await overlay.write(block * PAGE + 5, b"x")
    async with await rig.open() as overlay:
        hold = Hold(rig.lower, "read")
        await hold.reached.wait()
        hold.release()
        await settle()
        assert rig.lower.requests("read") == [[(PAGE, 3 * PAGE)], [(9 * PAGE, PAGE)]]
        assert overlay.pending_copies == 0


@each_kind
@pytest.mark.parametrize("later", ["write", "zero", "shrink"])
async def test_a_later_change_neither_waits_for_a_running_copy_nor_loses_to_it(kind, later):
    rig = await Rig.new(kind, 64 * KIB)
    expected = patched(rig.base, (100, b"first"))
    async with await rig.open() as overlay:
        await overlay.write(100, b"first")
        hold = Hold(rig.lower, "read", done=True)
        copying = asyncio.ensure_future(overlay.settle())
        await hold.reached.wait()
        if later == "write":
            await overlay.write(2000, b"second")
            expected[2000:2006] = b"second"
        elif later == "zero":
            await overlay.zero(0, PAGE)
            expected[:PAGE] = bytes(PAGE)
        else:
            await overlay.resize(1000)
            await overlay.resize(64 * KIB)
            expected[1000:] = bytes(64 * KIB - 1000)
        await overlay.flush()
        hold.release()
        await copying
    assert await rig.content() == expected


async def test_a_copy_that_was_stopped_leaves_the_file_alone():
    rig = await Rig.new()
    async with await rig.open() as overlay:
        await overlay.write(100, b"x")
        hold = Hold(rig.lower, "read")
        await hold.reached.wait()
        await overlay.stop_copying()
        await overlay.flush()
        version = rig.disk.version
        hold.release()
        await settle()
        assert await overlay.read(0, PAGE) == patched(rig.base[:PAGE], (100, b"x"))
    assert rig.disk.version == version


async def test_a_full_queue_holds_writers_back_and_tells_them_if_it_cannot_move(monkeypatch):
    for module in copier, writer:
        monkeypatch.setattr(module, "OVERLAY_MAX_PENDING", 4)
    rig = await Rig.new()
    async with await rig.open() as overlay:
        mend = rig.break_lower()
        for block in range(4):
            await overlay.write(block * PAGE, b"x")
        await overlay.write(50 * PAGE, bytes(PAGE))
        with pytest.raises(StorageError, match="lower"):
            await overlay.write(4 * PAGE, b"x")
        mend()
        for block in range(4, 20):
            await overlay.write(block * PAGE, b"x")
            assert overlay.pending_copies <= 4


@each_kind
@pytest.mark.parametrize("seed", SEEDS)
async def test_concurrent_requests_match_a_model_over_a_slow_and_failing_layer(
    kind, seed, monkeypatch
):
    monkeypatch.setattr(flusher, "_SLACK_RECORDS", 8)
    monkeypatch.setattr(tables, "_CACHE_BYTES", 3 * KIB if seed & 2 else MIB)
    rig = await Rig.new(kind, 4 * MIB + 77, base_size=3 * MIB + 5, cache=seed & 1)
    rng, done = random.Random(seed), False

    async def copy_and_fail():
        while not done:
            await asyncio.sleep(0)
            if overlay.pending_copies > 3:
                await asyncio.gather(overlay.settle(), return_exceptions=True)

    async def flaky(self, start, end):
        data = await read_lower(self, start, end)
        if rng.random() < 0.3:
            raise StorageError("cannot read lower")
        return data

    read_lower = copier.Copier._read_lower
    monkeypatch.setattr(copier.Copier, "_read_lower", flaky)
    async with await rig.open() as overlay:
        jitter(rig.upper, rng)
        jitter(rig.lower, rng, 40)
        copying = asyncio.ensure_future(copy_and_fail())
        model = await churn(overlay, rig.base.ljust(overlay.size, b"\0"), seed, steps=600)
        done = True
        await copying
        await model.check(0, overlay.size, overlay.read(0, overlay.size))
        seen = await overlay.read(0, overlay.size)
    assert await rig.content(rig.disk.durable) == seen


@each_kind
async def test_changes_are_all_that_differs_from_the_lower_layer(kind):
    rig = await Rig.new(kind)
    async with await rig.open() as overlay:
        rig.break_lower()
        await overlay.write(100, b"x" * 10)
        await overlay.write(PAGE, b"y" * 5000)
        await overlay.zero(8 * PAGE, 2 * PAGE)
        await overlay.resize(50 * PAGE)
        await overlay.resize(100 * PAGE)
        assert [change async for change in overlay.changes()] == [
            Extent(100, 10, hole=False),
            Extent(PAGE, 5000, hole=False),
            Extent(8 * PAGE, 2 * PAGE, hole=True),
            Extent(50 * PAGE, 14 * PAGE, hole=True),
        ]
        assert await overlay.count_blocks() == (1, 2, 16)


@pytest.mark.parametrize("kind", ["multi", "single"])
async def test_zeroing_everything_gives_the_blocks_back_for_use_again(kind):
    rig = await Rig.new(kind, 5 * MIB)
    async with await rig.open() as overlay:
        await overlay.write(0, b"x" * 4 * MIB)
        length = rig.upper.size
        await overlay.trim(0, overlay.size)
        await overlay.flush()
        assert await overlay.extents(0, overlay.size) == [Extent(0, overlay.size, hole=True)]
        assert b"x" * 100 not in rig.disk.content
        await overlay.write(MIB + 1, b"y" * 3 * MIB)
        assert rig.upper.size == length
    assert await rig.content() == patched(bytes(5 * MIB), (MIB + 1, b"y" * 3 * MIB))


async def test_zeroing_a_huge_disk_costs_a_few_bytes():
    lower, upper = MemoryDevice(b"x" * PAGE, read_only=True), MemoryDevice(b"")
    lower.size = size = 500_000 * GIB
    await format_overlay(upper, size, "multi", ORIGIN)
    async with await Overlay.open(upper, lower) as overlay:
        await overlay.write(size // 2, b"x")
        await overlay.zero(0, size)
        assert await overlay.extents(0, size) == [Extent(0, size, hole=True)]
        with pytest.raises(InvalidError, match="at most"):
            await overlay.resize(4 * size)
    assert upper.size < 100 * KIB


async def test_the_single_level_table_scales_its_blocks_and_still_grows():
    rig = await Rig.new("single", 64 * MIB, base_size=MIB)
    writes = [(5, b"in transit"), (500_000, b"too"), (3 * MIB + 7, b"among zeros")]
    async with await rig.open() as overlay:
        assert overlay.header.block_size == 256 * KIB
        for write in writes:
            await overlay.write(*write)
        assert await overlay.read(0, 20) == patched(rig.base[:20], writes[0])
        await overlay.resize(GIB)
        await overlay.write(GIB - 3, b"end")
    async with await rig.open() as overlay:
        await overlay.settle()
        assert await overlay.read(0, 4 * MIB) == patched(rig.base + bytes(3 * MIB), *writes)
        assert await overlay.read(GIB - 5, 5) == b"\0\0end"


async def test_a_sparse_file_goes_on_past_its_first_group():
    rig = await Rig.new("sparse", 32 * MIB, base_size=0)
    data = random.Random(1).randbytes(3 * PAGE)
    async with await rig.open() as overlay:
        await overlay.write(edge := 8063 * PAGE - 9, data)
    async with await rig.open() as overlay:
        assert await overlay.read(edge - 1, len(data) + 2) == b"\0" + data + b"\0"


async def test_the_journal_stays_small():
    rig = await Rig.new(size=64 * KIB)
    async with await rig.open() as overlay:
        rig.break_lower()
        for offset in range(0, 40_000, 4):
            await overlay.write(offset, b"xxxx")
            if offset % 400 == 0:
                await overlay.flush()
        assert rig.upper.size < 200 * KIB
    assert await rig.content() == patched(rig.base, (0, b"x" * 40_000))


async def test_a_file_that_cannot_grow_still_flushes_every_write_that_it_took():
    rig, writes = await Rig.new(size=8 * MIB), []

    async def refuse_to_grow(op, done):
        if op == "resize":
            raise NoSpaceError("the disk is full")

    async def fill():
        for offset in range(7, 8 * MIB, 300 * KIB):
            await overlay.write(offset, b"x")
            writes.append((offset, b"x"))

    async with await rig.open() as overlay:
        rig.upper.gate = refuse_to_grow
        with pytest.raises(NoSpaceError):
            await fill()
        await overlay.settle()
    assert len(writes) > 5
    assert await rig.content(rig.disk.durable) == patched(rig.base, *writes)


@each_kind
async def test_creating_and_a_first_write_need_no_sync(kind):
    upper, lower = MemoryDevice(bytes(initial_length(MIB, kind))), MemoryDevice(bytes(MIB))
    await format_overlay(upper, MIB, kind, ORIGIN)
    async with await Overlay.open(upper, lower) as overlay:
        await overlay.write(5, b"x")
        await settle()
        assert {op for op, _ in upper.log} == {"read", "write"}


async def test_an_idle_overlay_costs_a_few_kilobytes_and_no_timer():
    rig = await Rig.new(size=PAGE)
    layers = [(MemoryDevice(rig.disk.content), MemoryDevice(rig.base)) for _ in range(50)]
    overlays = []
    tracemalloc.start()
    try:
        for upper, lower in layers:
            overlays.append(overlay := await Overlay.open(upper, lower))
            await overlay.write(5, b"x")
            await overlay.settle()
        gc.collect()
        mine = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(False, "*/tests/*")])
    finally:
        tracemalloc.stop()
    assert sum(trace.size for trace in mine.traces) < 50 * 10 * KIB
    timers = [(each._flusher._timer.handle, each._copier._timer) for each in overlays]
    assert set(timers) == {(None, None)}


async def test_zeroing_in_a_file_that_cannot_grow_leaves_it_able_to_flush():
    rig, writes = await Rig.new(size=40 * MIB), [(5, b"x")]

    async def refuse_to_grow(op, done):
        if op == "resize":
            raise NoSpaceError("the disk is full")

    async with await rig.open() as overlay:
        rig.upper.gate = refuse_to_grow
        await overlay.write(PAGE, b"y" * PAGE)
        await overlay.write(*writes[0])
        with suppress(NoSpaceError):
            for offset in range(2 * MIB, 40 * MIB, 2 * MIB):  # each needs a table
                await overlay.zero(offset, PAGE)
                writes.append((offset, bytes(PAGE)))
        await overlay.flush()
        await overlay.zero(PAGE, PAGE)  # the way to make room
    assert await rig.content(rig.disk.durable) == patched(rig.base, *writes, (PAGE, bytes(PAGE)))


async def test_writes_count_as_at_risk_until_their_records_are_durable():
    rig = await Rig.new()
    async with await rig.open() as overlay:
        await overlay.write(5, b"x")
        rig.disk.failing["write"] = NoSpaceError
        with pytest.raises(NoSpaceError):
            await overlay.flush()
        assert overlay.figures()["dirty_bytes"]
        rig.disk.failing.clear()
        await overlay.flush()
        assert not overlay.figures()["dirty_bytes"]


async def test_after_copying_has_stopped_one_flush_leaves_nothing_unsynced():
    rig = await Rig.new()
    async with await rig.open() as overlay:
        await overlay.write(0, b"x" * PAGE)
        await overlay.zero(0, PAGE)
        await overlay.stop_copying()
        await overlay.flush()
        assert rig.upper.log[-1][0] == "flush"


async def test_busy_writers_do_not_starve_a_reader_of_their_blocks():
    rig, turns = await Rig.new(), []

    async def rewrite(offset):
        while len(turns) < 1000 and not reading.done():
            await overlay.write(offset, b"x")
            turns.append(offset)

    async with await rig.open() as overlay:
        jitter(rig.upper, random.Random(0))
        jitter(rig.lower, random.Random(0))
        for block in range(8):
            await overlay.write(block * PAGE, b"x")
        reading = asyncio.create_task(overlay.read(0, 8 * PAGE))
        await asyncio.gather(*(rewrite(block * PAGE) for block in range(8)))
        await reading
    assert len(turns) < 1000
