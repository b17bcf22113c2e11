import asyncio
import os
from contextlib import suppress
from pathlib import Path

import pytest

from bassline.common.eager import detach
from bassline.common.errors import (
    BusyError,
    ExistsError,
    FencedError,
    InvalidError,
    LinkError,
)
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.qcow2 import file, snapshot
from bassline.initiator.formats.qcow2.chain import Chain
from bassline.initiator.formats.qcow2.snapshot import take_snapshot
from bassline.initiator.source import parse_source
from tests.support import qemu
from tests.support.memory import Hold
from tests.support.model import churn
from tests.support.reshaping import TOP, Judge, backing_names, crashes_of, mixed_chain, shown
from tests.support.storage import PowerLossStorage, dump


@pytest.fixture(autouse=True)
def small_files(monkeypatch):
    monkeypatch.setattr(file, "_LEAST_GROWTH", 0)


@pytest.mark.parametrize("seed", range(5))
async def test_snapshots_under_concurrent_writers_lose_nothing(tmp_path, seed):
    names = mixed_chain(tmp_path, seed, depth=3)
    storage, taken = PowerLossStorage.of(tmp_path, seed=seed, jittery=True), {}
    async with await Chain.open(storage, TOP, read_only=False) as chain:
        final = qemu.content(tmp_path / TOP)
        for name in "s0.qcow2", "s1.qcow2", "s2.qcow2":
            taking = detach(take_snapshot(chain, name, patience=0))
            while not taking.done():
                model = await churn(chain, final, storage.power.rng.random(), steps=150)
                await model.check(0, chain.size, chain.read(0, chain.size))
                final = await chain.read(0, chain.size)
            await taking
            taken[name] = storage.contents()[name]
    assert not storage.open_devices()
    assert storage.contents().keys() == {*names, *taken, "top.qcow2.index"}
    assert all(storage.contents()[name] == content for name, content in taken.items())
    folder = dump(storage.contents(), tmp_path / "after")
    qemu.assert_same(qemu.content(folder / TOP), final)
    qemu.assert_same(await shown(storage), final)
    for name in *taken, TOP:
        qemu.check(folder / name)


async def test_power_loss_at_every_write_keeps_the_disk_and_a_rerun_finishes(tmp_path):
    names = mixed_chain(tmp_path, 4, depth=3)
    expected, judge = qemu.content(tmp_path / TOP), Judge(tmp_path)

    async def work(chain):
        await chain.write(5000, expected[5000:90000])  # unflushed, and so part of the snapshot
        await take_snapshot(chain, "s.qcow2", patience=0)

    crashes = await crashes_of(tmp_path, work)
    assert len(crashes) > 15
    for files in crashes:
        judge.check(files, TOP.name)
        qemu.assert_same(await shown(storage := PowerLossStorage(files)), expected)
        async with await Chain.open(storage, TOP, read_only=False) as chain:
            assert (await take_snapshot(chain, "s.qcow2", patience=0)).layers == 4
        assert storage.contents().keys() == {*names, "s.qcow2", "top.qcow2.index"}
        for name in TOP, "s.qcow2":
            qemu.assert_same(await shown(storage, name), expected)


def interfere(storage, top, before=None, after=None):
    """Calls these around the swap that involves the top."""
    swap = storage.swap

    async def swap_with_trouble(a, b):
        if a == top and before:
            await before()
        await swap(a, b)
        if a == top and after:
            await after()

    storage.swap = swap_with_trouble


@pytest.mark.parametrize("when", ["before", "after"])
async def test_a_swap_whose_answer_is_lost_leaves_a_working_chain(tmp_path, when):
    names = mixed_chain(tmp_path, 0, depth=2)
    storage = PowerLossStorage.of(tmp_path)

    async def lose():
        raise LinkError("lost")

    interfere(storage, TOP, **{when: lose})
    async with await Chain.open(storage, TOP, read_only=False) as chain:
        await chain.write(0, b"early")
        if when == "after":
            await take_snapshot(chain, "s.qcow2", patience=0)
        else:
            with pytest.raises(LinkError):
                await take_snapshot(chain, "s.qcow2", patience=0)
            assert storage.contents().keys() == set(names)
        await chain.write(5, b"late")
    assert (await shown(storage))[:9] == b"earlylate"


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize(
    ("when", "victim"), [("before", "top.qcow2"), ("after", "top.qcow2"), ("after", "s.qcow2")]
)
async def test_a_disk_that_was_written_while_closed_is_not_served(lab, remote, when, victim):
    qemu.io(qemu.create(lab.pool / TOP, "1M"), "write -P 1 0 64k")
    top = parse_source(lab.target().uri(TOP.name)) if remote else lab.pool / TOP

    async def meddle():
        qemu.io(lab.pool / victim, "write -P 2 0 512")

    async with Opener(Settings()) as opener:
        interfere(opener, top, **{when: meddle})
        chain = await Chain.open(opener, top, read_only=False)
        await chain.write(1 << 19, b"grows the file")
        with pytest.raises(FencedError, match="another program"):
            await take_snapshot(chain, "s.qcow2", patience=0)
        with pytest.raises(FencedError):
            await chain.read(0, 1)
        await chain.abandon()
    assert qemu.content(lab.pool / TOP)[1 << 19 :].startswith(b"grows the file")


