"""The pool's operations, and what Ceph's own tools make of their results."""

import asyncio
import json
import random
import shlex
import threading

import pytest

from bassline.common.errors import (
    BasslineError,
    BusyError,
    ExistsError,
    InvalidError,
    LinkError,
    NotFoundError,
    UnsupportedError,
)
from bassline.common.limits import GIB, MAX_VOLUME_SIZE, MIB
from bassline.target.rbd import image, locking
from bassline.target.rbd.pool import Pool, lock_of
from bassline.target.store import NEVER_WRITTEN, Epoch, OpenRequest
from tests.support.ceph import POOL


async def look(store, name="v"):
    """What a reader is told."""
    volume = await store.open(name, writable=False)
    async with volume.device as device:
        return device.stamp, volume.modified_ns


async def test_volumes_are_ordinary_images(ceph, place, store):
    ceph.run("rbd", "create", f"{place}/theirs 50%", "--size", "1G")
    await store.create(name := "vms/web@\udcff", 9 * MIB + 1)
    async with (await store.open(name, writable=True)).device as device:
        await device.write(5 * MIB, b"hello")
    listed = [volume[:3] for volume in await store.volumes()]
    assert listed == [("theirs 50%", GIB, 0), (name, 9 * MIB + 1, 4 * MIB)]
    expected = (bytes(5 * MIB) + b"hello").ljust(9 * MIB + 1, b"\0")
    assert ceph.export(f"{place}/vms%2Fweb%40%FF") == expected
    await store.remove(name)
    assert ceph.ask("rbd", "ls", place) == ["theirs 50%"]


async def test_a_new_volume_leaves_the_trash_as_it_was(ceph, place, store):
    await store.create("v", MIB)
    ceph.run("rbd", "trash", "move", f"{place}/v")
    await store.create("v", MIB)
    assert [each["name"] for each in ceph.ask("rbd", "trash", "ls", place)] == ["v"]


async def test_mistakes_are_named(ceph, place, store):
    await store.create("v", 0)
    with pytest.raises(ExistsError, match="v already exists"):
        await store.create("v", MIB)
    for request in store.info("w"), store.remove("w"), store.open("w", writable=False):
        with pytest.raises(NotFoundError, match="no volume w"):
            await request
    with pytest.raises(InvalidError, match="more than an RBD image"):
        await store.create("w", MAX_VOLUME_SIZE)
    async with (await store.open("v", writable=True)).device as device:
        with pytest.raises(InvalidError, match="more than an RBD image"):
            await device.resize(MAX_VOLUME_SIZE)
        assert device.size == 0
    with pytest.raises(InvalidError, match="too long"):
        await store.create("@" * 1024, MIB)
    ceph.run("rbd", "snap", "create", f"{place}/v@monday")
    with pytest.raises(BusyError, match="snapshots"):
        await store.remove("v")


async def test_a_copy_or_clone_does_not_inherit_the_writer(ceph, place, store):
    await store.create("v", MIB)
    volume = await store.open("v", writable=True)
    await volume.write_epoch(epoch := Epoch(b"\1" * 16, b"\2" * 16))
    await volume.device.close()
    ceph.run("rbd", "cp", f"{place}/v", f"{place}/copy")
    for name, writer in ("v", epoch.writer), ("copy", NEVER_WRITTEN.writer):
        volume = await store.open(name, writable=False)
        assert (await volume.read_epoch()).writer == writer
        await volume.device.close()


async def test_the_time_and_stamp_move_with_every_writer_that_changes_a_byte(store):
    await store.create("v", MIB)
    seen = [await look(store)]
    for change in [lambda d: d.write(0, b"x"), lambda d: d.zero(0, 1), lambda d: d.trim(0, 9)]:
        volume = await store.open("v", writable=True)
        async with volume.device as device:
            assert volume.modified_ns == seen[-1][1]
            await change(device)
        seen.append(await look(store))
        assert seen[-1] == await look(store)
        assert seen[-1][1] == volume.modified_ns > seen[-2][1]
    assert len({stamp for stamp, _ in seen}) == len(seen)


async def test_another_program_moves_the_stamp_however_soon_it_writes(ceph, place, store):
    await store.create("v", MIB)
    before, _ = await look(store)
    ceph.run("qemu-io", "-f", "raw", "-c", "write 0 1", f"rbd:{place}/v")
    assert (await look(store))[0] not in (before, None)


