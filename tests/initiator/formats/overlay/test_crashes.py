"""Power loss and failing disks at every write, with copies pending."""

import itertools
import random
from contextlib import suppress

import pytest

from bassline.common.eager import run_all
from bassline.common.errors import BasslineError, NoSpaceError
from bassline.common.limits import KIB, MIB
from bassline.initiator.formats.overlay import copier, flusher
from bassline.initiator.formats.overlay.layout import (
    KINDS,
    PAGE,
    Origin,
    change_header,
    empty_overlay,
    read_header,
)
from bassline.initiator.formats.overlay.tables import Tables
from tests.support.memory import jitter
from tests.support.overlays import ORIGIN, SEEDS, Rig, patched
from tests.support.promises import Promises, assert_kept

FLUSH, SETTLE = ("flush",), ("settle",)
EVERYTHING = [
    ("write", 100, 410),
    ("write", 8000, 9000),
    FLUSH,
    ("write", 300, 1000),
    ("write", 30_000, 10),
    ("zero", 7000, 6000),
    FLUSH,
    ("write", 3000, 50),
    SETTLE,
    ("write", 9000, 20),
    ("write", 41_000, 600),
    FLUSH,
    ("zero", 28 * KIB, 16 * KIB),
    FLUSH,
    ("write", 50_000, 3000),
    ("write", 41_500, 5),
    FLUSH,
    ("resize", 50_100),
    ("resize", 70_000),
    ("write", 60_000, 30),
    SETTLE,
    FLUSH,
]
# Over three regions, of which the middle one is zeroed whole.
REGIONS = [
    ("write", 5, 10),
    ("write", 3 * MIB + 5, 10),
    FLUSH,
    ("write", 4 * MIB + 5, 10),
    ("zero", 504 * PAGE, 504 * PAGE + 100),
    FLUSH,
    SETTLE,
    FLUSH,
]


@pytest.fixture(autouse=True)
def _copies_only_on_demand(monkeypatch):
    monkeypatch.setattr(copier, "_QUIET_SECONDS", 3600)


@pytest.fixture(params=["appending", "compacting"])
def _each_journal(request, monkeypatch):
    if request.param == "compacting":
        monkeypatch.setattr(flusher, "_SLACK_RECORDS", -1000)


async def perform(promises, overlay, step):
    await (overlay.settle() if step == SETTLE else promises.perform(overlay, *step))


async def crash_everywhere(rig, steps, draws=4):
    promises, crashes = Promises(rig.base), []

    def crash():
        crashes.extend((rig.disk.survivor(), promises.frozen()) for _ in range(draws))

    rig.disk.power.odds, rig.disk.power.on_change = [0, 0.3, 0.5, 0.8, 1], crash
    async with await rig.open() as overlay:
        for step in steps:
            await perform(promises, overlay, step)
            crash()
    for file, promised in crashes:
        assert_kept(content := await rig.content(file), *promised)
        # Going on from there trusts nothing that the crash left lying about.
        after = Rig(rig.base, file)
        async with await after.open() as overlay:
            await overlay.zero(20 * KIB, PAGE)
            await overlay.write(20 * KIB + 9, b"new")
            await overlay.settle()
        assert await after.content() == patched(content, (20 * KIB, bytes(PAGE)), (20489, b"new"))


@pytest.mark.usefixtures("_each_journal")
@pytest.mark.parametrize("cache", [False, True])
@pytest.mark.parametrize("kind", KINDS)
async def test_power_loss_at_any_write_loses_nothing_that_was_flushed(kind, cache):
    await crash_everywhere(await Rig.new(kind, 64 * KIB, cache=cache), EVERYTHING)


@pytest.mark.usefixtures("_each_journal")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", SEEDS)
async def test_power_loss_among_concurrent_writes_flushes_and_copies(kind, seed):
    rig, rng = await Rig.new(kind, 64 * KIB, seed=seed, cache=seed & 1), random.Random(seed)
    flushed, begun, done, crashes = [], [], [], []
    # No two overlap, but most share a block.
    ranges = [(at, rng.randint(1, 500)) for at in range(0, 32 * KIB, 500)][:-1]
    ranges += [(at, PAGE) for at in range(32 * KIB, 64 * KIB, PAGE)]

    async def step(offset, length):
        begun.append(change := (offset, rng.choice([bytes, rng.randbytes])(length)))
        await (overlay.write(*change) if any(change[1]) else overlay.zero(offset, length))
        done.append(change)
        if (dice := rng.random()) < 0.3:
            covered = list(done)
            await overlay.flush()
            flushed.extend(covered)
        elif dice < 0.4:
            await overlay.read(offset - offset % PAGE, PAGE)

    def crash():
        crashes.append((rig.disk.survivor(), patched(rig.base, *flushed), list(begun)))

    async with await rig.open() as overlay:
        jitter(rig.upper, rng)
        jitter(rig.lower, rng, 30)
        rig.disk.power.on_change = crash
        await run_all(itertools.starmap(step, rng.sample(ranges, len(ranges))), 6)
    for file, promised, possible in crashes:
        doubts = [(at, data) for at, data in possible if promised[at : at + len(data)] != data]
        assert_kept(await rig.content(file), promised, doubts, {len(promised)})


