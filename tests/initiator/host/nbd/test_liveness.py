"""A TCP client whose host has gone silent is dropped, and one that is only paused is not."""

import ctypes
import socket
import struct

import pytest

from bassline.common.limits import MIB, NBD_MAX_REQUESTS
from bassline.initiator.host.nbd import liveness
from tests.support import rawnbd as nbd
from tests.support.lab import eventually
from tests.support.memory import Hold, MemoryDevice

SO_ATTACH_FILTER = 26


@pytest.fixture
def server(serve, monkeypatch):
    monkeypatch.setattr(liveness, "NBD_KEEPALIVE_SECONDS", 1)
    monkeypatch.setattr(liveness, "NBD_SILENCE_SECONDS", 2)
    return serve(MemoryDevice(16 * MIB), tcp=True)


def vanish(client):
    """Its kernel ignores every packet from now on: the filter's one instruction is `ret 0`."""
    program = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))
    where = struct.pack("HP", 1, ctypes.addressof(program))
    client.socket.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, where)


def test_clients_that_vanish_are_dropped_whatever_they_were_doing(server, dial):
    idle, reading, paused, unread = (dial(server).greet().go() for _ in range(4))
    flushes = Hold(server.device, "flush")
    unread.socket.sendall(b"".join(unread.pack(nbd.FLUSH) for _ in range(NBD_MAX_REQUESTS)))
    paused.send(nbd.READ, 0, 16 * MIB)
    eventually(lambda: any(each.congested for each in list(server.connections)))
    reads = Hold(server.device, "read")
    reading.send(nbd.READ, 0, 4096)
    server.run(reads.reached.wait())
    for client in (idle, reading, paused, unread):
        vanish(client)
    server._loop.call_soon_threadsafe(reads.release)
    try:
        eventually(lambda: all(each.failure for each in list(server.connections)))
    finally:
        server._loop.call_soon_threadsafe(flushes.release)
    eventually(lambda: not server.connections and not server.memory.used)


def test_idle_and_paused_clients_outlast_several_that_vanish(server, dial):
    idle, paused = dial(server).greet().go(), dial(server).greet().go()
    paused.send(nbd.READ, 0, 16 * MIB)
    for _ in range(3):
        vanish(dial(server).greet().go())
        eventually(lambda: len(server.connections) <= 2)
    assert paused.reply().data == bytes(16 * MIB)
    assert idle.do(nbd.READ, 0, 1) == b"\0"
