"""What a disk's refusal of some bytes leaves behind, on a simulated target."""

import asyncio

import pytest

from bassline.common.eager import detach
from bassline.common.errors import FencedError, LinkError, NoSpaceError, StorageError
from bassline.common.limits import MIB
from bassline.initiator.formats.overlay.opening import create_overlay
from bassline.initiator.formats.qcow2.create import Layout, create_image
from tests.simulation.disk import PAGE
from tests.simulation.rig import OLD, simulated, source
from tests.support.memory import Hold

HOLE = len(OLD)


def add_with_hole(rig):
    return rig.pool.add("disk", OLD + bytes(len(OLD)))


@pytest.mark.parametrize("name", ["d.img", "d.qcow2", "d.bcow"])
@pytest.mark.parametrize("cache", ["writethrough", "none"])
@simulated
async def test_a_write_that_was_refused_fails_no_other_and_never_lands(rig, name, cache):
    opener = rig.initiator(cache=cache)
    rig.pool.add("d.img", bytes(MIB))
    if name == "d.qcow2":
        await create_image(opener, source(name), MIB, Layout())
    elif name == "d.bcow":
        await create_overlay(opener, source(name), source("d.img"))
    device = await opener.open(source(name))
    await device.write(0, OLD)
    rig.pool.disks[name].fill_up()
    refused, overwrite = detach(device.write(MIB // 2, OLD)), detach(device.write(0, b"new"))
    with pytest.raises(NoSpaceError):
        await refused
    await overwrite
    rig.pool.disks[name].capacity = None
    await device.flush()
    assert (await device.read(0, 4), await device.read(MIB // 2, 4)) == (b"newo", bytes(4))


@simulated
async def test_a_short_zero_that_fails_under_write_through_fails_no_later_flush(rig):
    device = await rig.open(cache="writethrough")
    rig.pool.disks["disk"].bad.add(0)
    with pytest.raises(StorageError):
        await device.zero(0, 512)
    await device.flush()


@simulated
async def test_a_bad_block_is_mended_from_a_page_that_was_read_beside_unflushed_changes(rig):
    device, disk = await rig.open(), rig.pool.disks["disk"]
    await device.write(5 * PAGE, b"unflushed")
    await device.origin()
    await device.read(0, PAGE)
    disk.bad.add(0)
    await device.write(0, b"patch")
    with pytest.raises(StorageError):  # until then, the rest of the page may be stale
        await device.flush()
    await device.flush()
    assert disk.durable[:PAGE] == b"patch" + OLD[5:PAGE]


@simulated
async def test_bytes_that_were_owed_do_not_land_on_the_good_part_of_a_later_write(rig):
    disk, device = add_with_hole(rig), await rig.open(keepalive=0.2)
    await device.write(HOLE, b"owed")
    await device.origin()
    rig.lose_power()
    disk.fill_up()
    rig.start()
    await asyncio.sleep(2)
    disk.fill_up(spare=1)
    resend = Hold(rig.pool, "write")
    rig.link.cut()
    await resend.reached.wait()
    await device.write(HOLE, b"good")
    await device.write(HOLE + 2 * PAGE, b"no room")
    sending = detach(device.origin())
    resend.release()
    with pytest.raises(NoSpaceError):
        await sending
    rig.link.cut()
    disk.capacity = None
    await device.flush()
    assert disk.durable[HOLE:][:4] == b"good"


@simulated
async def test_the_zeros_that_an_owed_trim_reads_as_are_not_compared_with_later(rig):
    device, disk = await rig.open(keepalive=0.2), rig.pool.disks["disk"]
    await device.trim(0, PAGE)
    rig.lose_power()
    disk.failing["write"] = StorageError
    rig.start()
    assert await device.read(0, PAGE) == bytes(PAGE)
    disk.failing.clear()
    put, disk.put = disk.put, lambda *_: None  # a trim may do nothing
    await device.flush()
    disk.put = put
    await device.write(0, bytes(PAGE))
    await device.flush()
    assert disk.durable[:PAGE] == bytes(PAGE)


@pytest.mark.parametrize("by", ["a refused write", "a copy"])
@simulated
async def test_a_restore_is_noticed_whatever_has_flushed_the_volume(rig, by):
    disk, device = add_with_hole(rig), await rig.open(cache="none")
    older, then = bytes(disk.content), disk.modified
    if by == "a copy":
        await device.copy_from(device, 0, HOLE, PAGE)
    else:
        await device.write(0, b"new")
        disk.fill_up()
        with pytest.raises(NoSpaceError):
            await device.write(HOLE, b"no room")
    await device.flush()
    await rig.stop()
    disk.overwrite(older, modified=then)
    rig.start()
    with pytest.raises(FencedError, match="restored"):
        await device.read(0, 1)


@pytest.mark.parametrize("again", ["open", "remove"])
@pytest.mark.parametrize("lost", ["close", "reply to open"])
@simulated
async def test_a_restarted_target_does_not_keep_a_volume_from_the_one_who_let_go(rig, lost, again):
    opener = rig.initiator()
    await rig.open("other", opener)
    if lost == "close":
        device = await rig.open(opener=opener)
        rig.kill()
        await device.abandon()
    else:
        rig.link.peer.hold()
        opening = detach(rig.open(opener=opener))
        await asyncio.sleep(1)
        rig.kill()
        rig.link.cut()
        with pytest.raises(LinkError):
            await opening
    rig.start()
    if again == "open":
        assert await (await rig.open(opener=opener)).read(0, 4) == b"oooo"
    else:
        await opener.remove(source("disk"))
        assert "disk" not in rig.pool.disks


@simulated
async def test_another_size_fences_a_writer_whose_own_resize_was_refused(rig):
    device, disk = await rig.open(cache="none"), rig.pool.disks["disk"]
    disk.failing["write"] = StorageError
    with pytest.raises(StorageError):
        await device.resize(MIB)
    disk.failing.clear()
    await device.flush()
    rig.kill()
    disk.overwrite(OLD + b"x", modified=disk.modified)
    rig.start()
    with pytest.raises(FencedError, match="from 65536 to 65537 bytes"):
        await device.read(0, 1)
