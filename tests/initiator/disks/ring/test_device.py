"""What a ring promises, over a disk that forgets any of what was not flushed."""

import asyncio
import random

import pytest

from bassline.common.eager import detach
from bassline.common.errors import NoSpaceError, StorageError
from bassline.common.limits import KIB, MIB
from bassline.initiator.disks.ring import device as ring_device
from bassline.initiator.disks.ring.device import Ringed, RingSpace
from tests.support.memory import MemoryDevice, jitter
from tests.support.powerloss import Disk


async def after_a_kill(open_ring, disk):
    """It disturbs nothing, since it replays onto a disk whose flush fails."""

    async def refuse_flushes(op, done):
        if op == "flush":
            raise StorageError("not now")

    (lower := MemoryDevice(disk.survivor())).gate = refuse_flushes
    device = Ringed(lower, ring := open_ring(), RingSpace(1 << 30))
    await device.replay()
    ring.trimmed = -1  # so that it is never removed
    await device.abandon()
    return lower.content


@pytest.mark.parametrize("seed", range(6))
async def test_a_replay_at_any_moment_has_every_acknowledged_change(open_ring, seed):
    rng, lane = random.Random(seed), 400 * KIB
    disk = Disk(model := bytearray(rng.randbytes(4 * lane)))
    jitter(lower := disk.open(), rng)
    device, busy = Ringed(lower, open_ring(), RingSpace(256 * KIB)), {}

    async def client(base):
        for _ in range(60):
            length = rng.choice([1, 512, 9000, 9000, 60_000, 300_000])
            offset = base + rng.randrange(min(lane - length, 20_000))
            busy[base], choice = slice(offset, offset + length), rng.random()
            if choice < 0.8:
                await device.write(offset, data := rng.randbytes(length))
            else:
                data = bytes(length)
                await (device.zero if choice < 0.9 else device.trim)(offset, length)
            model[busy.pop(base)] = data
            if rng.random() < 0.05:
                await device.flush()
            found = await after_a_kill(open_ring, disk)
            for place in busy.values():
                found[place] = model[place]
            assert found == model

    await asyncio.gather(*(detach(client(base)) for base in range(0, 4 * lane, lane)))
    await device.close()
    assert not device.ring.path.exists()


async def test_writes_that_overlap_are_replayed_in_the_order_in_which_they_landed(open_ring):
    lower, slow = (disk := Disk(bytes(100))).open(), asyncio.Event()
    device = Ringed(lower, open_ring(), RingSpace(MIB))

    async def hold_the_first(op, done):
        if done and lower.content.startswith(b"11"):
            await slow.wait()

    lower.gate = hold_the_first
    writes = [detach(device.write(0, data)) for data in (b"11", b"22")]
    slow.set()
    await asyncio.gather(*writes)
    assert await after_a_kill(open_ring, disk) == lower.content
    await device.abandon()


async def test_a_change_that_failed_is_not_replayed(open_ring):
    device = Ringed((disk := Disk(bytes(100))).open(), open_ring(), RingSpace(MIB))
    await device.write(0, b"kept")
    disk.failing["write"] = NoSpaceError
    with pytest.raises(NoSpaceError):
        await device.write(50, b"failed")
    assert [record.data for record in open_ring().records()] == [b"kept"]
    await device.abandon()


async def test_a_write_that_neither_the_ring_nor_the_disk_can_keep_fails(open_ring):
    lower, kept = MemoryDevice(bytes(MIB)), []
    device = Ringed(lower, open_ring(), RingSpace(128 * KIB))

    async def refuse_flushes(op, done):
        if op == "flush":
            raise NoSpaceError("it is full")

    async def fill():
        for number in range(100):
            await device.write(0, data := bytes([number]) * 10_000)
            kept.append(data)

    lower.gate = refuse_flushes
    with pytest.raises(NoSpaceError):
        await fill()
    assert len(kept) > 10
    assert [record.data for record in open_ring().records()] == kept
    del lower.gate
    await device.write(0, b"room again" * 1000)
    await device.close()


async def test_stuck_disks_leave_room_for_the_others(open_ring):
    space, stuck, devices = RingSpace(8 * MIB), asyncio.Event(), []

    async def hang(op, done):
        if op == "flush":
            await stuck.wait()

    async def flood(device):
        for _ in range(200):
            await device.write(0, bytes(64 * KIB))

    for name in "abc":
        devices.append(Ringed(MemoryDevice(bytes(MIB)), open_ring(name), space))
    devices[0].lower.gate = devices[1].lower.gate = hang
    floods = [detach(flood(device)) for device in devices[:2]]
    await devices[2].write(0, bytes(200 * KIB))
    assert not devices[2].lower.requests("flush")
    await flood(devices[2])
    assert space.used <= space.limit
    assert not any(each.done() for each in floods)
    stuck.set()
    await asyncio.gather(*floods)
    for device in devices:
        await device.close()
    assert (space.used, space.rings) == (0, 0)


async def test_an_idle_ring_flushes_and_gives_its_memory_back(open_ring, monkeypatch):
    monkeypatch.setattr(ring_device, "MAX_AGE_SECONDS", 0)
    disk, space = Disk(bytes(MIB)), RingSpace(8 * MIB)
    async with Ringed(disk.open(), open_ring(), space) as device, asyncio.timeout(10):
        await device.write(0, b"x" * MIB)
        assert space.used > MIB
        while space.used:
            await asyncio.sleep(0)
        assert disk.durable == b"x" * MIB
        assert device.ring.path.stat().st_blocks * 512 == 4 * KIB
