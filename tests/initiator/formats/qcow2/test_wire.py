"""What a chain on a target costs the network and the disk."""

import asyncio

import pytest

from bassline.common.errors import BusyError
from bassline.common.limits import KIB, MIB
from bassline.initiator import Settings
from bassline.initiator.disks.opener import Opener
from bassline.initiator.formats.qcow2.chain import Chain
from bassline.target.folder import FolderStore
from tests.support import qemu
from tests.support.served import served
from tests.support.storage import PowerLossStorage


@pytest.fixture
async def target(tmp_path):
    qemu.chain(tmp_path, 8 * MIB, ["write -P 1 0 8M"], [])
    async with served(FolderStore(tmp_path)) as target:
        yield target


async def test_a_small_write_moves_neither_its_cluster_nor_whole_tables(target, tmp_path):
    async with Opener(Settings()) as opener, await opener.open(target.source("1.qcow2")) as device:
        await device.write(0, b"the first reads the tables")
        await device.flush()
        before = opener.session(target.address).wire_bytes
        await device.write(MIB + 5000, b"x" * 100)
        await device.flush()
        after = opener.session(target.address).wire_bytes
    sent, received = (now - then for now, then in zip(after, before, strict=True))
    assert 100 < sent < 600
    assert received < 400
    assert qemu.content(tmp_path / "1.qcow2")[MIB:][4999:5101] == b"\1" + b"x" * 100 + b"\1"


@pytest.mark.parametrize("each_flushes", [False, True])
async def test_allocating_writes_share_their_barriers(tmp_path, each_flushes):
    top = qemu.chain(tmp_path, 8 * MIB, [])
    storage = PowerLossStorage.of(tmp_path, jittery=True)

    async def write(offset):
        await device.write(offset, b"x")
        if each_flushes:
            await device.flush()

    async with await Chain.open(storage, top, read_only=False) as device:
        await asyncio.gather(*map(write, range(0, 8 * MIB, 64 * KIB)))
        await device.flush()
        assert len(storage.devices[0].requests("flush")) <= (16 if each_flushes else 2)


async def test_several_initiators_share_a_base_that_none_can_write(target, tmp_path):
    qemu.create(tmp_path / "other.qcow2", None, "0.qcow2")
    async with (
        Opener(Settings()) as one,
        Opener(Settings()) as two,
        await one.open(target.source("1.qcow2")) as first,
        await two.open(target.source("other.qcow2")) as second,
    ):
        await first.write(1, b"a")
        await second.write(1, b"b")
        assert [await device.read(0, 3) for device in (first, second)] == [b"\1a\1", b"\1b\1"]
        with pytest.raises(BusyError):
            await two.open(target.source("0.qcow2"))
