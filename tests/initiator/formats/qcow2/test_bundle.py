"""Many read-only devices as one, wherever they are."""

import asyncio
import os
import random

import pytest

from bassline.common.eager import detach, run_all
from bassline.common.errors import FencedError, InvalidError, StorageError
from bassline.common.limits import MAX_VOLUME_SIZE, MIB
from bassline.common.segments import Segments
from bassline.common.wire.frames import Op
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.qcow2.bundle import MAX_MEMBERS, MEMBER_BITS, Bundle
from bassline.target.folder import FolderStore
from tests.simulation.rig import simulated, source
from tests.support.memory import Hold, MemoryDevice
from tests.support.served import served

SIZES = [5000, 0, 3 * MIB + 5, 100, 65536]


def at(number, offset=0):
    return (number << MEMBER_BITS) + offset


def evict(path):
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@pytest.mark.parametrize("where", ["local", "remote", "direct", "mixed"])
async def test_members_read_as_themselves_and_all_else_as_zeros(lab, where):
    models = {n: lab.volume(f"{n}", size, seed=n) for n, size in enumerate(SIZES, 1)}
    store, rng = FolderStore(lab.pool, direct=where == "direct"), random.Random(0)

    def expected(offset, length):
        data = bytearray(length)
        for number, model in models.items():
            start, end = max(offset, at(number)), min(offset + length, at(number, len(model)))
            if start < end:
                data[start - offset : end - offset] = model[start - at(number) : end - at(number)]
        return data

    def anywhere():
        number = rng.choice(list(models))
        start = rng.choice([-9, rng.randint(0, len(models[number]))])
        return at(number, start), rng.choice([1, 20, 20, 4096, 4096, 3 * MIB])

    async with served(store) as one, served(store) as two, Opener(Settings()) as opener:
        places = {
            "local": [lab.pool.joinpath],
            "mixed": [one.source, two.source, lab.pool.joinpath],
        }
        place = places.get(where, [one.source])
        sources = [place[n % len(place)](f"{n}") for n in models]
        members = [await opener.open_uncached(source, read_only=True) for source in sources]
        cache = opener.cached(bundle := Bundle(members))
        for _ in range(40):
            evict(lab.pool / f"{rng.choice(list(models))}")
            pairs = [anywhere() for _ in range(rng.randint(1, 4))]
            for device in (bundle, cache):
                data = await device.read_segments(Segments.of(pairs))
                assert bytes(data) == b"".join(expected(*pair) for pair in pairs)
        extents = [extent async for extent in bundle.all_extents(at(1), 2 * at(1))]
        assert [extent[:2] for extent in extents if not extent.hole] == [(at(1), 5000)]
        assert bundle.figures()["state"] == ("local" if where == "local" else "connected")
        await cache.close()
        for member, model in zip(members, models.values(), strict=True):
            assert await member.read(0, len(model[:9])) == model[:9]
            await member.close()


async def test_the_last_member_is_in_reach_and_there_can_be_no_more():
    members = [MemoryDevice(b"abc", read_only=True)] * MAX_MEMBERS
    cache = Opener(Settings()).cached(Bundle(members))
    assert await cache.read(at(MAX_MEMBERS), 4) == b"abc\0"
    assert await cache.read(MAX_VOLUME_SIZE - 2, 2) == b"\0\0"
    for wrong in (members + members[:1], [MemoryDevice(b"abc")]):
        with pytest.raises(InvalidError):
            Bundle(wrong)


async def twenty(rig, **settings):
    opener, members = rig.initiator(**settings), []
    for number in range(1, 21):
        rig.pool.add(f"{number}", bytes([number]) * 8192)
        members.append(await opener.open_uncached(source(f"{number}"), read_only=True))
    return opener, members, opener.cached(Bundle(members))


async def read_each(device, offset=0):
    async def check(number):
        assert await device.read(at(number, offset), 4096) == bytes([number]) * 4096

    await run_all(map(check, range(1, 21)), 20)


@simulated
async def test_the_misses_behind_the_first_are_one_request(rig):
    *_, cache = await twenty(rig, cache_size=8 * MIB)
    await read_each(cache)
    assert rig.target.requests == {Op.OPEN: 20, Op.READ: 1, Op.READ_ACROSS: 1}


@simulated
async def test_a_read_in_flight_survives_a_reconnect_that_changes_the_handles(rig):
    _, members, cache = await twenty(rig)
    before = [member.attachment.handle for member in members]
    hold = Hold(rig.pool, "read")
    reading = detach(read_each(cache))
    await hold.reached.wait()
    rig.link.cut()
    hold.release()
    await reading
    await read_each(cache, 4096)
    assert [member.attachment.handle for member in members] != before
    assert cache.figures()["reconnects"] == 1


@simulated
async def test_one_fenced_member_stops_even_cached_reads(rig):
    *_, cache = await twenty(rig, timeout=5)
    await read_each(cache)
    rig.network.barred.add("main")
    rig.link.cut()
    await asyncio.sleep(1)
    with pytest.raises(StorageError, match="away"):
        await read_each(cache)
    assert cache.figures()["state"] == "failed"
    await (await rig.open("7", route="other", force=True)).close()
    rig.network.barred.clear()
    await asyncio.sleep(3)
    assert (cache.online, type(cache.outage)) == (False, FencedError)
    assert cache.figures()["state"] == "fenced"
    with pytest.raises(FencedError):
        await cache.read(at(1), 1)


@simulated
async def test_a_closed_member_is_not_mistaken_for_the_next_to_get_its_handle(rig):
    opener, members, cache = await twenty(rig)
    await read_each(cache)
    await members[0].close()
    stranger = await opener.open_uncached(source("9"), read_only=True)
    assert stranger.attachment.handle == members[0].attachment.handle
    with pytest.raises(InvalidError, match="closed"):
        await cache.lower.read_segments(Segments.of([(at(1), 1), (at(2), 1)]))
    assert await cache.lower.read_segments(Segments.of([(at(3), 1), (at(2), 1)])) == b"\3\2"
