"""A swap, and what any target makes of one that was cut short."""

import asyncio
import threading

import pytest

from bassline.common.errors import BusyError, ExistsError, InvalidError, LinkError
from bassline.target.rbd import swaps
from bassline.target.rbd.pool import Pool
from bassline.target.rbd.records import Intent

INTENT = Intent("a", "b", "b.swapping", "client.1")
RENAMES = [("a", "b.swapping"), ("b", "a"), ("b.swapping", "b")]


@pytest.fixture(autouse=True)
async def _two_volumes(store):
    for name in "ab":
        await store.create(name, 1)
        async with (await store.open(name, writable=True)).device as device:
            await device.write(0, name.encode())


async def contents(store):
    found = b""
    for name in "ab":
        async with (await store.open(name, writable=False)).device as device:
            found += await device.read(0, 1)
    assert [volume.name for volume in await store.volumes()] == ["a", "b"]
    return found


async def test_names_are_exchanged(ceph, place, store):
    await store.swap("a", "b")
    assert await contents(store) == b"ba"
    assert ceph.export(f"{place}/a") == b"b"


async def test_a_swap_that_cannot_be_made_changes_nothing(ceph, place, store):
    async with ceph.store(place) as other, (await other.open("b", writable=False)).device:
        with pytest.raises(BusyError, match="b is open for reading"):
            await store.swap("a", "b")
    for name in "a", "folder/b":
        with pytest.raises(InvalidError):
            await store.swap("a", name)
    await store.create(INTENT.spare, 1)
    with pytest.raises(ExistsError, match=INTENT.spare):
        await store.swap("a", "b")
    await store.remove(INTENT.spare)
    assert await contents(store) == b"ab"


@pytest.mark.parametrize(
    ("renames", "debris", "outcome"),
    [
        (0, None, b"ab"),
        (0, "new name", b"ab"),
        (1, "old name", b"ab"),
        (1, None, b"ab"),
        (1, "new name", b"ab"),
        (2, "old name", b"ba"),
        (2, None, b"ba"),
        (2, "new name", b"ba"),
        (3, "old name", b"ba"),
        (3, None, b"ba"),
    ],
)
async def test_a_crash_at_any_step_leaves_each_name_a_whole_volume(
    ceph, place, store, monkeypatch, renames, debris, outcome
):
    """A rename writes the new name's object, changes the directory, and removes the old one's."""
    monkeypatch.setattr("bassline.target.rbd.client._STUCK_SECONDS", 0)
    dying = Pool(ceph.config(place))
    try:
        assert dying.lock(swaps.LOCK, "cookie")
        dying.write(swaps.LOCK.object, INTENT.encode())
        for names in RENAMES[:renames]:
            dying.rename(*names)
        if debris is not None:
            real, stray = RENAMES[renames] if debris == "new name" else RENAMES[renames - 1][::-1]
            dying.write(f"rbd_id.{stray}", dying.read(f"rbd_id.{real}"))
        assert await contents(store) == outcome
        with pytest.raises(OSError, match="shutdown"):  # had it only been paused
            dying.write(swaps.LOCK.object, INTENT.encode())
    finally:
        dying.disconnect()
    await store.swap("a", "b")
    assert await contents(store) == outcome[::-1]


@pytest.mark.parametrize(("renames", "outcome"), [(0, b"ab"), (1, b"ab"), (2, b"ba")])
async def test_a_target_that_stalls_in_a_swap_loses_its_locks_on_the_images(
    ceph, place, store, monkeypatch, renames, outcome
):
    def stall(pool, intent):
        monkeypatch.setattr(swaps, "_exchange", exchange)
        for names in RENAMES[:renames]:
            pool.rename(*names)
        stalled.set()
        woken.wait()
        exchange(pool, intent)

    exchange, stalled, woken = swaps._exchange, threading.Event(), threading.Event()
    monkeypatch.setattr(swaps, "_exchange", stall)
    monkeypatch.setattr("bassline.target.rbd.client._STUCK_SECONDS", 0)
    async with ceph.store(place) as other:
        swap = asyncio.ensure_future(other.swap("a", "b"))
        await asyncio.to_thread(stalled.wait)
        try:
            assert await contents(store) == outcome
            await store.swap("a", "b")
        finally:
            woken.set()
        with pytest.raises(LinkError):
            await swap
    assert await contents(store) == outcome[::-1]
