"""What a dead client has left behind never lands on what its successor writes."""

import asyncio
import random
import signal
import socket

import pytest

from bassline.common.errors import NoSpaceError
from bassline.common.limits import MIB, NBD_MAX_REQUESTS
from bassline.common.tls import server_context
from bassline.initiator.cache.device import CachedDevice
from bassline.initiator.cache.memory import CacheMemory
from bassline.initiator.host.nbd import connection
from tests.support import rawnbd as nbd
from tests.support.lab import eventually
from tests.support.memory import Hold, MemoryDevice, jitter
from tests.support.programs import run

# What each change leaves in ten bytes.
CHANGES = {nbd.WRITE: b"o" * 10, nbd.WRITE_ZEROES: bytes(10), nbd.TRIM: bytes(10)}
each_change = pytest.mark.parametrize("command", CHANGES, ids=["write", "zero", "trim"])


def change(client, command):
    client.send(command, 0, 10, data=CHANGES[command] * (command == nbd.WRITE))


def catch_up(client):
    """Returns once all that was sent has been looked at, and checks that none is answered."""
    assert client.ask(99).error == nbd.EINVAL


def hold_first(server):
    """Stops the device's next request, whatever it is. Gives a function that lets it go on."""
    released, others = asyncio.Event(), server.device.gate

    async def gate(op, done):
        server.device.gate = others
        await released.wait()

    server.device.gate = gate
    return lambda: server._loop.call_soon_threadsafe(released.set)


def fill_queue(server, client, device=None, then=b""):
    """Makes the export stop reading a client. Gives a function that has it go on."""
    hold = Hold(device or server.device, "flush")
    client.socket.sendall(b"".join(client.pack(nbd.FLUSH) for _ in range(NBD_MAX_REQUESTS)) + then)
    eventually(lambda: not all(each.reading for each in list(server.connections)))

    def go_on(replies=NBD_MAX_REQUESTS + 1):
        server._loop.call_soon_threadsafe(hold.release)
        assert not any(client.reply().error for _ in range(replies))

    return go_on


@pytest.fixture
def server(serve):
    return serve(MemoryDevice(b"." * 64))


@each_change
@pytest.mark.parametrize("known", [True, False], ids=["closed", "silent"])
def test_only_an_overlapping_request_waits_for_a_change_under_way(server, dial, command, known):
    old, new = dial(server).greet().go(), dial(server).greet().go()
    release = hold_first(server)
    change(old, command)
    catch_up(old)
    if known:
        old.close()
    try:
        new.send(nbd.WRITE, 7, data=b"new")
        new.send(nbd.READ, 0, 7)
        catch_up(new)
        new.do(nbd.WRITE, 10, data=b"beside")
    finally:
        release()
    assert {bytes(new.reply().data) for _ in range(2)} == {b"", CHANGES[command][:7]}
    assert new.do(nbd.READ, 7, 9) == b"newbeside"


@each_change
@pytest.mark.parametrize("early", [True, False], ids=["connected before", "connected after"])
@pytest.mark.parametrize("link", ["unix", "tcp", "tls"])
def test_a_change_that_was_unread_goes_around_newer_ones(
    serve, dial, certificates, trusting, command, early, link
):
    tls = server_context(*certificates.server, None) if link == "tls" else None
    server = serve(MemoryDevice(b"." * 64), tls, tcp=link == "tcp")

    def connect():
        client = dial(server).greet()
        return (client.start_tls(trusting) if tls else client).go()

    old, new = connect(), early and connect()
    go_on = fill_queue(server, old)
    change(old, command)
    new = new or connect()
    new.do(nbd.WRITE, 2, data=b"new")
    new.do(nbd.WRITE, 8, data=b"end")
    go_on()
    assert new.do(nbd.READ, 0, 12) == b"%.2snew%.3send." % ((CHANGES[command],) * 2)


def test_a_write_that_was_sent_after_the_other_s_reply_is_the_newer(server, dial):
    slow, other = dial(server).greet().go(), dial(server).greet().go()
    go_on = fill_queue(server, slow)
    slow.send(nbd.WRITE, 0, data=b"1111")
    other.do(nbd.WRITE, 0, data=b"222")
    slow.send(nbd.WRITE, 0, data=b"3")
    go_on(NBD_MAX_REQUESTS + 2)
    assert other.do(nbd.READ, 0, 4) == b"3221"


def test_two_unread_writes_keep_their_order_whichever_starts_first(server, dial):
    old, new, third = (dial(server).greet().go() for _ in range(3))
    old_goes_on = fill_queue(server, old)
    old.send(nbd.WRITE, data=b"older")
    hold = Hold(server.device, "read")
    new.socket.sendall(b"".join(new.pack(nbd.READ, 0, 1) for _ in range(NBD_MAX_REQUESTS)))
    eventually(lambda: sum(each.reading for each in list(server.connections)) == 1)
    new.send(nbd.WRITE, data=b"new")
    catch_up(third)
    old_goes_on()
    server._loop.call_soon_threadsafe(hold.release)
    assert not any(new.reply().error for _ in range(NBD_MAX_REQUESTS + 1))
    assert new.do(nbd.READ, 0, 5) == b"newer"


