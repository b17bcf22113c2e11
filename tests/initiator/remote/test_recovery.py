"""What a remote volume does when the network or the target fails."""

import asyncio

import pytest

from bassline.common.eager import detach
from bassline.common.errors import (
    BusyError,
    FencedError,
    NoSpaceError,
    StorageError,
    UnsupportedError,
)
from bassline.common.limits import MIB, WINDOW_BYTES
from bassline.common.wire.frames import HEADER_SIZE
from bassline.target import connection
from tests.simulation.rig import OLD, simulated
from tests.support.memory import Hold


@simulated
async def test_every_kind_of_change_is_sent_again_in_order(rig):
    opener = rig.initiator(cache="none")
    rig.pool.add("base", b"base")
    base, volume = await rig.open("base", opener, read_only=True), await rig.open("disk", opener)
    await volume.write(0, b"0123456789")
    await volume.zero(1, 2)
    await volume.trim(4, 1)
    await volume.copy_from(base, 0, 6, 4)
    await volume.write(9, b"!")
    rig.lose_power()
    assert rig.pool.disks["disk"].content == OLD
    rig.start()
    await volume.flush()
    assert rig.pool.disks["disk"].durable[:11] == b"0\0\x003\x005bas!o"


@pytest.mark.parametrize("answered", [True, False])
@simulated
async def test_older_bytes_are_never_sent_again_over_newer_ones(rig, answered):
    volume, disk, seen = await rig.open(cache="none"), rig.pool.disks["disk"], []
    await volume.write(0, b"old old")
    if not answered:
        rig.link.peer.hold()
    writing = detach(volume.write(0, b"new"))
    await asyncio.sleep(0.1)
    rig.power.on_change = lambda: seen.append(bytes(disk.content[:7]))
    rig.link.cut()
    await writing
    await volume.flush()
    assert set(seen) == {b"new old"}


@simulated
async def test_what_an_unanswered_change_hid_is_stored_if_that_change_is_then_refused(rig):
    volume, disk = await rig.open(cache="none"), rig.pool.disks["disk"]
    await volume.write(0, b"kept")
    rig.lose_power()
    zeroing = detach(volume.zero(0, 8192, fast=True))
    usual = rig.pool.gate

    async def refuse(op, done):
        if op == "zero":
            raise UnsupportedError("not fast")
        await usual(op, done)

    rig.pool.gate = refuse
    rig.start()
    with pytest.raises(UnsupportedError):
        await zeroing
    assert await volume.read(0, 6) == b"keptoo"
    await volume.flush()
    assert disk.durable[:6] == b"keptoo"


@simulated
async def test_reads_go_on_while_every_write_and_every_sync_fails(rig):
    opener = rig.initiator(cache="none")
    rig.pool.add("base", b"base")
    base, volume = await rig.open("base", opener, read_only=True), await rig.open("disk", opener)
    disk, expected = rig.pool.disks["disk"], b"01\0\0base89oo"
    await volume.write(0, b"0123456789")
    await volume.zero(2, 2)
    await volume.copy_from(base, 0, 4, 4)
    rig.lose_power()
    disk.failing = {"write": NoSpaceError, "flush": NoSpaceError}
    rig.start()
    for _ in range(3):
        assert await volume.read(0, 12) == expected
        assert not any(extent.hole for extent in await volume.extents(0, 12))
        with pytest.raises(NoSpaceError):
            await volume.flush()
    await volume.wait_online()
    disk.failing.clear()
    await volume.flush()
    assert disk.durable[:12] == expected
    assert opener._journals.used == volume.figures()["unflushed_bytes"] == 0


@simulated
async def test_writes_go_on_although_what_is_owed_fills_the_journal(rig):
    disk = rig.pool.add("disk", bytes(MIB) + OLD)
    volume = await rig.open(cache="none", journal=4 * MIB)
    await volume.write(0, b"x" * MIB)
    rig.lose_power()
    disk.fill_up()
    rig.start()
    await volume.read(0, 1)
    volume._journal.space.limit = MIB
    for number in range(5):
        await volume.write(MIB + number, b"!")
    assert disk.content[MIB : MIB + 6] == b"!!!!!o"


@simulated
async def test_bytes_from_a_dead_connection_cannot_land_after_newer_ones(rig):
    volume = await rig.open(cache="none")
    dead = rig.link
    dead.hold(1)
    first = detach(volume.write(0, b"first"))
    await asyncio.sleep(0.1)
    dead.reset()
    await first
    await volume.write(0, b"newer")
    await volume.flush()
    await asyncio.sleep(30)
    assert rig.pool.disks["disk"].content[:5] == b"newer"


@simulated
async def test_a_write_stuck_in_the_disk_cannot_land_after_a_newer_one(rig):
    volume = await rig.open(cache="none")
    usual, stuck = rig.pool.gate, Hold(rig.pool, "write")
    first = detach(volume.write(0, b"first"))
    await stuck.reached.wait()
    rig.pool.gate = usual
    rig.link.cut()
    asyncio.get_running_loop().call_later(30, stuck.release)
    await first
    await volume.write(0, b"newer")
    await asyncio.sleep(60)
    assert rig.pool.disks["disk"].content[:5] == b"newer"