async def test_an_image_that_anyone_can_write_unseen_has_no_stamp(ceph, place, store):
    ceph.run("rbd", "create", f"{place}/v", "--size", "1M", "--image-feature", "layering")
    assert (await look(store))[0] is None


async def test_a_cache_in_the_configuration_is_ignored_and_one_on_the_image_refused(ceph, place):
    settings = {"rbd_cache_policy": "writeback", "rbd_cache_writethrough_until_flush": "false"}
    async with ceph.store(place, rbd_cache="true", rbd_cache_max_dirty_age=60, **settings) as store:
        await store.create("v", 5)
        async with (await store.open("v", writable=True)).device as device:
            await device.write(0, b"hello")
            assert ceph.export(f"{place}/v") == b"hello"
        ceph.run("rbd", "config", "image", "set", f"{place}/v", "rbd_cache", "true")
        with pytest.raises(UnsupportedError, match="sets rbd_cache to true"):
            await store.open("v", writable=True)


async def test_overlapping_changes_land_and_return_in_order(store):
    async def change(number, offset, length):
        data = bytes([number]) * length if number % 3 else bytes(length)
        model[offset : offset + length] = data
        await (device.write(offset, data) if number % 3 else device.zero(offset, length))
        returned.append(number)

    await store.create("v", 8 * MIB)
    model, returned, rng = bytearray(8 * MIB), [], random.Random(1)
    async with (await store.open("v", writable=True)).device as device:
        starts = (rng.randint(1, 50_000) for _ in range(60))
        await asyncio.gather(*(change(n, 4 * MIB - at, 50_001) for n, at in enumerate(starts)))
        assert await device.read(0, 8 * MIB) == model
    assert returned == list(range(60))


async def test_a_removal_that_stalls_does_not_take_the_next_volume_of_that_name(
    ceph, place, store, monkeypatch
):
    def stall_once(pool, image):
        monkeypatch.setattr(Pool, "remove", remove)
        stalled.set()
        woken.wait()
        remove(pool, image)

    remove, stalled, woken = Pool.remove, threading.Event(), threading.Event()
    monkeypatch.setattr(Pool, "remove", stall_once)
    monkeypatch.setattr("bassline.target.rbd.client._STUCK_SECONDS", 0)
    monkeypatch.setattr(locking, "_TURN_SECONDS", 0.2)
    await store.create("v", 1)
    async with ceph.store(place) as other:
        removal = asyncio.ensure_future(other.remove("v"))
        await asyncio.to_thread(stalled.wait)
        try:
            await store.remove("v")
            await store.create("v", 2)
        finally:
            woken.set()
        with pytest.raises(LinkError):
            await removal
    assert (await store.info("v")).size == 2


async def test_an_image_that_cannot_be_opened_does_not_hide_the_others(ceph, place, store):
    for name in "ab":
        await store.create(name, 1)
    pool = (await store._cluster.client()).pool
    ceph.run(
        "rados",
        "-p",
        POOL,
        "-N",
        place.partition("/")[2],
        "setomapval",
        f"rbd_header.{pool.find('a')}",
        "features",
        "?",
    )
    assert [volume.name for volume in await store.volumes()] == ["b"]


async def test_a_removal_that_was_cut_short_is_not_listed(ceph, place, store, tmp_path):
    """librbd first moves the image to the trash, with a mark that keeps it in `rbd ls`."""
    await store.create("v", 1)
    rados, entry = ("rados", "-p", POOL, "-N", place.partition("/")[2]), tmp_path / "entry"
    key = "rbd_trash", f"id_{await store.identify('v')}"
    ceph.run("rbd", "trash", "move", f"{place}/v")
    ceph.run(*rados, "getomapval", *key, entry)
    entry.write_bytes(entry.read_bytes()[:6] + b"\3" + entry.read_bytes()[7:])
    ceph.run(*rados, "setomapval", *key, "--input-file", entry)
    assert ceph.ask("rbd", "ls", place) == ["v"]
    assert await store.volumes() == []
    await store.create("v", 2)
    assert [volume.size for volume in await store.volumes()] == [2]
    await store.remove("v")
    ceph.run("rbd", "rm", f"{place}/v")
    assert ceph.ask("rbd", "ls", place) == []