@pytest.mark.parametrize("fails", [False, True], ids=["succeeds", "fails"])
def test_an_older_write_goes_by_the_outcome_of_a_newer_one_under_way(server, dial, fails):
    old, new = dial(server).greet().go(), dial(server).greet().go()
    old.socket.sendall(old.pack(nbd.WRITE, 0, 5) + b"ol")
    eventually(lambda: any(len(each.inbox) for each in list(server.connections)))
    released = asyncio.Event()

    async def gate(op, done):
        del server.device.gate
        await released.wait()
        if fails:
            raise NoSpaceError("full")

    server.device.gate = gate
    new.send(nbd.WRITE, data=b"new")
    catch_up(new)
    old.socket.sendall(b"der")
    try:
        catch_up(old)
    finally:
        server._loop.call_soon_threadsafe(released.set)
    assert (old.reply().error, bool(new.reply().error)) == (0, fails)
    assert new.do(nbd.READ, 0, 5) == (b"older" if fails else b"newer")


def test_a_write_that_waits_for_memory_goes_around_a_newer_one(serve, dial):
    server = serve(MemoryDevice(32 * MIB))
    greedy, old, new = (dial(server).greet().go() for _ in range(3))
    greedy.send(nbd.READ, 0, 32 * MIB)
    eventually(lambda: server.memory.used)
    old.socket.sendall(old.pack(nbd.WRITE, 0, MIB))
    eventually(lambda: server.memory.contended)
    new.do(nbd.WRITE, 1, data=b"new")
    greedy.reply()
    old.socket.sendall(b"o" * MIB)
    assert not old.reply().error
    assert new.do(nbd.READ, 0, 5) == b"onewo"


def test_batches_keep_the_order_too(serve, dial):
    async def build():
        return CachedDevice(MemoryDevice(MIB), CacheMemory(MIB))

    def send_burst(client, data):
        writes = (client.pack(nbd.WRITE, 4 * n, len(data)) + data for n in range(8))
        client.socket.sendall(b"".join(writes))

    server = serve(cache := serve(MemoryDevice(b"")).run(build()))
    old, new = dial(server).greet().go(), dial(server).greet().go()
    go_on = fill_queue(server, old, cache.lower)
    send_burst(old, b"oooo")
    send_burst(new, b"new")
    assert not any(new.reply().error for _ in range(8))
    go_on(NBD_MAX_REQUESTS + 8)
    assert new.do(nbd.READ, 0, 32) == b"newo" * 8


def test_a_goodbye_s_writes_land_but_not_on_a_successor_s(server, dial):
    old = dial(server).greet().go()
    go_on = fill_queue(server, old)
    old.send(nbd.WRITE, data=b"older")
    old.send(nbd.DISC)
    old.socket.shutdown(socket.SHUT_WR)
    new = dial(server).greet().go()
    new.do(nbd.WRITE, data=b"new")
    go_on()
    assert new.do(nbd.READ, 0, 5) == b"newer"


def test_a_closed_client_s_unread_requests_go_once_another_is_heard(server, dial):
    old, new = dial(server).greet().go(), dial(server).greet().go()
    go_on = fill_queue(server, old, then=old.pack(nbd.WRITE, 0, 3) + b"old")
    old.close()
    assert new.do(nbd.READ, 0, 3) == b"..."
    go_on(replies=0)
    eventually(lambda: len(server.connections) == 1)
    assert new.do(nbd.READ, 0, 3) == b"..."


@pytest.mark.parametrize("policy", ["none", "writethrough", "writeback"])
@pytest.mark.parametrize("name", ["v", "v.qcow2", "v.bcow"])
def test_a_large_write_that_waits_for_the_target(lab, sparse, dial, name, policy):
    sparse(32 * MIB)
    target = lab.target()
    if name == "v.qcow2":
        run("bassline", "image", "create", target.uri(name), "32M")
    elif name == "v.bcow":
        run("bassline", "overlay", "create", target.uri(name), "--lower", target.uri("v"))
    export = lab.export(target.uri(name), "--cache", policy, "--cache-size", "4M")
    target.signal(signal.SIGSTOP)
    old = dial(export).greet().go()
    old.send(nbd.WRITE, data=b"o" * (24 * MIB))
    catch_up(old)
    old.close()
    new = dial(export).greet().go()
    new.send(nbd.WRITE, 23 * MIB, data=b"new")
    catch_up(new)
    target.signal(signal.SIGCONT)
    assert not new.reply().error
    eventually(lambda: export.status()["clients"] == 1)
    assert new.do(nbd.READ, 23 * MIB - 1, 5) == b"onewo"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("link", ["unix", "tcp", "tls"])
def test_a_live_client_loses_no_write_however_far_its_connections_fall_behind(
    serve, dial, certificates, trusting, monkeypatch, link, seed
):
    """It writes a byte again, on any connection, as soon as the last write to it is answered."""
    monkeypatch.setattr(connection, "NBD_MAX_REQUESTS", 2)
    tls = server_context(*certificates.server, None) if link == "tls" else None
    server, rng = serve(MemoryDevice(24), tls, tcp=link == "tcp"), random.Random(seed)
    jitter(server.device, random.Random(seed), most=60)
    clients = [dial(server).greet() for _ in range(3)]
    for client in clients:
        (client.start_tls(trusting) if tls else client).go()
    busy = {}
    for turn in range(1500):
        offset, value = rng.randrange(24), turn % 255 + 1
        while offset in busy:
            client = busy[offset][0]
            cookie = client.reply().cookie
            done = next(at for at, write in busy.items() if write[:2] == (client, cookie))
            assert server.device.content[done] == busy.pop(done)[2]
        header = (client := rng.choice(clients)).pack(nbd.WRITE, offset, 1)
        client.socket.sendall(header + bytes([value]))
        busy[offset] = client, int.from_bytes(header[8:16]), value
