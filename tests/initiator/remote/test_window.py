"""Disks that share a connection's command window, and the journals' space."""

import asyncio
import random

import pytest

from bassline.common.eager import detach
from bassline.common.errors import NoSpaceError
from bassline.common.limits import KIB, MAX_FRAME_DATA, MIB, WINDOW_REQUESTS
from bassline.common.segments import Segments
from bassline.common.wire.frames import Op
from bassline.initiator.remote.window import frames
from tests.simulation.rig import OLD, simulated
from tests.support.memory import Hold
from tests.support.model import churn


async def crowd(rig, opener, count, size):
    for number in range(count):
        rig.pool.add(f"{number}", bytes(size))
    return [await rig.open(f"{number}", opener) for number in range(count)]


def test_a_long_segment_is_cut_only_between_sectors():
    parts = list(frames(Segments.of([(3, 10), (1001, 9000)]), 4096))
    assert [(at, list(part)) for at, part in parts] == [
        (0, [(3, 10), (1001, 3095)]),
        (3105, [(4096, 4096)]),
        (7201, [(8192, 1809)]),
    ]


@simulated
async def test_a_lone_disk_fills_the_window(rig):
    volume, asked = await rig.open(cache="none"), []

    async def gate(op, done):
        asked.append(op)
        await asyncio.sleep(10)

    rig.pool.gate = gate
    reading = asyncio.gather(*(volume.read(0, 1) for _ in range(300)))
    await asyncio.sleep(1)
    assert len(asked) == WINDOW_REQUESTS
    await reading


@pytest.mark.parametrize("length", [1, MAX_FRAME_DATA])
@simulated
async def test_twenty_disks_whose_reads_hang_leave_room_for_another(rig, length):
    opener = rig.initiator(cache="none")
    sound, hung = await rig.open("disk", opener), await crowd(rig, opener, 20, length)
    hold = Hold(rig.pool, "read")
    reads = [detach(disk.read(0, length)) for disk in hung for _ in range(2 if length > 1 else 99)]
    await asyncio.sleep(1)
    await sound.write(0, b"new")
    await sound.flush()
    assert not any(read.done() for read in reads)
    hold.release()
    await asyncio.gather(*reads)


@simulated
async def test_a_write_that_is_cut_into_frames_says_exactly_which_parts_failed(rig):
    opener, disk = rig.initiator(cache="none"), rig.pool.add("disk", bytes(MIB) + OLD * 16)
    volume, *_ = await rig.open("disk", opener), await crowd(rig, opener, 1, 1)
    volume.window.budget.limit = 256 * KIB
    disk.fill_up()
    with pytest.raises(NoSpaceError) as failure:
        await volume.write(0, b"x" * 2 * MIB)
    failed = Segments(failure.value.failed)
    assert (failed.start, failed.end, failed.total, failed.ascending) == (0, MIB, MIB, True)
    assert disk.content[MIB:] == b"x" * MIB
    assert rig.target.requests[Op.WRITE] == 16


@simulated
async def test_a_journal_that_cannot_flush_makes_another_flush_only_a_little_more_often(rig):
    opener = rig.initiator(cache="none", journal=MIB)
    away, link = await rig.open("away", opener, route="other"), rig.link
    sound = await rig.open("sound", opener)
    rig.network.barred.add("other")
    link.cut()
    stalled = asyncio.gather(*(away.write(0, OLD) for _ in range(30)), return_exceptions=True)
    for _ in range(100):
        await sound.write(0, b"s" * 4096)
    assert 1 <= rig.target.requests[Op.FLUSH] <= 5
    assert opener._journals.used <= MIB
    await stalled


@pytest.mark.parametrize("cache", ["none", "writeback"])
@simulated
async def test_disks_in_a_tight_window_match_their_models_through_lost_connections(rig, cache):
    opener = rig.initiator(cache=cache, journal=256 * KIB)
    disks = await crowd(rig, opener, 3, MIB)
    (
        budget := disks[0].lower.window.budget if cache != "none" else disks[0].window.budget
    ).limit = MIB
    churns = (
        churn(disk, bytes(MIB), n, steps=120, longest=400_000) for n, disk in enumerate(disks)
    )
    working, rng = asyncio.gather(*churns), random.Random(0)
    for _ in range(3):
        await asyncio.sleep(rng.random() / 20)
        rig.link.cut()
    for disk, model in zip(disks, await working, strict=True):
        await model.check(0, MIB, disk.read(0, MIB))
        await disk.close()
    assert (budget.used, budget.members, opener._journals.used, opener._journals.members) == (
        0,
    ) * 4
