"""Small requests that arrive together, against the cache over a device that tests can steer."""

import asyncio
import random

import pytest

from bassline.common.errors import StorageError
from bassline.common.limits import KIB, MIB, NBD_ALLOWANCE
from bassline.initiator.cache.device import CachedDevice
from bassline.initiator.cache.memory import CacheMemory
from bassline.initiator.host.nbd import connection
from tests.support import rawnbd as nbd
from tests.support.memory import Hold, MemoryDevice

PAGE = 4096
CONTENT = random.Random(0).randbytes(4 * MIB)


@pytest.fixture
def export(serve):
    """`.lower` is the device under a cache of 256 pages."""
    helper = serve(MemoryDevice(b""))

    async def build():
        return CachedDevice(MemoryDevice(CONTENT), CacheMemory(MIB))

    server = serve(cache := helper.run(build()))
    server.lower = cache.lower
    return server


def call(server, function, *arguments):
    async def on_its_loop():
        return function(*arguments)

    return server.run(on_its_loop())


def send_reads(client, ranges):
    client.socket.sendall(b"".join(client.pack(nbd.READ, *place) for place in ranges))


def send_writes(client, writes, then=b""):
    packed = (client.pack(nbd.WRITE, offset, len(data)) + data for offset, data in writes)
    client.socket.sendall(b"".join(packed) + then)


def replies(client, count):
    """In the order of their requests."""
    return sorted(client.reply() for _ in range(count))


@pytest.mark.parametrize("structured", [False, True])
def test_misses_that_arrive_together_are_one_fetch(export, dial, structured):
    client = dial(export).greet().go(structured=structured)
    ranges = [(number * 9 * PAGE + number, 100 + number) for number in range(12)]
    send_reads(client, ranges)
    assert [reply.data for reply in replies(client, 12)] == [CONTENT[o : o + n] for o, n in ranges]
    assert len(export.lower.requests("read")) == 1
    activity = export.activity
    assert (activity.reads.count, activity.read_bytes) == (12, sum(n for _, n in ranges))


def test_more_misses_than_the_cache_can_pin_are_all_answered(export, dial):
    client = dial(export).greet().go()
    ranges = [(number * 10 * PAGE + 1, 16 * KIB) for number in range(100)]
    send_reads(client, ranges)
    assert [reply.data for reply in replies(client, 100)] == [CONTENT[o : o + n] for o, n in ranges]


def test_a_hit_does_not_wait_for_the_miss_before_it(export, dial):
    client = dial(export).greet().go()
    client.do(nbd.WRITE, 0, data=b"hit")
    hold = Hold(export.lower, "read")
    send_reads(client, [(MIB, 5), (0, 3)])
    assert client.reply().data == b"hit"
    call(export, hold.release)
    assert client.reply().data == CONTENT[MIB : MIB + 5]


def test_a_bad_sector_fails_only_the_read_that_is_on_it(export, dial):
    async def gate(op, done):
        if any(offset == MIB for offset, _ in export.lower.log[-1][1]):
            raise StorageError("a bad sector")

    export.lower.gate = gate
    client = dial(export).greet().go()
    send_reads(client, [(0, 9), (MIB, 9), (2 * MIB, 9)])
    found = [(reply.error, reply.data) for reply in replies(client, 3)]
    assert found == [(0, CONTENT[:9]), (nbd.EIO, b""), (0, CONTENT[2 * MIB :][:9])]
    assert export.activity.errors == 1


def test_a_write_that_the_disk_refuses_fails_alone(serve, dial):
    async def gate(op, done):
        if any(offset == 20 for offset, _ in device.log[-1][1]):
            raise StorageError("a bad sector")

    (device := MemoryDevice(b"." * 40)).gate = gate
    client = dial(serve(device)).greet().go()
    send_writes(client, [(0, b"a"), (10, b"bb"), (20, b"ccc"), (30, b"dddd")])
    assert [reply.error for reply in replies(client, 4)] == [0, 0, nbd.EIO, 0]
    assert device.content == b"a".ljust(10, b".") + b"bb".ljust(20, b".") + b"dddd......"


def test_a_flush_covers_the_writes_that_were_answered_before_it(export, dial):
    client = dial(export).greet().go()
    send_writes(client, [(1, b"one"), (9000, b"two")], then=client.pack(nbd.FLUSH))
    assert not any(reply.error for reply in replies(client, 3))
    assert [op for op, _ in export.lower.log] == ["write", "flush"]
    assert export.activity.flushes.count == 1


def test_reads_past_the_queues_depth_wait_their_turn(export, dial, monkeypatch):
    monkeypatch.setattr(connection, "NBD_MAX_REQUESTS", 4)
    client = dial(export).greet().go()
    hold = Hold(export.lower, "read")
    ranges = [(number * 9 * PAGE, 7) for number in range(10)]
    send_reads(client, ranges)
    export.run(hold.reached.wait())
    begun = call(export, export.device.figures)["cache_misses"]
    call(export, hold.release)
    assert begun == 4
    assert [reply.data for reply in replies(client, 10)] == [CONTENT[o : o + n] for o, n in ranges]