async def test_power_loss_while_a_whole_region_is_zeroed_loses_nothing_else():
    rig = await Rig.new(size=4 * MIB + PAGE)
    rig.base = patched(rig.base, (504 * PAGE + PAGE, bytes(502 * PAGE)))
    promises, crashes = Promises(rig.base), []
    rig.disk.power.on_change = lambda: crashes.append((rig.disk.survivor(), promises.frozen()))
    async with await rig.open() as overlay:
        for step in REGIONS:
            await perform(promises, overlay, step)
    for file, promised in crashes:
        assert_kept(await rig.content(file), *promised)
    assert await rig.content(rig.disk.durable) == promises.flushed


@pytest.mark.parametrize("flaw", ["no barrier", "no journal", "early anchor"])
async def test_the_crashes_would_show_a_flaw(flaw, monkeypatch):
    rig, write, held = await Rig.new(size=64 * KIB), Tables.write, []

    async def append_with_no_barrier(self, changes, records):
        records += await self._create_tables(changes)
        await self._journal.append(bytes(records), self._blocks.space)
        await self._blocks.tables.write(changes)
        await self._journal.anchor()
        await self._blocks.upper.flush()

    async def write_with_the_anchor(self, changes):
        held.append(lambda: write(self, changes))

    async def anchor_with_the_tables(self, anchor=flusher.Journal.anchor):
        await anchor(self)
        await held.pop()()

    if flaw == "no barrier":
        monkeypatch.setattr(flusher.Flusher, "_append", append_with_no_barrier)
    elif flaw == "no journal":
        monkeypatch.setattr(flusher.Flusher, "note_written", lambda *_: None)
    else:
        monkeypatch.setattr(flusher, "_SLACK_RECORDS", -1000)
        monkeypatch.setattr(Tables, "write", write_with_the_anchor)
        monkeypatch.setattr(flusher.Journal, "anchor", anchor_with_the_tables)
    with pytest.raises((AssertionError, BasslineError)):
        await crash_everywhere(rig, EVERYTHING)


@pytest.mark.usefixtures("_each_journal")
@pytest.mark.parametrize("kind", ["multi", "sparse"])
async def test_a_disk_that_is_full_at_any_write_loses_nothing_and_goes_on(kind):
    for failing in itertools.count(1):
        rig = await Rig.new(kind, 64 * KIB, seed=failing)
        promises, changes = Promises(rig.base), itertools.count(1)

        async def gate(op, done, rig=rig, changes=changes, failing=failing):
            if op not in ("read", "flush") and not done:
                rig.disk.failing = {"write": NoSpaceError} if next(changes) == failing else {}

        async with await rig.open() as overlay:
            rig.upper.gate = gate
            for step in EVERYTHING:
                with suppress(NoSpaceError):
                    await perform(promises, overlay, step)
                if rig.disk.failing:
                    assert_kept(await rig.content(rig.disk.survivor()), *promises.frozen())
            await promises.perform(overlay, *FLUSH)
        assert_kept(await rig.content(rig.disk.durable), *promises.frozen())
        if next(changes) <= failing:
            break
    assert failing > 30


async def test_pages_that_a_crash_orphaned_are_used_again():
    rig, lengths = await Rig.new(size=MIB), []
    for _ in range(3):
        overlay = await rig.open()
        await overlay.write(0, b"x" * MIB)
        lengths.append(rig.upper.size)
        rig.disk.power.cut()
        await overlay.abandon()
    assert len(set(lengths)) == 1


async def test_a_page_that_a_killed_process_freed_is_not_reused_before_that_is_durable():
    rig = await Rig.new()
    overlay = await rig.open()
    await overlay.write(0, b"a" * PAGE)
    await overlay.flush()
    await overlay.zero(0, PAGE)
    rig.disk.power.on_change = rig.disk.power.kill  # once the entry is in the page cache
    with pytest.raises(BasslineError):
        await overlay.flush()
    await overlay.abandon()
    rig.disk.power.on_change = lambda: None
    async with await rig.open() as overlay:
        await overlay.write(PAGE, b"b" * PAGE)
        for _ in range(50):
            assert b"b" not in (await rig.content(rig.disk.survivor()))[:PAGE]


async def test_the_header_changes_whole_or_not_at_all():
    rig, crashes = await Rig.new(), []
    async with await rig.open() as overlay:
        await overlay.write(5, b"x")
    first, second = Origin("é" * 1500, "qcow2", bytes(64)), Origin("other", "bcow", b"2")
    rig.disk.power.on_change = lambda: crashes.extend(rig.disk.survivor() for _ in range(20))
    async with rig.disk.open() as upper:
        await change_header(upper, origin=first, committing=True)
        await empty_overlay(upper, origin=second, committing=False)
    states = set()
    for file in crashes:
        header = await read_header(Rig(b"", file).disk.open())
        states.add((header.origin, header.committing, await rig.content(file) == rig.base))
    assert states == {
        (ORIGIN, False, False),
        (first, True, False),
        (first, True, True),
        (second, False, True),
    }
