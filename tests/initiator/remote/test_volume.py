"""A remote volume on a disk that fails, and its journal's space."""

import asyncio
from contextlib import suppress

import pytest

from bassline.common.eager import detach
from bassline.common.errors import InvalidError, NoSpaceError, StorageError
from bassline.common.limits import KIB
from tests.simulation.rig import OLD, simulated
from tests.support.memory import Hold


@pytest.mark.parametrize("error", [NoSpaceError, StorageError])
@pytest.mark.parametrize("what", ["write", "flush"])
@simulated
async def test_a_failing_disk_fails_the_flush_until_it_is_mended(rig, what, error):
    volume, disk = await rig.open(), rig.pool.disks["disk"]
    await volume.write(0, b"precious")
    disk.failing[what] = error
    for _ in range(3):
        with pytest.raises(error):
            await volume.flush()
    disk.failing.clear()
    await asyncio.sleep(2)
    await volume.flush()
    assert disk.durable[:8] == b"precious"


@simulated
async def test_what_was_read_after_a_failed_change_is_not_undone_by_a_resend(rig):
    volume, disk = await rig.open(), rig.pool.disks["disk"]
    await volume.write(0, b"a" * 8192)
    await volume.write_back.drain()
    disk.failing["write"] = NoSpaceError
    with pytest.raises(NoSpaceError):
        await volume.zero(0, 8192)
    disk.failing.clear()
    assert 0 in await volume.read(0, 8192)
    rig.link.cut()
    await volume.write(0, bytes(8192))  # the cache skips the zeros that it has read
    await volume.flush()
    assert disk.durable[:8192] == bytes(8192)


@simulated
async def test_a_shrink_whose_reply_never_came_leaves_no_end_that_is_gone(rig):
    volume, disk = await rig.open(timeout=10), rig.pool.disks["disk"]
    await volume.read(0, len(OLD))
    rig.network.barred.add("main")
    rig.link.peer.hold()
    with pytest.raises(StorageError):
        await volume.resize(100)
    rig.network.barred.clear()
    await asyncio.sleep(2)
    assert await volume.read(0, volume.size) == disk.content


@simulated
async def test_growing_adds_zeros_after_a_shrink_that_never_arrived(rig):
    volume = await rig.open(timeout=10)
    rig.network.barred.add("main")
    rig.link.hold()
    with pytest.raises(StorageError):
        await volume.resize(100)
    rig.network.barred.clear()
    await asyncio.sleep(2)
    kept = volume.size
    await volume.resize(2 * len(OLD))
    assert await volume.read(0, volume.size) == OLD[:kept].ljust(volume.size, b"\0")


@simulated
async def test_a_write_that_waited_for_space_is_not_left_to_resend_past_a_new_end(rig):
    volume = await rig.open(cache="none", journal=4 * KIB)
    await volume.write(0, b"a" * 3000)
    late = detach(volume.write(60_000, b"b" * 1000))
    later = detach(volume.write(62_000, b"c" * 1000))
    await volume.resize(4096)
    await asyncio.gather(late, later, return_exceptions=True)
    rig.link.cut()
    await volume.write(0, b"z")
    await volume.flush()
    assert rig.pool.disks["disk"].durable[:2] == b"za"


@simulated
async def test_a_shrink_is_not_starved_by_writes_that_go_on(rig):
    volume = await rig.open(cache="none")
    rig.pool.gate = lambda op, done: asyncio.sleep(0.01)

    async def write_until_shrunk(offset):
        for _ in range(200):
            await volume.write(offset, b"x")
            if len(rig.pool.disks["disk"].content) == 100:
                return True
        return False

    writers = [detach(write_until_shrunk(offset % 2)) for offset in range(6)]
    await volume.resize(100)
    assert all(await asyncio.gather(*writers))


@simulated
async def test_a_write_answered_after_its_volume_was_let_go_keeps_no_space(rig):
    opener = rig.initiator(cache="none")
    volume, stuck = await rig.open("disk", opener), Hold(rig.pool, "write")
    write = detach(volume.write(0, b"late"))
    await stuck.reached.wait()
    leaving = detach(volume.abandon())
    stuck.release()
    await leaving
    with suppress(StorageError, InvalidError):
        await write
    assert opener._journals.used == 0


@simulated
async def test_a_target_that_is_away_does_not_hold_up_the_volumes_of_another(rig):
    opener = rig.initiator(cache="none", journal=8 * KIB, timeout=60)
    away = await rig.open("away", opener, route="other")
    link = rig.link
    healthy = await rig.open("healthy", opener)
    await away.write(0, b"a" * 3000)
    rig.network.barred.add("other")
    link.cut()
    stalled = asyncio.gather(
        *(away.write(0, b"b" * 4000) for _ in range(3)), return_exceptions=True
    )
    await asyncio.sleep(1)
    for offset in range(0, 40_000, 4000):
        await healthy.write(offset, b"h" * 4000)
    assert not stalled.done()
    assert all(isinstance(outcome, StorageError) for outcome in await stalled)
    await healthy.write(0, b"H" * 6000)
    await healthy.flush()
    assert rig.pool.disks["healthy"].durable[:40_000] == b"H" * 6000 + b"h" * 34_000


@pytest.mark.parametrize("cause", ["age", "journal", "failed change"])
@simulated
async def test_old_bytes_from_a_failing_disk_leave_the_cache_whichever_flush_fails(rig, cause):
    volume, disk = await rig.open(), rig.pool.disks["disk"]
    await volume.zero(0, 8192)
    disk.lose_unsynced()  # which the disk will own up to at its next flush
    assert await volume.read(0, 4) == OLD[:4]
    disk.failing["flush"] = StorageError
    if cause == "age":
        await asyncio.sleep(6)
    elif cause == "journal":
        (space := volume.lower._journal.space).limit = 1
        space.relieve()
        await asyncio.sleep(0.1)
    else:
        disk.failing["write"] = StorageError
        with pytest.raises(StorageError):
            await volume.zero(16384, 8192)
    disk.failing.clear()
    await asyncio.sleep(2)
    assert await volume.read(0, 4) == disk.content[:4] == bytes(4)
