"""Rate limits, on a clock that takes no time."""

import asyncio
import random

import pytest

from bassline.common.eager import detach
from bassline.common.errors import InvalidError, StorageError
from bassline.common.limits import KIB, MIB
from bassline.initiator.disks.throttle import Throttle
from tests.simulation.clock import run
from tests.support.batches import read_all, write_all
from tests.support.memory import Hold, MemoryDevice


def on_virtual_time(test):
    return lambda: run(test(MemoryDevice(random.Random(0).randbytes(4 * MIB))))


async def seconds_for(job):
    began = (loop := asyncio.get_running_loop()).time()
    await job
    return loop.time() - began


@on_virtual_time
async def test_requests_keep_to_the_limit_after_a_small_burst(lower):
    async def read_in_a_row():
        for _ in range(1000):
            await disk.read(0, 512)

    disk = Throttle(lower, 200, None)
    await asyncio.sleep(60)
    assert 4.85 < await seconds_for(read_in_a_row()) < 5


@on_virtual_time
async def test_a_request_larger_than_the_burst_goes_and_the_next_one_pays(lower):
    disk = Throttle(lower, None, MIB)
    assert await seconds_for(disk.write(0, bytes(4 * MIB))) == 0
    assert await seconds_for(disk.flush()) == 0
    assert await seconds_for(disk.read(0, 1)) == pytest.approx(3.9, abs=0.01)


@on_virtual_time
async def test_a_batch_is_split_and_each_part_is_answered_when_it_is_done(lower):
    disk, answered = Throttle(lower, 10, None), []
    writes = [(KIB * number, bytes([number]) * (number + 1)) for number in range(30)]
    writing = detach(write_all(disk, writes, answered))
    await asyncio.sleep(1.05)
    assert answered == list(range(12))
    await writing
    found = await read_all(disk, [(offset, len(data)) for offset, data in writes])
    assert found == [data for _, data in writes]


@on_virtual_time
async def test_requests_of_every_kind_start_in_order_and_do_not_wait_for_each_other(lower):
    disk, hold = Throttle(lower, 1, KIB), Hold(lower, "read")
    reading = detach(disk.read(0, 9000))
    rest = [disk.write(0, bytes(5000)), disk.zero(0, 1), disk.extents(0, 1), disk.write(0, b"x")]
    await asyncio.gather(*map(detach, rest))
    assert [op for op, _ in lower.log] == ["read", "write", "zero", "extents", "write"]
    hold.release()
    await reading


@on_virtual_time
async def test_new_limits_apply_to_requests_that_wait(lower):
    disk = Throttle(lower, None, None)
    disk.set_limits(1, None)
    reading = detach(read_all(disk, [(0, 1)] * 101))
    disk.set_limits(100, None)
    assert await seconds_for(reading) == pytest.approx(1, abs=0.02)
    reading = detach(read_all(disk, [(0, 1)] * 101))
    disk.set_limits(None, None)
    assert await seconds_for(reading) == 0
    assert disk.read_batch == lower.read_batch
    with pytest.raises(InvalidError):
        disk.set_limits(0, None)


@on_virtual_time
async def test_closing_fails_what_waits_at_once(lower):
    disk = Throttle(lower, None, 1)
    await disk.write(0, b"landed")
    waiting = detach(disk.write(0, b"not"))
    assert await seconds_for(disk.close()) == 0
    with pytest.raises(InvalidError, match="closed"):
        await waiting
    assert lower.content.startswith(b"landed")


@on_virtual_time
async def test_a_failure_ends_its_own_batch_only(lower):
    async def fail_writes(op, done):
        if op == "write":
            raise StorageError("bad sector")

    disk, lower.gate = Throttle(lower, 1, None), fail_writes
    writing, reading = detach(write_all(disk, [(0, b"x")] * 50)), detach(disk.read(0, 1))
    with pytest.raises(StorageError):
        await writing
    assert await seconds_for(reading) < 1