@simulated
async def test_a_write_damaged_at_any_byte_is_never_applied(rig):
    volume, disk, seen = await rig.open(cache="none"), rig.pool.disks["disk"], set()
    rig.power.on_change = lambda: seen.add(bytes(disk.content))
    for position in range(HEADER_SIZE + 4):
        rig.link.after(position, rig.link.damage)
        await volume.write(0, b"good")
        await volume.flush()
    assert seen == {b"good" + OLD[4:]}
    assert len(rig.network.ends) == 1 + HEADER_SIZE + 4


@simulated
async def test_a_reply_damaged_at_any_byte_is_never_served(rig):
    volume = await rig.open(cache="none")
    for position in range(HEADER_SIZE + 4):
        rig.link.peer.after(position, rig.link.peer.damage)
        assert await volume.read(0, 4) == b"oooo"
    assert len(rig.network.ends) == 1 + HEADER_SIZE + 4


@simulated
async def test_requests_fail_after_the_time_out_and_the_data_waits_for_the_target(rig):
    volume, loop = await rig.open(timeout=60), asyncio.get_running_loop()
    await volume.write(0, b"sent")
    await volume.write_back.drain()
    await volume.write(4, b"dirty")
    rig.kill()
    rig.lose_power()
    began = loop.time()
    with pytest.raises(StorageError, match="away for 60 s"):
        await volume.flush()
    assert loop.time() - began >= 60
    for request in (volume.read(0, 4), volume.write(99, b"x"), volume.flush()):
        with pytest.raises(StorageError):
            await request
    rig.start()
    await asyncio.sleep(2)
    await volume.flush()
    assert rig.pool.disks["disk"].durable == b"sentdirty" + OLD[9:]


@simulated
async def test_a_target_that_stays_away_is_dialled_once_or_twice_a_second(rig):
    await rig.open()
    connect, attempts = rig.network.connect, []
    rig.network.connect = lambda *arguments: attempts.append(1) or connect(*arguments)
    rig.kill()
    await asyncio.sleep(100)
    assert 100 <= len(attempts) <= 210


@simulated
async def test_a_copy_whose_source_has_changed_fails_the_next_flush(rig):
    opener = rig.initiator(cache="none")
    base, volume = await rig.open("base", opener, read_only=True), await rig.open("disk", opener)
    await volume.copy_from(base, 0, 0, 100)
    rig.network.barred.add("main")
    rig.lose_power()
    rig.start()
    async with await rig.open("base", route="other") as other:
        await other.write(0, b"changed")
    rig.network.barred.clear()
    with pytest.raises(FencedError, match="without its source"):
        await volume.flush()
    assert rig.pool.disks["disk"].content == OLD


@simulated
async def test_a_copy_whose_source_is_removed_fails_the_next_flush(rig):
    opener = rig.initiator(cache="none")
    base, volume = await rig.open("base", opener, read_only=True), await rig.open("disk", opener)
    await volume.copy_from(base, 0, 0, 100)
    rig.lose_power()
    del rig.pool.disks["base"]
    rig.start()
    with pytest.raises(StorageError, match="without its source"):
        await volume.flush()


@simulated
async def test_closing_a_source_makes_the_copies_from_it_durable(rig):
    opener = rig.initiator(cache="none")
    rig.pool.add("base", b"base")
    base, volume = await rig.open("base", opener, read_only=True), await rig.open("disk", opener)
    await volume.copy_from(base, 0, 0, 4)
    await base.close()
    assert rig.pool.disks["disk"].durable[:4] == b"base"


@pytest.mark.parametrize(
    ("window", "length", "admitted"), [(4, 1, 4), (256, 2 * MIB, WINDOW_BYTES // (2 * MIB))]
)
@simulated
async def test_no_more_is_in_flight_than_the_window_allows(rig, window, length, admitted):
    rig.pool.add("disk", bytes(length))
    volume = await rig.open(cache="none", window=window)
    stuck = Hold(rig.pool, "read")
    reads = [detach(volume.read(0, length)) for _ in range(admitted + 5)]
    await asyncio.sleep(100)  # keep-alives pass a full window
    (lease,) = rig.target.leases
    assert len(lease.device.requests("read")) == admitted
    stuck.release()
    assert await asyncio.gather(*reads) == [bytes(length)] * len(reads)
    assert len(rig.network.ends) == 1


@simulated
async def test_a_full_target_is_not_mistaken_for_another_kind_of_server(rig, monkeypatch):
    monkeypatch.setattr(connection, "MAX_CONNECTIONS", 1)
    await rig.open()
    with pytest.raises(BusyError, match=r"limit of 1 connections$"):
        await rig.open("second")
