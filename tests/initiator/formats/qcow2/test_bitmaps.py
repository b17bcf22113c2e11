"""Persistent dirty bitmaps, with QEMU as the judge of what they say."""

import itertools
import random
import shutil
from contextlib import asynccontextmanager, suppress
from unittest.mock import AsyncMock

import pytest

from bassline.common.errors import BasslineError, NoSpaceError, UnsupportedError
from bassline.common.limits import KIB, MIB
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.qcow2 import bitmaps, file
from bassline.initiator.formats.qcow2.chain import Chain
from bassline.initiator.formats.qcow2.header import decode
from bassline.initiator.formats.qcow2.merge import Order, merge
from bassline.initiator.formats.qcow2.snapshot import take_snapshot
from tests.support import qemu
from tests.support.libnbd import Client
from tests.support.programs import attempt, run
from tests.support.reshaping import TOP, Judge, crashes_of, shown
from tests.support.storage import PowerLossStorage, dump

K64 = 64 * KIB


@pytest.fixture(autouse=True)
def _small_files(monkeypatch):
    monkeypatch.setattr(file, "_LEAST_GROWTH", 0)


def tracked(path, size="16M", backing=None, *writes, granularity=K64, **options):
    qemu.img("bitmap", "--add", "-g", granularity, qemu.create(path, size, backing, **options), "b")
    qemu.io(path, *writes)
    return path


@asynccontextmanager
async def opened(path):
    async with Opener(Settings()) as opener, await opener.open(path) as chain:
        yield chain


