"""Handing a volume over, on a virtual clock. `a` starts first, and so begins with the volume."""

import asyncio
from pathlib import Path
from types import SimpleNamespace

import pytest

from bassline.common.eager import detach
from bassline.common.errors import (
    BusyError,
    FencedError,
    InvalidError,
    LinkError,
    StorageError,
    UnsupportedError,
)
from bassline.common.limits import MIB
from bassline.common.wire import messages
from bassline.initiator.disks import volumes
from bassline.initiator.disks.migration import open_migratable, opening
from bassline.initiator.disks.opener import Opener
from bassline.initiator.formats.overlay.opening import create_overlay
from bassline.initiator.formats.qcow2.chain import Chain
from bassline.target import login
from tests.simulation.rig import OLD, simulated, source
from tests.support.migration import migratable

TIMEOUT = 60


async def start(rig, host, name="disk", **options):
    if name not in rig.pool.disks:
        rig.pool.add(name, OLD)
    opener = rig.initiator(name=host, timeout=TIMEOUT, keepalive=1)
    return await migratable(opener, source(name, host), **options)


async def pair(rig, name="disk"):
    return await start(rig, "a", name), await start(rig, "b", name)


def state(device):
    return device.figures()["state"]


def cut_off(rig, link, host):
    rig.network.barred.add(host)
    link.cut()


async def make(rig, name):
    rig.pool.add("base", OLD)
    async with rig.initiator() as opener:
        if name.endswith(".bcow"):
            await create_overlay(opener, source(name), source("base"), size=MIB)
        else:
            await volumes.create(opener, source(name), MIB)


@pytest.mark.parametrize("name", ["disk", "disk.qcow2", "disk.bcow"])
@simulated
async def test_each_side_sees_what_the_other_wrote_and_never_flushed(rig, name):
    await make(rig, name)
    a, b = await pair(rig, name)
    assert (state(a), state(b), b.size) == ("connected", "standby", MIB)
    for turn in range(1, 5):
        await a.write(70_000 * turn, data := bytes([turn]) * 5000)
        await a.write(0, data)
        assert await b.read(70_000 * turn, 5000) == await b.read(0, 5000) == data
        assert (state(a), state(b)) == ("standby", "connected")
        a, b = b, a
    await a.resize(2 * MIB)
    assert (await start(rig, "c", name)).size == 2 * MIB
    await b.read(0, 1)
    assert b.size == 2 * MIB


@simulated
async def test_a_flush_a_hint_or_a_stop_on_standby_leaves_the_volume_where_it_is(rig):
    a, b = await pair(rig)
    await a.write(0, b"new")
    epoch = rig.pool.epochs["disk"]
    await b.flush()
    await b.prefetch(0, 100)
    with pytest.raises(InvalidError):
        await b.read(len(OLD), 1)
    await b.close()
    assert rig.pool.epochs["disk"] == epoch
    assert a.figures()["dirty_bytes"] == 3


@simulated
async def test_a_cancelled_migration_leaves_the_guest_where_it_was(rig):
    a, b = await pair(rig)
    await a.write(0, b"new")
    await b.read(0, 512)
    await b.close()
    assert await a.read(0, 4) == b"newo"


@simulated
async def test_sides_that_are_always_busy_all_get_their_turns(rig):
    async def work(device, offset):
        for count in range(200):
            await device.write(offset, bytes([count]))
            await asyncio.sleep(0.005)
            done[offset] += 1
        return min(done)

    sides, done = [*await pair(rig), await start(rig, "c")], [0, 0, 0]
    assert min(await asyncio.gather(*map(work, sides, range(3)))) > 50
    assert await sides[0].read(0, 3) == bytes([199]) * 3


