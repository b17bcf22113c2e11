"""Where clusters come from and go to, and what the tables do when they fill up."""

import asyncio
import random
import tracemalloc

import pytest

from bassline.common.eager import detach
from bassline.common.errors import BasslineError
from bassline.common.limits import GIB, KIB, MIB
from bassline.initiator import Settings
from bassline.initiator.disks.opener import Opener
from bassline.initiator.formats.qcow2.chain import Chain
from bassline.initiator.formats.qcow2.create import Layout, create_image
from bassline.initiator.formats.qcow2.header import Link
from tests.support import qemu
from tests.support.memory import Hold, settle
from tests.support.storage import PowerLossStorage, dump

LAYOUTS = [
    Layout(version=2),
    Layout(extended_l2=True, cluster_size=16 * KIB),
    Layout(lazy_refcounts=True),
    *(Layout(cluster_size=1 << n, refcount_bits=64 >> (n - 9) % 7) for n in range(9, 22)),
]


@pytest.fixture
async def opener():
    async with Opener(Settings(cache_size=4 * MIB)) as opener:
        yield opener


@pytest.mark.parametrize(
    "layout", LAYOUTS, ids=lambda layout: "-".join(map(str, vars(layout).values()))
)
async def test_qemu_can_use_whatever_is_created(layout, opener, tmp_path):
    (tmp_path / "base").write_bytes(b"b" * 3000)
    await create_image(
        opener, top := tmp_path / "a.qcow2", 5 * GIB - 9, layout, Link("base", "raw")
    )
    qemu.check(top)
    assert qemu.info(top)["virtual-size"] == 5 * GIB
    qemu.io(top, "write -P 113 4G 3")
    async with await opener.open(top) as device:
        assert Layout.of(device.stack.view.file.header) == layout
        assert await device.read(4 * GIB - 1, 5) == b"\0qqq\0"
        await device.write(1000, b"xx")
    qemu.io(top, "read -P 98 0 1000", "read -P 120 1000 2", "read -P 0 3000 5000")
    qemu.check(top)


@pytest.mark.parametrize("options", [{}, {"compat": "0.10"}, {"extended_l2": True}])
async def test_trim_gives_space_back_and_clusters_are_used_again(options, opener, tmp_path):
    top = qemu.chain(tmp_path, 16 * MIB, ["write 0 4M"], **options)
    length, data = top.stat().st_size, random.Random(0).randbytes(4 * MIB)
    for turn in range(2):  # the first finds free clusters in the file, the second remembers its own
        async with await opener.open(top) as device:
            await device.trim(0, device.size)
            await device.flush()
            assert top.stat().st_blocks * 512 < MIB
            if turn:
                await device.write(4 * MIB, data)
        async with await opener.open(top) as device:
            await device.write(4 * MIB, data)
        assert top.stat().st_size == length
    qemu.assert_same(qemu.content(top), bytes(4 * MIB) + data + bytes(8 * MIB))
    qemu.check(top)


async def test_trim_frees_clusters_that_were_set_aside_for_zeros(opener, tmp_path):
    top = qemu.chain(tmp_path, MIB, ["write 0 1M", "write -z 0 1M"])
    assert qemu.check(top)["allocated-clusters"] == 16
    async with await opener.open(top) as device:
        await device.trim(0, MIB)
    assert qemu.check(top)["allocated-clusters"] == 0


async def test_a_cluster_is_not_used_again_while_a_read_of_it_is_under_way(tmp_path):
    top = qemu.chain(tmp_path, MIB, ["write -P 1 0 64k"])
    storage = PowerLossStorage.of(tmp_path, cache=0)
    async with await Chain.open(storage, top, read_only=False) as device:
        await device.read(0, 1)
        hold = Hold(file := storage.devices[0], "read")
        reading = detach(device.read(0, 4))
        file.gate = lambda op, done: asyncio.sleep(0)
        await device.trim(0, 64 * KIB)
        flushing = detach(device.flush())
        await settle()
        await device.write(128 * KIB, b"new!")
        hold.release()
        assert await reading == b"\1\1\1\1"
        await flushing


async def test_the_tables_outgrow_their_places_again_and_again(opener, tmp_path):
    top = qemu.create(tmp_path / "a.qcow2", 512, cluster_size=512, refcount_bits=64)
    data = random.Random(0).randbytes(6 * MIB)
    async with await opener.open(top) as device:
        for at in range(0, len(data), MIB):
            await device.resize(at + MIB)
            await device.write(at, data[at : at + MIB])
        await device.flush()
        assert device.stack.view.file.header.refcount_table_clusters > 3
    qemu.assert_same(qemu.content(top), data)
    qemu.check(top)


async def test_a_new_l1_table_can_end_anywhere_in_a_refcount_block(tmp_path, monkeypatch):
    monkeypatch.setattr("bassline.initiator.formats.qcow2.file._LEAST_GROWTH", 0)
    top = qemu.create(tmp_path / "a.qcow2", 512, cluster_size=512, refcount_bits=64)
    files = PowerLossStorage.of(tmp_path).contents()
    for clusters in range(184, 192):  # a block counts 64, and a cluster of the table maps 2 MiB
        storage = PowerLossStorage(files)
        async with await Chain.open(storage, top, read_only=False) as device:
            await device.resize(clusters * 2 * MIB)
        qemu.check(dump(storage.survivors(), tmp_path) / top.name)


async def test_a_resize_that_cannot_be_done_changes_nothing(opener, tmp_path):
    top = qemu.chain(tmp_path, MIB, ["write 0 4k"], cluster_size=512)
    qemu.img("snapshot", "-c", "kept", top)
    before = top.read_bytes()
    async with await opener.open(top) as device:
        for size, words in (MIB + 1, "multiple"), (512, "snapshots"), (200 * GIB, "larger ones"):
            with pytest.raises(BasslineError, match=words):
                await device.resize(size)
            assert device.size == MIB
    assert top.read_bytes().rstrip(b"\0") == before.rstrip(b"\0")


async def test_thousands_of_writes_that_wait_for_one_cluster_take_little_memory(tmp_path):
    top = qemu.chain(tmp_path, MIB, ["write -P 1 0 64k"], [])
    storage = PowerLossStorage.of(tmp_path, cache=0)
    async with await Chain.open(storage, top, read_only=False) as device:
        hold = Hold(storage.devices[0], "resize")
        tracemalloc.start()
        writes = [detach(device.write(2 * number, b"x")) for number in range(4000)]
        held = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        hold.release()
        await asyncio.gather(*writes)
        assert await device.read(0, 8000) == b"x\1" * 4000
    assert held < 4000 * 5 * KIB
