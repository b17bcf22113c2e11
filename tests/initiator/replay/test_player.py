import random
import time

import pytest

from bassline.common.errors import StorageError
from bassline.initiator.replay.content import Model, Noise
from bassline.initiator.replay.player import Player
from bassline.initiator.replay.scratch import scratch_file
from bassline.initiator.replay.trace import load_trace
from tests.support.memory import MemoryDevice, jitter, settle


async def play(folder, lines, device, *, depth=1, timing=False):
    (path := folder / "log").write_text("\n".join(["fio version 2 iolog", *lines]))
    with load_trace(path) as trace, scratch_file() as file:
        await Player(device, Noise(), model := Model(file)).play(trace, depth, timing, lambda *_: 0)
    return model


async def test_colliding_requests_verify_at_any_depth(tmp_path):
    rng, device = random.Random(1), MemoryDevice(bytes(8192))
    jitter(device, rng)
    actions = rng.choices(["read", "write", "trim", "sync"], [9, 9, 1, 1], k=1500)
    lines = [f"f {action} {rng.randrange(7000)} {rng.randrange(1, 600)}" for action in actions]
    assert (await play(tmp_path, lines, device, depth=16)).checked_bytes > 100_000


async def test_the_depth_is_reached_and_a_flush_waits_for_the_writes(tmp_path):
    device, flying, seen = MemoryDevice(bytes(4096)), [], []

    async def gate(op, done):
        if done:
            flying.pop()
        else:
            flying.append(op)
            seen.append(len(flying))
            await settle()

    device.gate = gate
    await play(tmp_path, [*(f"f write {n} 1" for n in range(20)), "f sync 0 0"], device, depth=4)
    assert (max(seen), seen[-1]) == (4, 1)


async def test_a_wrong_byte_in_a_read_fails_verification(tmp_path):
    device = MemoryDevice(bytes(4096))

    async def gate(op, done):
        device.content[77] ^= op == "read" and not done

    device.gate = gate
    with pytest.raises(StorageError, match=r"verification failed.* byte 77 "):
        await play(tmp_path, ["f write 50 50", "f read 0 200"], device)


async def test_a_write_to_the_same_place_has_new_bytes(tmp_path):
    device, contents = MemoryDevice(bytes(4096)), set()

    async def gate(op, done):
        contents.add(bytes(device.content))

    device.gate = gate
    await play(tmp_path, ["f write 0 64"] * 3, device)
    assert len(contents) == 4


async def test_with_timing_no_request_is_early(tmp_path):
    began = time.perf_counter()
    lines = ["f write 0 1", "f wait 50000 0", "f write 0 1"]
    await play(tmp_path, lines, MemoryDevice(bytes(4096)), timing=True)
    assert time.perf_counter() - began >= 0.05
