"""Whatever its clients do, an export stays within its cache size, a quarter more, and 80 MiB."""

import random
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from bassline.common.limits import GIB, KIB, MIB, NBD_MAX_CONNECTIONS
from tests.support.rawnbd import BLOCK_STATUS, DISC, FLUSH, READ, WRITE

LARGEST = 32 * MIB


@pytest.fixture
def start(lab, sparse):
    """An export of a huge sparse volume, whose peak is checked at the end."""
    started = []

    def start(cache_mib, *arguments):
        sparse(1024 * GIB)
        export = lab.export(lab.target().uri("v"), "--cache-size", f"{cache_mib}M", *arguments)
        export.bound = cache_mib * 1.25 + 80
        started.append(export)
        return export

    yield start
    assert started[0].peak_rss() / MIB <= started[0].bound


@pytest.fixture
def pool_in_memory(lab):
    """A disk can take many seconds to free thousands of scattered blocks."""
    lab.pool = Path(lab.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm")))


def in_parallel(work, clients):
    with ThreadPoolExecutor(len(clients)) as pool:
        list(pool.map(work, clients, range(len(clients))))


def queue_largest(client, number, depth=2):
    data = random.Random(number).randbytes(MIB) * 32
    offsets = [number * GIB + turn * LARGEST + 1 for turn in range(depth)]
    for offset in offsets:
        client.send(WRITE, offset, data=data)
    assert not any(client.reply().error for _ in offsets)
    for offset in offsets:
        client.send(READ, offset, LARGEST)
    assert all(client.reply().data == data for _ in offsets)


@pytest.mark.parametrize(
    ("cache_mib", "policy"),
    [
        (4, "--cache=writeback"),
        (4, "--cache=writethrough"),
        (4, "--cache=none"),
        (4, "--legacy"),
        (256, "--cache=writeback"),
    ],
)
def test_queues_of_the_largest_requests(start, dial, cache_mib, policy):
    export = start(cache_mib, policy)
    connections = 2 + cache_mib // 128  # enough to fill the cache
    in_parallel(queue_largest, [dial(export).greet().go() for _ in range(connections)])


def test_the_largest_request_after_a_deep_queue_of_smaller_ones(start, dial):
    client = dial(start(4)).greet().go()
    client.socket.sendall(b"".join(client.pack(READ, turn * GIB, MIB) for turn in range(64)))
    assert not any(client.reply().error for _ in range(64))
    client.do(READ, 0, LARGEST)


def test_queues_of_the_largest_requests_over_tls(start, dial, certificates, trusting):
    cert, key = certificates.server
    export = start(4, "--nbd-tls-cert", cert, "--nbd-tls-key", key)
    in_parallel(queue_largest, [dial(export).greet().start_tls(trusting).go() for _ in range(2)])


@pytest.mark.parametrize(("cache_mib", "policy"), [(4, "writeback"), (4, "none")])
def test_tiny_scattered_writes_on_every_connection(pool_in_memory, start, dial, cache_mib, policy):
    export, rng = start(cache_mib, "--cache", policy), random.Random(0)
    clients = [dial(export).greet().go() for _ in range(NBD_MAX_CONNECTIONS)]
    for client in clients:
        writes = (client.pack(WRITE, rng.randrange(1024 * GIB), 1) + b"x" for _ in range(64))
        client.socket.sendall(b"".join(writes))
    assert not any(client.reply().error for client in clients for _ in range(64))


@pytest.mark.parametrize("size", [30 * KIB, 250 * KIB])
def test_clients_that_never_read_their_replies(start, dial, size):
    export = start(4)
    for _ in range(NBD_MAX_CONNECTIONS - 1):
        client = dial(export).greet().go()
        reads = (client.pack(READ, turn * size, size) for turn in range(6000))
        client.socket.sendall(b"".join(reads))
    patient = dial(export).greet().go()
    for turn in range(200):  # long enough for the others to be served, as far as they will be
        patient.do(READ, GIB + turn * MIB, 4096)


def test_clients_that_say_goodbye_and_never_read(start, dial):
    export = start(4)
    for _ in range(5):
        client = dial(export).greet().go()
        client.socket.sendall(client.pack(READ, 0, LARGEST) + client.pack(DISC))
    patient = dial(export).greet().go()
    for turn in range(400):  # long enough for the others to be served, if they were going to be
        patient.do(READ, GIB + turn * MIB, 256 * KIB)


def test_queues_of_block_status_on_a_fragmented_volume(lab, pool_in_memory, start, dial):
    export = start(4)
    with (lab.pool / "v").open("r+b", buffering=0) as volume:
        for page in range(0, 8192, 2):
            volume.seek(page * 4096)
            volume.write(b"x")
    clients = [dial(export).greet().go(structured=True) for _ in range(2)]
    for client in clients:
        client.socket.sendall(b"".join(client.pack(BLOCK_STATUS, 0, GIB) for _ in range(16)))
    in_parallel(lambda client, _: [client.reply() for _ in range(16)], clients)
    clients[0].do(FLUSH)


def test_every_buffer_full_at_once(start, dial):
    """One client has all the shared memory, and the others flood with reads that never wait."""
    export = start(4)
    patient, greedy = dial(export).greet().go(), dial(export).greet().go()
    greedy.send(READ, 0, LARGEST)
    greedy.receive(1)
    patient.do(READ, 0, 256 * KIB)
    for number in range(NBD_MAX_CONNECTIONS - 2):
        client, size = dial(export).greet().go(), (250 if number < 6 else 30) * KIB
        client.socket.sendall(b"".join(client.pack(READ, 0, size) for _ in range(6000)))
        client.receive(1)
    patient.do(READ, 0, 1)