@simulated
async def test_a_holder_that_is_cut_off_keeps_its_volume_and_its_writes(rig):
    a = await start(rig, "a")
    await a.write(0, b"new")
    cut_off(rig, rig.link, "a")
    b = await start(rig, "b")
    with pytest.raises(StorageError, match=r"export on a has not let go.*--force"):
        await b.read(0, 3)
    reading = detach(b.read(0, 3))
    rig.kill()
    rig.start()
    await asyncio.sleep(TIMEOUT / 2)
    rig.network.barred.clear()
    assert await reading == b"new"


@simulated
async def test_a_holder_that_cannot_flush_keeps_its_volume_and_goes_on_serving(rig):
    a, b = await pair(rig)
    await a.write(0, b"new")
    rig.pool.disks["disk"].failing["write"] = StorageError
    reading = detach(b.read(0, 3))
    await asyncio.sleep(10)
    assert (await a.read(0, 3), reading.done()) == (b"new", False)
    rig.pool.disks["disk"].failing.clear()
    assert await reading == b"new"


@simulated
async def test_a_holder_that_stops_unflushed_is_overruled_only_by_force(rig):
    a, b = await pair(rig)
    await a.write(0, b"new")
    await a.abandon()
    with pytest.raises(StorageError, match="has not let go"):
        await b.read(0, 3)
    await start(rig, "c", force=True)
    assert await b.read(0, 3) == b"ooo"


@simulated
async def test_a_holder_that_was_forced_out_does_not_come_back_without_its_writes(rig):
    a = await start(rig, "a")
    await a.write(0, b"new")
    await (await start(rig, "b", force=True)).close()
    with pytest.raises(FencedError):
        await a.read(0, 3)
    with pytest.raises(FencedError):
        await a.flush()


@simulated
async def test_a_writer_that_is_not_migratable_is_not_overruled_even_while_it_is_away(rig):
    plain, link = await rig.open(route="plain"), rig.link
    await plain.write(0, b"new")
    with pytest.raises(BusyError, match="open for writing by plain"):
        await start(rig, "a")
    cut_off(rig, link, "plain")
    await asyncio.sleep(1)
    with pytest.raises(BusyError, match="did not close it"):
        await start(rig, "a")
    rig.network.barred.clear()
    await plain.close()
    assert await (await start(rig, "a")).read(0, 3) == b"new"


@simulated
async def test_a_standby_does_not_go_on_after_a_writer_that_was_not_migratable(rig):
    a, b = await pair(rig)
    with pytest.raises(BusyError):
        await rig.open()
    await a.close()
    await (await rig.open()).close()
    with pytest.raises(StorageError, match="was not migratable"):
        await b.read(0, 1)


@pytest.mark.parametrize("lost", ["the request", "the reply"])
@simulated
async def test_a_release_that_is_cut_short_is_made_again(rig, lost):
    a, link = await start(rig, "a"), rig.link
    b = await start(rig, "b")
    link.after(0, link.cut) if lost == "the request" else link.peer.after(56, link.cut)
    assert await b.read(0, 3) == b"ooo"
    assert await a.read(0, 3) == b"ooo"


@simulated
async def test_a_side_that_gets_the_volume_and_cannot_open_it_gives_it_back(rig):
    await make(rig, "disk.bcow")
    a, b = await pair(rig, "disk.bcow")
    base = rig.pool.disks.pop("base")
    with pytest.raises(StorageError, match="no volume base"):
        await b.read(0, 1)
    rig.pool.disks["base"] = base
    assert await a.read(0, 1) == b"o"


@simulated
async def test_a_side_that_cannot_reach_its_base_does_not_keep_the_volume_while_it_tries(rig):
    await make(rig, "disk.bcow")
    a, b = await pair(rig, "disk.bcow")

    class CutOff(Opener):
        async def open_uncached(self, source, **options):
            if source.name == "base":
                raise LinkError("its target is out of reach")
            return await super().open_uncached(source, **options)

    b._custodian._opener.__class__ = CutOff
    reading = detach(b.read(0, 1))
    await asyncio.sleep(1)
    assert await asyncio.wait_for(detach(a.read(0, 1)), 1) == b"o"
    with pytest.raises(StorageError, match="out of reach"):
        await reading