@pytest.mark.parametrize("cluster", [512, 4096, K64])
async def test_changes_and_resizes_leave_the_bits_that_qemu_would(tmp_path, cluster):
    rng, size = random.Random(cluster), 5 * MIB
    ours = tracked(tmp_path / TOP, size, None, "write 4M 1M", granularity=512, cluster_size=cluster)
    qemu.img("bitmap", "--add", "-g", "128k", ours, "coarse")
    qemu.img("bitmap", "--add", "--merge", "b", "--disable", ours, "disabled")
    theirs = shutil.copy(ours, tmp_path / "theirs.qcow2")
    for new_size in 4 * MIB + 1536, MIB, 300 * MIB:
        commands = []
        async with opened(ours) as chain:
            for verb in ["write", "write -z", "discard"] * 3:
                unit = cluster if verb == "discard" else 1
                length = rng.randint(1, 300 * KIB // unit) * unit
                offset = rng.randrange((size - length) // unit) * unit
                commands.append(f"{verb} {offset} {length}")
                if verb == "write":
                    await chain.write(offset, b"\xcd" * length)
                else:
                    await (chain.trim if verb == "discard" else chain.zero)(offset, length)
            await chain.resize(size := new_size)
            await chain.write(size - 1, b"\xcd")
        qemu.io(theirs, *commands)
        qemu.img("resize", "--shrink", theirs, size)
        qemu.io(theirs, f"write {size - 1} 1")
        qemu.check(ours)
        assert qemu.bitmaps(ours) == qemu.bitmaps(theirs)
        for name in "b", "coarse", "disabled":
            assert qemu.dirty(ours, name) == qemu.dirty(theirs, name)


def test_commands_that_change_nothing_touch_nothing(lab):
    path = tracked(lab.pool / TOP, "16M", None, "write 0 4k")
    before, source = (path.read_bytes(), path.stat().st_mtime_ns), lab.target().uri(TOP.name)
    for command in (
        ("image", "merge", source),
        ("image", "check", source, "--repair"),
        ("image", "snapshot", source, TOP.name),
        ("volume", "resize", source, "16M"),
    ):
        attempt("bassline", *command)
    with Client((export := lab.export(source)).uri) as client:
        client.read(0, 4096)
        client.flush()
    assert export.stop() == 0
    assert (path.read_bytes(), path.stat().st_mtime_ns) == before


@pytest.mark.parametrize("options", [(), ("--cache", "writethrough")])
def test_a_stopped_export_stores_them_and_a_killed_one_leaves_them_flagged(lab, options):
    path = tracked(lab.pool / TOP)
    source = lab.target().uri(TOP.name)
    with Client((export := lab.export(source, *options)).uri) as client:
        client.write(MIB, b"stopped")
    assert export.stop() == 0
    qemu.check(path)
    assert qemu.dirty(path, "b") == [(MIB, K64)]

    with Client((export := lab.export(source, *options)).uri) as client:
        client.write(2 * MIB, b"killed")
        export.kill()
    assert lab.export(source, *options).stop() == 0
    assert qemu.bitmaps(path) == {"b": ["in-use", "auto"]}
    qemu.check(path, leaks=True)


def test_they_follow_a_disk_through_its_handovers(lab):
    path, source = tracked(lab.pool / TOP), lab.target().uri(TOP.name)
    exports = [lab.export(source, "--migratable") for _ in range(2)]
    with Client(exports[0].uri) as first, Client(exports[1].uri) as second:
        for number, client in enumerate([first, second, first]):
            client.write(number * MIB, b"here")
    assert [export.stop() for export in exports] == [0, 0]
    assert qemu.dirty(path, "b") == [(number * MIB, K64) for number in range(3)]
    qemu.check(path)


def test_both_layers_of_a_live_snapshot_have_them(lab):
    path = tracked(lab.pool / TOP, "16M", None, "write 0 4k")
    export = lab.export(lab.target().uri(TOP.name))
    with Client(export.uri) as client:
        client.write(MIB, b"before")
        run("bassline", "image", "snapshot", "--control", export.control, "frozen.qcow2")
        client.write(2 * MIB, b"after")
    assert export.stop() == 0
    assert qemu.dirty(lab.pool / "frozen.qcow2", "b") == [(0, K64), (MIB, K64)]
    assert qemu.dirty(path, "b") == [(0, K64), (MIB, K64), (2 * MIB, K64)]
    qemu.check(path)


def libvirt_chain(folder):
    """Each layer's bitmap has only that layer's write."""
    below = None
    for number, granularity in enumerate([K64, 4096, K64, K64]):
        path = folder / f"{number}.qcow2"
        below = tracked(path, "4M", below, f"write {number}M 4k", granularity=granularity).name
    return path


@pytest.mark.parametrize("into", [2, 3])
async def test_a_merge_adds_the_bits_of_the_layers_that_go_and_none_for_its_copies(tmp_path, into):
    top, survivor = libvirt_chain(tmp_path), tmp_path / f"{into}.qcow2"
    qemu.img("bitmap", "--add", survivor, "later")
    async with opened(top) as chain:
        await merge(chain, Order("0.qcow2", survivor.name), patience=0)
    assert qemu.dirty(survivor, "b") == [(number * MIB, K64) for number in range(1, into + 1)]
    assert qemu.dirty(survivor, "later") == []
    qemu.check(survivor)


@pytest.mark.parametrize("into", ["2.qcow2", "3.qcow2"])
async def test_an_inconsistent_part_spoils_the_merged_bitmap(tmp_path, into):
    top = libvirt_chain(tmp_path)
    attempt("qemu-io", "-c", "write 512k 4k", "-c", "sigraise 9", tmp_path / "1.qcow2")
    async with opened(top) as chain:
        await merge(chain, Order(into=into), patience=0)
        await chain.resize(8 * MIB)
    assert qemu.bitmaps(tmp_path / into) == {"b": ["in-use", "auto"]}
    qemu.check(tmp_path / into)


@pytest.mark.parametrize("base", [None, "0.qcow2"])
@pytest.mark.parametrize("into", ["2.qcow2", "3.qcow2"])
async def test_a_merge_does_not_hide_a_layer_that_was_written_untracked(tmp_path, base, into):
    top = libvirt_chain(tmp_path)
    qemu.img("bitmap", "--remove", tmp_path / "1.qcow2", "b")
    async with opened(top) as chain:
        await merge(chain, Order(base, into), patience=0)
    assert qemu.bitmaps(tmp_path / into) == {"b": ["in-use", "auto"]}
    qemu.check(tmp_path / into)


def directory_in(data):
    """Where it is, and where the first bitmap's table is."""
    directory, _, _ = bitmaps.directory_of(decode(bytes(data), ""), "")
    return directory, int.from_bytes(data[directory : directory + 8])


async def test_the_spare_bits_of_a_coarse_bitmap_cost_a_merge_nothing(tmp_path):
    data = bytearray(tracked(base := tmp_path / "0.qcow2", "1M", granularity=1 << 23).read_bytes())
    _, table = directory_in(data)
    data[table : table + 8] = bitmaps.ALL_ONES.to_bytes(8)
    base.write_bytes(data)
    async with opened(top := tracked(tmp_path / TOP, "2M", base.name, granularity=512)) as chain:
        await merge(chain, Order(), patience=0)
    assert qemu.dirty(top, "b") == [(0, MIB)]


@pytest.mark.parametrize("size", [0, 4 << 40])
async def test_an_inconsistent_bitmap_passes_through_a_snapshot_at_any_size(tmp_path, size):
    path = tracked(tmp_path / TOP, granularity=512)
    attempt("qemu-io", "-c", "write 0 4k", "-c", "sigraise 9", path)
    async with opened(path) as chain:
        await chain.resize(size)
        await take_snapshot(chain, "frozen.qcow2", patience=0)
    assert qemu.bitmaps(path) == {"b": ["in-use", "auto"]}
    qemu.check(path)


async def test_a_partial_last_sector_is_dirty_once_qemu_can_see_it(tmp_path):
    data = bytearray(tracked(path := tmp_path / TOP, "1M").read_bytes())
    data[24:32] = (MIB + 100).to_bytes(8)
    path.write_bytes(data)
    async with opened(path) as chain:
        await chain.write(MIB, b"tail")
    async with opened(path) as chain:
        await chain.resize(2 * MIB)
    assert qemu.content(path)[MIB : MIB + 4] == b"tail"
    assert qemu.dirty(path, "b") == [(MIB, K64)]


async def everything(chain):
    await chain.write(5000, b"one")
    await chain.flush()
    await chain.resize(2 * MIB + 512)
    await chain.write(2 * MIB, b"two")
    await take_snapshot(chain, "frozen.qcow2", patience=0)
    await chain.zero(0, 600)
    await merge(chain, Order(), patience=0)
    await chain.write(9000, b"three")


async def assert_true_or_flagged(files, folder, original):
    """Gives whether the bitmap is consistent."""
    path = dump(files, folder) / TOP
    if "in-use" in qemu.bitmaps(path)["b"]:
        return False
    now = await shown(PowerLossStorage(files))
    expected = bytearray(original.ljust(len(now), b"\0"))
    for offset, length in qemu.dirty(path, "b"):
        expected[offset : offset + length] = now[offset : offset + length]
    qemu.assert_same(now, expected)
    return True


def tiny(folder):
    qemu.io(path := qemu.create(folder / TOP, K64, cluster_size=512), "write 0 1k")
    qemu.img("bitmap", "--add", "-g", 512, path, "b")
    return qemu.content(path)


async def test_power_loss_leaves_a_bitmap_true_or_flagged(tmp_path):
    original, judge, outcomes = tiny(tmp_path), Judge(tmp_path), set()
    crashes = await crashes_of(tmp_path, everything)
    for files in {files[TOP.name]: files for files in crashes}.values():
        judge.check(files, TOP.name)
        outcomes.add(await assert_true_or_flagged(files, tmp_path / "crashed", original))
    assert outcomes == {True, False}


async def test_a_write_that_fails_at_any_point_never_costs_a_bit(tmp_path):
    original = tiny(tmp_path)
    for point in itertools.count():
        storage, writes = PowerLossStorage.of(tmp_path, seed=point, cache=0), itertools.count()
        disk = storage.disks[TOP.name]

        async def gate(op, done, disk=disk, writes=writes, point=point):
            fails = op == "write" and not done and next(writes) == point
            disk.failing = {"write": NoSpaceError} if fails else {}

        chain = await Chain.open(storage, TOP, read_only=False)
        storage.devices[0].gate = gate
        for offset in 600, 5000:
            with suppress(BasslineError):
                await chain.write(offset, b"new")
            await chain.wind_up()
        if (last := next(writes)) <= point:
            await chain.abandon()
            break
        await chain.close()
        assert await assert_true_or_flagged(storage.contents(), tmp_path / "after", original)
        qemu.check(tmp_path / "after" / TOP, leaks=True)
    assert last > 10


async def test_a_size_that_a_bitmap_cannot_have_is_refused(tmp_path):
    before = (path := tracked(tmp_path / TOP, granularity=512)).read_bytes()
    async with opened(path) as chain:
        for size in 0, 4 << 40:
            with pytest.raises(UnsupportedError, match="bitmap --remove"):
                await chain.resize(size)
    assert path.read_bytes() == before


async def test_a_bitmap_that_claims_another_table_is_given_up(tmp_path, caplog):
    data = bytearray(tracked(path := tmp_path / TOP, "1M", None, "write 0 4k").read_bytes())
    (directory, _), header = directory_in(data), decode(bytes(data), "")
    data[directory : directory + 8] = header.refcount_table_offset.to_bytes(8)
    path.write_bytes(data)
    async with opened(path) as chain:
        await chain.write(K64, b"new")
    assert "void from now on" in caplog.text
    assert not decode(path.read_bytes(), "").autoclear
    assert qemu.content(path)[K64 : K64 + 3] == b"new"


async def test_bitmaps_that_share_a_table_are_given_up_without_reading_it_for_each(
    tmp_path, monkeypatch
):
    data = bytearray(tracked(path := tmp_path / TOP, "1M").read_bytes())
    directory, table = directory_in(data)
    crowd = [bitmaps.Bitmap(b"%d" % number, 16, bitmaps.AUTO, table, 1) for number in range(1000)]
    listed = b"".join(bitmap.encode() for bitmap in crowd)
    data[directory : directory + len(listed)] = listed
    place = bitmaps.EXTENSION.pack(len(crowd), len(listed), directory)
    path.write_bytes(data.replace(bitmaps.EXTENSION.pack(1, 32, directory), place))
    monkeypatch.setattr(bitmaps, "read_table", reads := AsyncMock(wraps=bitmaps.read_table))
    async with opened(path):
        assert not decode(path.read_bytes(), "").autoclear
    assert 0 < reads.await_count <= 2
