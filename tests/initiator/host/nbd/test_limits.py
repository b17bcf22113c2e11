"""No client can keep the server's connections or memory from the others."""

import asyncio
import select
import socket

import pytest

from bassline.common import stream
from bassline.common.device import Extent
from bassline.common.limits import MIB, NBD_MAX_CONNECTIONS, NBD_MAX_REQUESTS
from bassline.common.tls import server_context
from bassline.initiator.host.nbd import connection
from bassline.initiator.host.nbd import server as server_module
from tests.support import rawnbd as nbd
from tests.support.memory import Hold, MemoryDevice, settle

LARGEST = 32 * MIB


@pytest.fixture
def device():
    """It takes a turn of the loop, so a request's successors are read before it is answered."""
    device = MemoryDevice(LARGEST)
    device.gate = lambda op, done: asyncio.sleep(0)
    return device


@pytest.fixture
def server(serve, device):
    return serve(device)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(server_module, "NBD_STALL_SECONDS", 0.1)


def hangs_up(client, seconds=30):
    """Without reading, which would let the server go on."""
    (poll := select.poll()).register(client.socket, select.POLLHUP)
    return bool(poll.poll(seconds * 1000))


async def until(condition):
    while not condition():
        await asyncio.sleep(0.001)


def test_a_connection_over_the_limit_is_refused_until_another_leaves(server, dial):
    clients = [dial(server).greet().go() for _ in range(NBD_MAX_CONNECTIONS)]
    assert dial(server).is_dropped()
    clients[0].send(nbd.DISC)
    assert clients[0].is_dropped()
    assert dial(server).greet().go().do(nbd.READ, 0, 1) == b"\0"


def test_only_the_handshake_has_a_time_limit(server, dial, monkeypatch):
    monkeypatch.setattr(connection, "LOGIN_SECONDS", 0.5)
    prompt = dial(server).greet(nbd.HELLO + nbd.option(nbd.EXPORT_NAME))
    prompt.receive(10)
    assert dial(server).greet().is_dropped()
    assert prompt.do(nbd.READ, 0, 1) == b"\0"


def test_the_time_limit_covers_the_tls_handshake(serve, dial, certificates, monkeypatch):
    monkeypatch.setattr(connection, "LOGIN_SECONDS", 0.3)
    server = serve(MemoryDevice(1), server_context(*certificates.server, None))
    assert hangs_up(dial(server).greet(nbd.HELLO + nbd.option(nbd.STARTTLS)))
    server.run(until(lambda: not server.connections))


def test_a_tls_handshake_counts_as_a_connection(serve, dial, certificates):
    server = serve(MemoryDevice(1), server_context(*certificates.server, None))
    for _ in range(NBD_MAX_CONNECTIONS):
        dial(server).greet().negotiate(nbd.STARTTLS)
    assert dial(server).is_dropped()


def test_requests_over_the_limit_wait_unread(server, dial):
    hold, client = Hold(server.device, "flush"), dial(server).greet().go()
    client.socket.sendall(b"".join(client.pack(nbd.FLUSH) for _ in range(1000)))
    server.run(hold.reached.wait())
    server.run(settle())
    assert len(server.device.log) == NBD_MAX_REQUESTS
    server._loop.call_soon_threadsafe(hold.release)
    assert not any(client.reply().error for _ in range(1000))


def test_block_status_waits_for_memory_as_a_read_does(server, device, dial):
    hold, client = Hold(device, "extents"), dial(server).greet().go(structured=True)
    device._extents = lambda *span: device._perform("extents", [], lambda: [Extent(0, 1, True)])
    client.socket.sendall(b"".join(client.pack(nbd.BLOCK_STATUS, 0, LARGEST) for _ in range(200)))
    server.run(hold.reached.wait())
    server.run(settle())
    assert len(server.device.log) <= 8
    client.close()
    server._loop.call_soon_threadsafe(hold.release)


STALLS = {
    "never reads": lambda client: client.send(nbd.READ, 0, LARGEST),
    "never ends its write": lambda client: client.send(nbd.WRITE, 0, LARGEST, data=b"x"),
    "says goodbye and never reads": lambda client: client.socket.sendall(
        client.pack(nbd.READ, 0, LARGEST) + client.pack(nbd.DISC)
    ),
}


@pytest.mark.parametrize("stall", STALLS)
@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
def test_others_get_the_memory_of_a_client_that(
    serve, device, dial, impatient, certificates, trusting, stall, tls
):
    server = serve(device, server_context(*certificates.server, None) if tls else None)
    stalled, other = clients = dial(server).greet(), dial(server).greet()
    for client in clients:
        (client.start_tls(trusting) if tls else client).go()
    STALLS[stall](stalled)
    server.run(until(lambda: server.memory.used))
    assert other.do(nbd.READ, 0, MIB) == bytes(MIB)
    assert hangs_up(stalled)
    server.run(until(lambda: len(server.connections) == 1 and not server.memory.used))


def test_others_get_the_memory_of_a_client_that_half_closes(serve, dial, impatient):
    server = serve(MemoryDevice(LARGEST))
    stalled = dial(server).greet().go()
    stalled.send(nbd.READ, 0, LARGEST)
    stalled.socket.shutdown(socket.SHUT_WR)
    stalled.receive(1)
    assert dial(server).greet().go().do(nbd.READ, 0, MIB) == bytes(MIB)
    assert hangs_up(stalled)


def test_others_get_the_memory_of_a_client_that_trickles(server, dial, impatient):
    slow, other = dial(server).greet().go(), dial(server).greet().go()
    slow.send(nbd.WRITE, 0, LARGEST)
    server.run(until(lambda: server.memory.used))
    other.send(nbd.READ, 0, MIB)

    def trickle():
        for _ in range(3000):
            hangs_up(slow, 0.005)
            slow.socket.send(b"x")

    with pytest.raises(ConnectionError):
        trickle()
    assert other.reply().data == bytes(MIB)


def test_small_requests_do_not_wait_for_a_stalled_client(server, dial):
    stalled = dial(server).greet().go()
    stalled.send(nbd.READ, 0, LARGEST)
    stalled.receive(16)
    assert dial(server).greet().go().do(nbd.READ, 0, 4096) == bytes(4096)
    assert stalled.receive(LARGEST) == bytes(LARGEST)


def test_a_client_that_has_said_goodbye_cannot_stay_for_ever(server, dial, monkeypatch):
    monkeypatch.setattr(stream, "LINGER_SECONDS", 0.05)
    STALLS["says goodbye and never reads"](client := dial(server).greet().go())
    assert hangs_up(client)
    server.run(until(lambda: not server.connections and not server.memory.used))


def test_what_a_dead_connection_left_unread_never_lands_after_the_client_is_back(server, dial):
    hold, old = Hold(server.device, "flush"), dial(server).greet().go()
    old.socket.sendall(b"".join(old.pack(nbd.FLUSH) for _ in range(NBD_MAX_REQUESTS)))
    old.send(nbd.WRITE, data=b"old")
    server.run(until(lambda: not any(each.reading for each in server.connections)))
    old.close()
    new = dial(server).greet().go()
    new.do(nbd.WRITE, data=b"new")

    async def release():
        hold.release()
        await until(lambda: len(server.connections) == 1)

    server.run(release())
    assert new.do(nbd.READ, 0, 3) == b"new"