@simulated
async def test_a_request_left_on_a_dead_connection_does_not_win_the_volume_later(rig):
    a = await start(rig, "a")
    b, link = await start(rig, "b"), rig.link
    async with a.held():
        reading = detach(b.read(0, 3))
        await asyncio.sleep(0.1)
        link.silence()
        link.reset()  # the target does not hear of it
        closing = detach(b.close())
        await asyncio.sleep(0.1)
    with pytest.raises(InvalidError):
        await reading
    await closing
    await asyncio.sleep(1)
    assert await a.read(0, 3) == b"ooo"


@simulated
async def test_a_volume_that_is_held_stays_and_its_stack_can_be_found(rig):
    await make(rig, "disk.qcow2")
    a, b = await pair(rig, "disk.qcow2")
    assert b.find(Chain) is None
    async with b.held():
        reading = detach(a.read(0, 3))
        await asyncio.sleep(10)
        await b.find(Chain).write(0, b"new")
        await b.resize(2 * MIB)
        assert not reading.done()
    assert await reading == b"new"


@simulated
async def test_an_export_that_stopped_while_the_target_was_away_has_its_volume_back(rig, tmp_path):
    a, b = [await start(rig, "a", folder=tmp_path) for _ in range(2)]
    assert state(b) == "standby"
    await b.close()
    await rig.stop()
    await a.close()
    rig.start()
    assert state(await start(rig, "elsewhere")) == "standby"
    async with await start(rig, "a", folder=tmp_path) as again:
        assert state(again) == "connected"
    assert not list(tmp_path.iterdir())


@simulated
async def test_a_machine_that_has_booted_again_has_its_volume_back(rig, monkeypatch, tmp_path):
    for name in "_MACHINE_ID", "_BOOT_ID":
        (file := tmp_path / name).write_text("1")
        monkeypatch.setattr(opening, name, file)
    await start(rig, "a")
    cut_off(rig, rig.link, "a")
    await asyncio.sleep(1)
    assert state(await start(rig, "same-boot")) == "standby"
    opening._BOOT_ID.write_text("2")
    opening._MACHINE_ID.write_text("2")
    assert state(await start(rig, "other-machine")) == "standby"
    opening._MACHINE_ID.write_text("1")
    assert state(await start(rig, "next-boot")) == "connected"


@simulated
async def test_a_clone_of_a_machine_is_not_taken_for_its_next_boot(rig, monkeypatch):
    async def start_on(boot):
        monkeypatch.setattr(opening, "_machine", lambda: ("clone", boot))
        return await start(rig, boot)

    monkeypatch.setattr(opening, "_machine", lambda: ("other", "boot"))
    other = await start(rig, "other")
    a, link = await start_on("a"), rig.link
    b = await start_on("b")
    await other.close()
    await a.write(0, b"new")
    cut_off(rig, link, "a")
    reading = detach(b.read(0, 3))
    await asyncio.sleep(10)
    rig.network.barred.clear()
    assert await reading == b"new"
    with pytest.raises(BusyError, match="same machine ID and host name"):
        await start_on("c")


@simulated
async def test_an_older_target_is_refused_before_anything_is_opened(rig, monkeypatch):
    def encode(handover, **fields):
        return messages.encode(**fields)

    monkeypatch.setattr(login, "messages", SimpleNamespace(Message=messages.Message, encode=encode))
    plain = await rig.open()
    with pytest.raises(UnsupportedError, match=r"too old.*upgrade it"):
        await start(rig, "a", force=True)
    await plain.flush()
    assert state(plain) == "connected"


@simulated
async def test_a_local_file_and_a_reader_are_refused(rig):
    with pytest.raises(InvalidError, match="local file"):
        await open_migratable(rig.initiator(), Path("disk"), None)
    with pytest.raises(InvalidError, match="leave out --migratable"):
        await open_migratable(rig.initiator(), source("disk"), None, read_only=True)