def test_reads_past_the_allowance_take_shared_memory(export, dial):
    client = dial(export).greet().go()
    hold = Hold(export.lower, "read")
    send_reads(client, [(number * 9 * PAGE, 16 * KIB) for number in range(50)])
    export.run(hold.reached.wait())
    shared = call(export, lambda: export.memory.used)
    call(export, hold.release)
    assert shared >= 50 * 16 * KIB - NBD_ALLOWANCE
    replies(client, 50)


def test_reads_that_fail_together_give_their_allowance_back(export, dial, monkeypatch):
    async def fail(op, done):
        raise StorageError("a bad sector")

    client = dial(export).greet().go()
    with monkeypatch.context() as patch:
        patch.setattr(export.lower, "gate", fail)
        for _ in range(NBD_ALLOWANCE // (16 * KIB)):
            send_reads(client, [(0, 16 * KIB)] * 2)
            assert [reply.error for reply in replies(client, 2)] == [nbd.EIO] * 2
    hold = Hold(export.lower, "read")
    client.send(nbd.READ, MIB, 16 * KIB)
    export.run(hold.reached.wait())
    shared = call(export, lambda: export.memory.used)
    call(export, hold.release)
    assert not shared
    client.reply()


def test_a_small_write_with_fua_is_flushed(export, dial):
    client = dial(export).greet().go()
    write = client.pack(nbd.WRITE, 3, 3, nbd.FUA) + b"now"
    client.socket.sendall(write + client.pack(nbd.READ, 0, 1))
    assert not any(reply.error for reply in replies(client, 2))
    assert export.lower.content[3:6] == b"now"
    assert export.lower.requests("flush")


def test_a_request_out_of_bounds_fails_alone(export, dial):
    client = dial(export).greet().go()
    send_writes(client, [(0, b"a"), (len(CONTENT) - 1, b"bb"), (1, b"c")])
    assert [reply.error for reply in replies(client, 3)] == [0, nbd.ENOSPC, 0]
    assert client.do(nbd.READ, 0, 2) == b"ac"


def test_writes_past_the_caches_room_keep_their_own_bytes_and_their_order(export, dial):
    client, model, rng = dial(export).greet().go(), bytearray(CONTENT), random.Random(1)
    hold = Hold(export.lower, "write")
    writes = [(number * 2 * PAGE - 50, rng.randbytes(100)) for number in range(1, 121)]
    writes += [(offset, rng.randbytes(60)) for offset, _ in writes[-5:]]
    send_writes(client, writes)
    assert not any(reply.error for reply in replies(client, 96))  # 192 pages may be dirty
    send_writes(client, [(len(CONTENT), bytes(16 * KIB))])  # over their bytes in the inbox
    assert client.reply().error == nbd.ENOSPC
    call(export, hold.release)
    assert not any(reply.error for reply in replies(client, len(writes) - 96))
    client.do(nbd.FLUSH)
    for offset, data in writes:
        model[offset : offset + len(data)] = data
    assert export.lower.content == model
    assert export.activity.written_bytes == sum(len(data) for _, data in writes)


def test_a_write_does_not_overtake_a_zero_and_its_neighbours_do_not_wait(export, dial):
    client = dial(export).greet().go()
    hold = Hold(export.lower, "zero")
    client.send(nbd.WRITE_ZEROES, 0, 2 * PAGE)
    export.run(hold.reached.wait())
    send_writes(client, [(MIB, b"before"), (5, b"inside"), (2 * MIB, b"after")])
    replies(client, 2)
    call(export, hold.release)
    replies(client, 2)
    assert client.do(nbd.READ, 0, 12) == bytes(5) + b"inside\0"


def test_a_client_that_leaves_after_a_batch_gets_its_replies_and_a_flush(export, dial):
    client = dial(export).greet().go()
    last = client.pack(nbd.READ, MIB, 4) + nbd.request(nbd.DISC)
    send_writes(client, [(1, b"one"), (9000, b"two")], then=last)
    assert [reply.data for reply in replies(client, 3)] == [CONTENT[MIB : MIB + 4], b"", b""]
    assert client.is_dropped()
    assert export.lower.content[1:4] + export.lower.content[9000:9003] == b"onetwo"
    assert export.lower.requests("flush")


def test_small_reads_in_a_row_are_read_ahead_of(export, dial):
    client = dial(export).greet().go()
    for offset in range(0, 64 * PAGE, 2 * PAGE):
        send_reads(client, [(offset, PAGE), (offset + PAGE, PAGE)])
        assert b"".join(reply.data for reply in replies(client, 2)) == CONTENT[offset:][: 2 * PAGE]
        export.run(asyncio.sleep(0))
    assert export.device.figures()["cache_misses"] <= 4