async def test_clients_wait_out_someone_who_only_looks_at_the_closed_image(tmp_path):
    mixed_chain(tmp_path, 0, depth=2)
    storage = PowerLossStorage.of(tmp_path)

    async def look():
        device = await storage.open_uncached(TOP, read_only=True)
        asyncio.get_running_loop().call_soon(lambda: detach(device.close()))

    interfere(storage, TOP, before=look)
    async with await Chain.open(storage, TOP, read_only=False) as chain:
        with pytest.raises(BusyError):
            await take_snapshot(chain, "s.qcow2", patience=60)
        await chain.write(0, b"on")
    assert (await shown(storage))[:2] == b"on"


async def test_no_existing_file_is_taken_for_a_stray(tmp_path, monkeypatch):
    names = mixed_chain(tmp_path, 0, depth=3)
    qemu.create(tmp_path / "empty.qcow2", "1M")
    qemu.create(tmp_path / "empty.img", "1M")
    storage = PowerLossStorage.of(tmp_path)
    before = storage.contents()
    async with await Chain.open(storage, TOP, read_only=False) as chain:
        for name in *names, "empty.qcow2", "empty.img":
            with pytest.raises(ExistsError):
                await take_snapshot(chain, name, patience=0)
        for name in "", ".", "..", "other/s.qcow2", "top.qcow2.index", "bass://localhost/s.qcow2":
            with pytest.raises(InvalidError):
                await take_snapshot(chain, name, patience=0)
        monkeypatch.setattr(snapshot, "QCOW2_MAX_LAYERS", 3)
        with pytest.raises(InvalidError, match="merge some"):
            await take_snapshot(chain, "s.qcow2", patience=0)
    assert storage.contents() == before


async def test_qemu_follows_a_snapshot_with_a_colon_in_its_name(tmp_path):
    qemu.io(top := qemu.create(tmp_path / TOP, "1M"), "write -P 1 0 4k")
    async with Opener(Settings()) as opener, await Chain.open(opener, top, read_only=False) as c:
        await take_snapshot(c, "10:30.qcow2", patience=0)
        await take_snapshot(c, os.fspath(tmp_path / "é b.qcow2"), patience=0)
    assert backing_names(top) == ["10:30.qcow2", "é b.qcow2", TOP.name]


async def test_two_images_that_want_one_name_do_not_get_each_others_disks(tmp_path):
    for name, fill in ("a.qcow2", 1), ("b.qcow2", 2):
        qemu.io(qemu.create(tmp_path / name, "64k"), f"write -P {fill} 0 64k")
    storage = PowerLossStorage.of(tmp_path)
    async with await Chain.open(storage, Path("a.qcow2"), read_only=False) as slow:
        hold = Hold(storage.devices[0], "flush")
        taking = detach(take_snapshot(slow, "s.qcow2", patience=0))
        await hold.reached.wait()
        async with await Chain.open(storage, Path("b.qcow2"), read_only=False) as quick:
            with suppress(ExistsError):
                await take_snapshot(quick, "s.qcow2", patience=0)
        hold.release()
        with suppress(FencedError):
            await taking
    for name, fill in ("a.qcow2", 1), ("b.qcow2", 2), ("s.qcow2", 1):
        assert set(await shown(storage, name)) == {fill}


async def test_nothing_is_cleared_up_while_a_swap_may_still_arrive(tmp_path):
    qemu.io(qemu.create(tmp_path / TOP, "64k"), "write -P 1 0 64k")
    storage = PowerLossStorage.of(tmp_path)
    swap, remove, open_uncached = storage.swap, storage.remove, storage.open_uncached

    async def lose_the_link():
        storage.open_uncached, storage.remove = fail_once, remove_after_the_swap
        raise LinkError("lost")

    async def fail_once(*_, **__):
        storage.open_uncached = open_uncached
        raise LinkError("still lost")

    async def remove_after_the_swap(source):
        await swap(TOP, source)
        await remove(source)

    interfere(storage, TOP, before=lose_the_link)
    chain = await Chain.open(storage, TOP, read_only=False)
    with pytest.raises(LinkError):
        await take_snapshot(chain, "s.qcow2", patience=-1)
    await chain.abandon()
    assert set(await shown(storage)) == {1}


@pytest.mark.parametrize("remote", [False, True])
async def test_a_snapshot_through_a_link_does_not_freeze_the_file_under_its_own_name(lab, remote):
    qemu.create(lab.pool / "real.qcow2", "1M")
    (lab.pool / TOP).symlink_to("real.qcow2")
    top = parse_source(lab.target().uri(TOP.name)) if remote else lab.pool / TOP
    async with Opener(Settings()) as opener, await Chain.open(opener, top, read_only=False) as c:
        with pytest.raises(InvalidError, match="symbolic link"):
            await take_snapshot(c, "s.qcow2", patience=0)
        await c.write(0, b"on")
    assert qemu.content(lab.pool / "real.qcow2")[:2] == b"on"
    assert not (lab.pool / "s.qcow2").exists()


async def test_the_new_top_keeps_the_compression_type_and_extended_attributes(tmp_path):
    top = qemu.create(tmp_path / TOP, "1M", compression_type="zstd")
    try:
        os.setxattr(top, "user.owner", b"web")
    except OSError:
        pytest.skip("needs a file system with extended attributes")
    async with Opener(Settings()) as opener, await opener.open(top) as chain:
        await take_snapshot(chain, "frozen.qcow2", patience=0)
    for path in top, tmp_path / "frozen.qcow2":
        assert qemu.info(path)["format-specific"]["data"]["compression-type"] == "zstd"
        assert os.getxattr(path, "user.owner") == b"web"
