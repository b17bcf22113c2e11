"""A disk beside others that hang or fail, in one small cache."""

import asyncio
import random

import pytest

from bassline.common.eager import detach
from bassline.common.errors import NoSpaceError
from bassline.common.limits import KIB, MIB
from bassline.initiator.cache.device import CachedDevice
from bassline.initiator.cache.memory import CacheMemory
from bassline.initiator.cache.policies import LegacyCachedDevice, PassingCachedDevice
from tests.support.memory import Hold, MemoryDevice, jitter, settle
from tests.support.model import churn

PAGE = 4096


def new_disk(memory, kind=CachedDevice, seed=0):
    return kind(MemoryDevice(random.Random(seed).randbytes(MIB)), memory, object())


async def hang(disk, *ops):
    """It takes all that it can get. Gives a coroutine function that mends it."""
    holds = [Hold(disk.lower, op) for op in ops]
    requests = [detach(disk.write(0, bytes(250 * KIB))) for _ in range("write" in ops)]
    if "read" in ops:
        requests += [detach(disk.prefetch(at, PAGE)) for at in range(MIB // 4, MIB // 2, PAGE)]
    await settle()

    async def mend():
        for hold in holds:
            hold.release()
        await asyncio.gather(*requests)

    return mend


async def test_a_disk_still_caches_beside_several_that_hang():
    memory = CacheMemory(512 * KIB)
    sound, *others = (new_disk(memory) for _ in range(4))
    mends = [await hang(other, "read", "write") for other in others]
    await sound.write(0, b"kept")
    assert await sound.read(PAGE, 4) == await sound.read(PAGE, 4)
    assert [op for op, _ in sound.lower.log] == ["read"]
    for mend in mends:
        await mend()


@pytest.mark.parametrize("kind", [CachedDevice, LegacyCachedDevice, PassingCachedDevice])
@pytest.mark.parametrize("ops", [("read",), ("write",), ("read", "write")], ids="+".join)
async def test_a_disk_that_joins_a_hung_one_which_has_everything_matches_its_model(kind, ops):
    memory = CacheMemory(256 * KIB)
    mend = await hang(new_disk(memory), *ops)
    late = new_disk(memory, kind)
    jitter(late.lower, random.Random(1))
    model = await asyncio.wait_for(churn(late, late.lower.content, 1, steps=500), 60)
    await model.check(0, MIB, late.read(0, MIB))
    assert bool(late._fetcher.bypasses) == ("read" in ops)
    seen = await late.read(0, MIB)
    await late.close()
    assert late.lower.content == seen
    await mend()


async def test_the_batches_of_many_disks_fit_in_one_budget():
    memory = CacheMemory(32 * MIB)
    disks = [new_disk(memory) for _ in range(16)]
    holds = [Hold(disk.lower, "write") for disk in disks]
    for disk in disks:
        await disk.write(0, bytes(MIB // 8) * 7)
    flushes = asyncio.gather(*(disk.close() for disk in disks))
    await settle()
    assert all(hold.reached.is_set() for hold in holds)
    assert sum(disk.write_back.sending_bytes for disk in disks) <= 8 * MIB
    for hold in holds:
        hold.release()
    await flushes
    assert (memory.copies.used, memory.copies.members) == (0, 0)


async def test_one_disks_failed_write_back_fails_no_write_of_another():
    async def refuse(op, done):
        if op == "write":
            raise NoSpaceError("full")

    memory = CacheMemory(256 * KIB)
    full, sound = new_disk(memory), new_disk(memory)
    full.lower.gate, hold = refuse, Hold(sound.lower, "write")
    writing = detach(sound.write(0, b"s" * 200 * KIB))
    with pytest.raises(NoSpaceError):
        await full.write(0, bytes(200 * KIB))
    await settle()
    assert len(sound.lower.requests("write")) <= 4  # it waits, and has not gone around the cache
    hold.release()
    await writing
    await sound.close()
    assert sound.lower.content.startswith(b"s" * 200 * KIB)


async def test_a_disk_has_the_whole_cache_again_when_the_others_have_closed():
    memory = CacheMemory(MIB)
    lone, other = new_disk(memory), new_disk(memory)
    await other.close()
    hold = Hold(lone.lower, "write")
    for at in range(0, 768 * KIB, 64 * KIB):
        await asyncio.wait_for(detach(lone.write(at, bytes(64 * KIB))), 30)
    hold.release()
    await lone.close()