async def test_an_image_that_is_being_imported_is_all_data(ceph, place, store, tmp_path):
    (old := tmp_path / "old.raw").write_bytes(content := random.Random(0).randbytes(MIB))
    spec = json.dumps({"type": "raw", "stream": {"type": "file", "file_path": str(old)}})
    ceph.run("rbd", "migration", "prepare", "--import-only", "--source-spec", spec, f"{place}/v")
    assert [volume[:3] for volume in await store.volumes()] == [("v", MIB, MIB)]
    async with (await store.open("v", writable=False)).device as device:
        assert [each.hole async for each in device.all_extents(0, MIB)] == [False]
        assert bytes(await device.read(0, MIB)) == content


async def test_an_early_librbd_is_asked_for_no_diff_that_it_gets_wrong(
    ceph, place, store, monkeypatch
):
    async def holes(name):
        async with (await store.open(name, writable=False)).device as device:
            extents = device.all_extents(4 * MIB + 1, 8 * MIB - 1)
            return [each.offset async for each in extents if each.hole]

    await store.create("v", 12 * MIB)
    async with (await store.open("v", writable=True)).device as device:
        await device.write(4 * MIB, b"data")
    ceph.run("rbd", "snap", "create", snapshot := f"{place}/v@monday")
    ceph.run("rbd", "clone", "--rbd-default-clone-format", 2, snapshot, f"{place}/clone")
    striping = "--stripe-unit", "64K", "--stripe-count", 2
    ceph.run("rbd", "create", f"{place}/striped", "--size", "12M", *striping)
    assert await holes("clone") == [8 * MIB]

    starts, diff = [], image.Image._data_runs
    monkeypatch.setattr(image, "release", lambda: (16, 2, 7))
    monkeypatch.setattr(image.Image, "_data_runs", lambda *it: starts.append(it[1]) or diff(*it))
    assert [await holes(name) for name in ("v", "clone", "striped")] == [[8 * MIB], [], []]
    assert starts == [4 * MIB]


@pytest.mark.parametrize(
    ("setting", "value", "cause"),
    [
        ("rbd_default_stripe_unit", 65536, "must be set together"),
        ("rbd_default_order", 30, "rbd_default_order is 30"),
        ("rbd_default_data_pool", "absent", "no such pool"),
    ],
)
async def test_a_default_that_ceph_refuses_is_named(ceph, place, setting, value, cause):
    async with ceph.store(place, **{setting: value}) as store:
        with pytest.raises(InvalidError, match=cause):
            await store.create("v", GIB)


async def test_the_command_that_a_refusal_quotes_lifts_it(ceph, place, store):
    await store.create("a b", MIB)
    ceph.run("rbd", "config", "image", "set", spec := f"{place}/a b", "rbd_cache", "False")
    ceph.run("rbd", "config", "image", "set", spec, "rbd_non_blocking_aio", "0")
    ceph.run("rbd", "mirror", "pool", "enable", POOL, "image")
    for words in "create {} --size 1M", "mirror image enable {} snapshot", "mirror image demote {}":
        ceph.run("rbd", *words.format(f"{POOL}/copy").split())
    async with ceph.store(POOL) as whole:
        with pytest.raises(BasslineError, match="remove the primary"):
            await whole.remove("copy")
        for where, name, cause in (store, "a b", "blocking_aio to 0"), (whole, "copy", "non-prim"):
            with pytest.raises(BasslineError, match=cause) as refusal:
                await where.open(name, writable=True)
            ceph.run(*shlex.split(str(refusal.value).split("`")[1]))
            await (await where.open(name, writable=True)).device.close()
        await whole.remove("copy")
    ceph.run("rbd", "mirror", "pool", "disable", POOL)


async def test_force_spares_a_kernel_for_as_long_as_it_is_alive(ceph, place, store):
    """There may be no rbd module, so a client of ours locks and watches as a kernel does."""
    await store.create("v", MIB)
    request = OpenRequest("v", True, b"t" * 16, force=True)
    async with ceph.store(place) as host:
        client = await host._cluster.client()
        image_id = client.pool.find("v")
        async with await image.Image.open(client, image_id, "v", watched=True):
            client.pool.lock(lock_of(image_id), "auto 18446462598732840961")
            with pytest.raises(BusyError, match=f"`rbd unmap {place}/v`"):
                await store.open_for(request, lambda: None)
        await (await store.open_for(request, lambda: None)).device.close()
