"""Many exports on one socket: their names, and what one can and cannot take from another."""

import select
from types import SimpleNamespace

import pytest

from bassline.common.limits import HOST_PAYLOAD_TOTAL, MIB, NBD_MAX_CONNECTIONS, NBD_MAX_PAYLOAD
from bassline.common.listeners import bound_unix
from bassline.common.tls import server_context
from bassline.initiator.host.nbd import connection
from bassline.initiator.host.nbd import listener as listener_module
from bassline.initiator.host.nbd.listener import Listener
from bassline.initiator.host.nbd.memory import MemoryPortion, SharedMemory
from bassline.initiator.host.nbd.server import NbdServer
from tests.support import rawnbd as nbd
from tests.support.lab import eventually
from tests.support.memory import Hold, MemoryDevice


@pytest.fixture
def host(lab, serve):
    """`.add(name, content)` offers an export. Without content, it is still opening."""
    run, listener = serve(MemoryDevice(1)).run, Listener()
    payloads = SharedMemory(HOST_PAYLOAD_TOTAL)

    async def call(function, *arguments):
        function(*arguments)

    async def add(name, content=None):
        listener.exports[name.encode()] = server = NbdServer(name, MemoryPortion(payloads))
        if content is not None:
            server.begin(MemoryDevice(content))
        return server

    bound = lab.enter_context(bound_unix(path := lab.socket_path()))
    run(listener.listen(bound.dup()))
    bound.publish()
    yield SimpleNamespace(
        socket=path,
        listener=listener,
        payloads=payloads,
        add=lambda *arguments: run(add(*arguments)),
        call=lambda *arguments: run(call(*arguments)),
    )
    run(call(listener.close))
    for server in listener.exports.values():
        run(server.stop())


def test_each_name_leads_to_its_own_export_and_no_other_name_to_any(host, dial):
    for name in "b", "a":
        host.add(name, name.encode() * 4)
    client = dial(host).greet()
    assert [data[4:] for _, data in client.negotiate(nbd.LIST)] == [b"a", b"b", b""]
    for name in b"", b"c":
        assert client.negotiate(nbd.GO, nbd.export(name))[0][0] == nbd.UNKNOWN
    assert client.go(b"b").do(nbd.READ, 0, 4) == b"bbbb"
    assert dial(host).greet(nbd.HELLO + nbd.option(nbd.EXPORT_NAME, b"c")).is_dropped()


def test_requests_sent_along_with_the_name_are_served(host, dial):
    host.add("a", b"aaaa")
    client = dial(host)
    client.greet(nbd.HELLO + nbd.option(nbd.EXPORT_NAME, b"a") + client.pack(nbd.READ, 0, 4))
    client.receive(10)
    assert client.reply().data == b"aaaa"


def test_a_context_counts_only_for_the_export_that_it_was_selected_for(host, dial):
    host.add("a", 512), host.add("b", 512)
    client = dial(host).greet()
    client.negotiate(nbd.STRUCTURED_REPLY)
    client.negotiate(nbd.SET_META_CONTEXT, nbd.queries(b"base:allocation", name=b"a"))
    assert client.go(b"b").ask(nbd.BLOCK_STATUS, 0, 512).error == nbd.EINVAL
    assert dial(host).greet().go(b"b", structured=True).status(0, 512)


@pytest.mark.parametrize("tls", [False, True])
def test_a_client_waits_for_an_export_that_is_opening_however_long_that_takes(
    host, dial, monkeypatch, certificates, trusting, tls
):
    late = host.add("late")
    host.listener.tls = server_context(*certificates.server, None) if tls else None
    monkeypatch.setattr(connection, "LOGIN_SECONDS", 0.5)
    client = dial(host).greet()
    if tls:
        client.start_tls(trusting)
    assert client.negotiate(nbd.LIST) == [(nbd.ACK, b"")]
    client.socket.sendall(nbd.option(nbd.GO, nbd.export(b"late")))
    assert dial(host).greet().is_dropped()  # so the time for a handshake has passed
    host.call(late.begin, MemoryDevice(b"here"))
    assert nbd.option_replies(client.receive, nbd.GO)[-1][0] == nbd.ACK
    assert client.do(nbd.READ, 0, 4) == b"here"


def test_those_who_wait_for_one_export_use_up_only_its_places(host, dial, monkeypatch):
    monkeypatch.setattr(listener_module, "NBD_MAX_HANDSHAKES", 2)
    late, ask = host.add("late"), nbd.HELLO + nbd.option(nbd.GO, nbd.export(b"late"))
    host.add("a", b"aaaa")
    waiting = []
    while len(waiting) < NBD_MAX_CONNECTIONS:
        waiting.append(dial(host).greet(ask))
        eventually(lambda: len(late.connections) == len(waiting))
    assert dial(host).greet(ask).is_dropped()
    assert dial(host).greet().go(b"a").do(nbd.READ, 0, 4) == b"aaaa"
    for client in waiting:
        client.close()
    eventually(lambda: not late.connections)
    dial(host).greet(), dial(host).greet()
    assert dial(host).is_dropped()


def test_hung_exports_leave_another_its_largest_request_and_its_queue(host, dial):
    holds, hung = [], []
    for name in "stuck1", "stuck2":
        holds.append(Hold(host.add(name, NBD_MAX_PAYLOAD).device, "read"))
        hung.append(client := dial(host).greet().go(name.encode()))
        for _ in range(2):
            client.send(nbd.READ, 0, NBD_MAX_PAYLOAD - MIB)
    eventually(lambda: host.payloads.used > HOST_PAYLOAD_TOTAL - 2 * MIB)
    host.add("free", NBD_MAX_PAYLOAD)
    client = dial(host).greet().go(b"free")
    for size in NBD_MAX_PAYLOAD, *[MIB] * 8:
        client.send(nbd.READ, 0, size)
    assert not any(client.reply().error for _ in range(9))
    assert not select.select([each.socket for each in hung], [], [], 0)[0]
    for hold, client in zip(holds, hung, strict=True):
        host.call(hold.release)
        assert not any(client.reply().error for _ in range(2))
    eventually(lambda: not host.payloads.used)


def test_an_export_gets_only_its_reserve_or_one_request_while_the_whole_is_full():
    whole = SharedMemory(40 * MIB)
    first, second, third = (MemoryPortion(whole) for _ in range(3))
    assert sum(first.try_take(MIB) for _ in range(50)) == 32
    assert sum(second.try_take(MIB) for _ in range(50)) == 8
    assert sum(third.try_take(MIB // 4) for _ in range(50)) == 4
    third.give(MIB)
    assert [third.try_take(32 * MIB), third.try_take(1)] == [True, False]
