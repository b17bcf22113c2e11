"""Disks on one Opener and real targets: those that hang or are full hold up no other."""

import asyncio
import random
import signal
from contextlib import AsyncExitStack

import pytest

from bassline.common.eager import detach
from bassline.common.errors import NoSpaceError
from bassline.common.limits import KIB, MIB
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.source import parse_source
from tests.support import qemu
from tests.support.faulty_disk import FaultyDisk
from tests.support.lab import PATIENCE
from tests.support.memory import settle

SIZE = 32 * MIB
DATA = random.Random(0).randbytes(12 * MIB)


@pytest.fixture
async def stack():
    async with AsyncExitStack() as stack:
        yield stack


async def open_disks(stack, uris, **settings):
    opener = await stack.enter_async_context(Opener(Settings(cache_size=8 * MIB, **settings)))
    disks = [await opener.open(parse_source(uri)) for uri in uris]
    for disk in disks:
        stack.push_async_callback(disk.abandon)
    return disks


def create(pool, *names):
    for name in names:
        with (pool / name).open("wb") as file:
            file.truncate(SIZE)
    return names


def flood(disk):
    """More requests, and more bytes, than the cache or a command window has room for."""
    requests = [disk.write(at, DATA[: 2 * MIB]) for at in range(0, 18 * MIB, 2 * MIB)]
    for at in range(20 * MIB, 30 * MIB, 32 * KIB):
        requests += disk.read(at, 16 * KIB), disk.write(at + 16 * KIB, DATA[:512])
    return asyncio.gather(*map(detach, requests), return_exceptions=True)


async def work(disk):
    async def write_and_read():
        for at in range(0, len(DATA), 128 * KIB):
            await disk.write(at, DATA[at : at + 128 * KIB])
        await disk.flush()
        assert await disk.read(0, len(DATA)) == DATA

    await asyncio.wait_for(detach(write_and_read()), PATIENCE)


@pytest.mark.parametrize("cache", ["writeback", "none"])
async def test_disks_on_a_stopped_target_hold_up_none_on_another(lab, stack, cache):
    stopped, running = lab.target(), lab.target()
    names = create(lab.pool, "a", "b", "base", "sound")
    for name in "clone.qcow2", "sound.qcow2":
        qemu.create(lab.pool / name, None, "base")
    uris = [
        *map(stopped.uri, [*names[:2], "clone.qcow2"]),
        *map(running.uri, ["sound", "sound.qcow2"]),
    ]
    disks = await open_disks(stack, uris, cache=cache, keepalive=60)
    stopped.signal(signal.SIGSTOP)
    try:
        floods = [flood(disk) for disk in disks[:3]]
        for disk in disks[3:]:
            await work(disk)
        assert not any(each.done() for each in floods)
    finally:
        stopped.signal(signal.SIGCONT)
    for each, disk in zip(floods, disks, strict=False):
        assert not any(isinstance(outcome, Exception) for outcome in await each)
        assert await disk.read(16 * MIB, 2 * MIB) == DATA[: 2 * MIB]


@pytest.mark.parametrize("call", ["pwrite", "fdatasync"])
async def test_volumes_that_hang_on_a_targets_disk_hold_up_none_beside_them(lab, stack, call):
    faulty, names = FaultyDisk(lab.dir), create(lab.pool, *"abcdefghijkl", "sound")
    target = lab.target(env=faulty.env)
    *hung, sound = await open_disks(stack, map(target.uri, names), cache="none")
    async with AsyncExitStack() as holds:
        for name in names[:-1]:
            holds.enter_context(faulty.holding(name, call))
        floods = [flood(disk) for disk in hung]
        await work(sound)
        assert not any(each.done() for each in floods)
        assert sound.figures()["reconnects"] == 0
        target.kill()
        for disk in hung:
            await disk.abandon()
    await asyncio.gather(*floods)
    await settle()


async def test_a_disk_on_a_full_pool_fails_only_its_own_writes(lab, stack):
    create(pool := lab.small_disk(MIB), "full")
    create(lab.pool, "sound")
    uris = lab.target(pool=pool).uri("full"), lab.target().uri("sound")
    full, sound = await open_disks(stack, uris)
    flooding = flood(full)
    await work(sound)
    assert any(isinstance(outcome, NoSpaceError) for outcome in await flooding)
    await sound.zero(0, len(DATA))
    await work(sound)
