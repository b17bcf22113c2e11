"""The power-loss Device does all that its failure model says, and nothing else."""

import pytest

from bassline.common.eager import detach
from bassline.common.errors import NoSpaceError, StorageError
from tests.support.memory import Hold
from tests.support.powerloss import Disk, Power, PowerCutError


def fates(disk):
    return {bytes(disk.survivor()) for _ in range(1000)}


async def test_an_unsynced_write_is_kept_dropped_or_torn_at_sectors():
    disk = Disk(b"......", sector=2)
    await disk.open().write(1, b"abc")
    assert fates(disk) == {b"......", b".a....", b"..bc..", b".abc.."}
    assert disk.content == b".abc.."


async def test_changes_survive_in_any_combination_until_a_flush():
    device = (disk := Disk(b"...")).open()
    await device.write(0, b"a")
    await device.zero(1, 1)
    await device.trim(2, 1)
    assert len(fates(disk)) == 8
    await device.flush()
    assert fates(disk) == {b"a\0\0"}


async def test_a_flush_does_not_cover_a_write_that_began_after_it():
    device = (disk := Disk(b".")).open()
    slow = Hold(device, "flush")
    flush = detach(device.flush())
    await device.write(0, b"a")
    slow.release()
    await flush
    assert fates(disk) == {b".", b"a"}


async def test_a_growth_is_in_doubt_until_a_flush():
    device = (disk := Disk(b"old")).open()
    await device.grow(6)
    await device.write(3, b"new")
    assert {bytes(disk.survivor()) for _ in range(200)} == {b"old", b"old\0\0\0", b"oldnew"}
    await device.flush()
    assert {bytes(disk.survivor()) for _ in range(50)} == {b"oldnew"}


async def test_a_resize_is_in_doubt_until_it_returns_and_flushes_nothing_else():
    device, during = (disk := Disk(b"....")).open(), set()
    await device.write(1, b"abc")
    disk.power.on_change = lambda: during.update(fates(disk))
    await device.resize(2)
    assert during == {b"....", b".abc", b"..", b".a"}
    await device.resize(3)
    assert fates(disk) == {b"..\0", b".a\0"}


async def test_a_cut_at_the_nth_write_stops_every_disk_on_the_supply():
    power = Power()
    first, second = Disk(b"..", power).open(), Disk(b"..", power).open()
    power.cut_at, power.odds = 3, [0]
    await first.write(0, b"a")
    await first.flush()
    await second.write(0, b"b")
    for request in (first.write(1, b"c"), second.read(0, 1), second.flush()):
        with pytest.raises(PowerCutError):
            await request
    assert power.survivors() == [b"a.", b".."]
    assert await first.disk.open().read(0, 2) == b"a."


async def test_a_failed_flush_drops_pages_and_never_succeeds_on_a_retry():
    device = (disk := Disk(b".")).open()
    await device.write(0, b"a")
    disk.failing["flush"], disk.power.odds = StorageError, [0]
    for _ in range(2):
        with pytest.raises(StorageError):
            await device.flush()
        disk.failing.clear()
    assert await device.read(0, 1) == b"."
    await disk.open().flush()


async def test_a_write_to_a_full_disk_fails_and_is_torn():
    device = (disk := Disk(bytes(64), sector=1)).open()
    disk.failing["write"] = NoSpaceError
    with pytest.raises(NoSpaceError):
        await device.write(0, b"a" * 64)
    assert set(disk.content) == set(b"a\0")
