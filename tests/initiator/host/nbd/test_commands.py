"""Options and commands over a real socket, and every way to misuse them."""

import random

import pytest

from bassline.common import errors
from bassline.common.device import Device
from bassline.common.limits import MIB
from tests.support import rawnbd as nbd
from tests.support.memory import Hold, MemoryDevice, settle
from tests.support.rawnbd import export, option, queries

SIZE = MIB
CONTENT = random.Random(0).randbytes(SIZE)
CHANGES = [nbd.WRITE, nbd.TRIM, nbd.WRITE_ZEROES]


@pytest.fixture
def device():
    return MemoryDevice(CONTENT)


@pytest.fixture
def server(serve, device):
    return serve(device)


@pytest.fixture(params=["simple", "structured"])
def client(request, server, dial):
    structured = request.param == "structured"
    client = dial(server).greet().go(structured=structured)
    client.structured = structured
    return client


def ask(client, command, offset, length, flags=0):
    return client.ask(command, offset, length, flags, bytes(length * (command == nbd.WRITE)))


def fail(device, failing, error):
    async def gate(op, done):
        if op == failing:
            raise error

    device.gate = gate


BAD_OPTIONS = {
    "an unknown option": (99, b"data", nbd.UNSUP),
    "extended headers": (11, b"", nbd.UNSUP),
    "a huge option": (nbd.GO, bytes(MIB), nbd.TOO_BIG),
    "list with data": (nbd.LIST, b"x", nbd.INVALID),
    "structured replies with data": (nbd.STRUCTURED_REPLY, b"x", nbd.INVALID),
    "starttls with data": (nbd.STARTTLS, b"x", nbd.INVALID),
    "starttls without a certificate": (nbd.STARTTLS, b"", nbd.POLICY),
    "go to an unknown export": (nbd.GO, export(b"other"), nbd.UNKNOWN),
    "info on an unknown export": (nbd.INFO, export(b"other"), nbd.UNKNOWN),
    "go with no data": (nbd.GO, b"", nbd.INVALID),
    "go with a name past its end": (nbd.GO, b"\xff\xff\xff\xff\0\0", nbd.INVALID),
    "go with trailing bytes": (nbd.GO, export() + b"x", nbd.INVALID),
    "contexts before structured replies": (nbd.SET_META_CONTEXT, queries(), nbd.INVALID),
    "contexts of an unknown export": (nbd.LIST_META_CONTEXT, queries(name=b"x"), nbd.UNKNOWN),
    "four billion queries": (nbd.LIST_META_CONTEXT, bytes(4) + b"\xff" * 4, nbd.INVALID),
}


@pytest.mark.parametrize("misuse", BAD_OPTIONS)
def test_the_handshake_goes_on_after(server, dial, misuse):
    number, data, error = BAD_OPTIONS[misuse]
    client = dial(server).greet()
    assert [kind for kind, _ in client.negotiate(number, data)] == [error]
    assert client.go().do(nbd.READ, 0, 9) == CONTENT[:9]


FATAL = {
    "unknown client flags": (7).to_bytes(4),
    "a wrong option magic": nbd.HELLO + bytes(16),
    "an unknown name in export_name": nbd.HELLO + option(nbd.EXPORT_NAME, b"other"),
}


@pytest.mark.parametrize("misuse", FATAL)
def test_the_server_hangs_up_on(server, dial, misuse):
    assert dial(server).greet(FATAL[misuse]).is_dropped()
    assert dial(server).greet().go().do(nbd.READ, 0, 9) == CONTENT[:9]


def test_a_wrong_request_magic_ends_the_connection(client):
    client.socket.sendall(bytes(28))
    assert client.is_dropped()


def test_abort_is_acknowledged_and_nothing_after_it_is_read(server, dial):
    client = dial(server).greet(nbd.HELLO + option(nbd.ABORT) + option(nbd.LIST))
    assert nbd.option_replies(client.receive, nbd.ABORT) == [(nbd.ACK, b"")]
    assert client.is_dropped()


@pytest.mark.parametrize(("flags", "padding"), [(0, 124), (1, 124), (3, 0)])
def test_export_name_pads_unless_told_not_to(server, dial, flags, padding):
    client = dial(server).greet(flags.to_bytes(4) + option(nbd.EXPORT_NAME, b"disk"))
    answer = client.receive(10 + padding)
    assert (int.from_bytes(answer[:8]), answer[10:]) == (SIZE, bytes(padding))
    assert client.do(nbd.READ, 0, 9) == CONTENT[:9]


def test_any_byte_can_be_written_zeroed_trimmed_and_read(client):
    client.do(nbd.WRITE, SIZE - 7, data=b"abcdefg")
    client.do(nbd.WRITE_ZEROES, SIZE - 6, 1)
    client.do(nbd.TRIM, SIZE - 4, 2)
    client.do(nbd.CACHE, 1, SIZE - 1)
    reply = client.ask(nbd.READ, SIZE - 8, 8, nbd.DF * client.structured)
    assert reply.data == CONTENT[-8:-7] + b"a\0c\0\0fg"
    assert reply.chunk == (nbd.DATA_CHUNK if client.structured else None)


def test_empty_requests_succeed_and_send_no_empty_data_chunk(client):
    for command in (*CHANGES, nbd.CACHE):
        client.do(command, SIZE, 0)
    assert client.ask(nbd.READ)[1:] == (0, b"", nbd.NONE_CHUNK if client.structured else None)


BAD_REQUESTS = {
    "a read past the end": (nbd.READ, SIZE - 1, 2, 0, nbd.EINVAL),
    "a read whose end wraps around": (nbd.READ, 2**64 - 1, 2, 0, nbd.EINVAL),
    "a read of four gigabytes": (nbd.READ, 0, 2**32 - 1, 0, nbd.EINVAL),
    "a write past the end": (nbd.WRITE, SIZE - 1, 2, 0, nbd.ENOSPC),
    "a write over the largest payload": (nbd.WRITE, 0, 32 * MIB + 1, 0, nbd.EINVAL),
    "a zero past the end": (nbd.WRITE_ZEROES, SIZE, 1, 0, nbd.ENOSPC),
    "a trim past the end": (nbd.TRIM, SIZE, 1, 0, nbd.EINVAL),
    "a cache past the end": (nbd.CACHE, SIZE, 1, 0, nbd.EINVAL),
    "block status past the end": (nbd.BLOCK_STATUS, SIZE, 1, 0, nbd.EINVAL),
    "block status of nothing": (nbd.BLOCK_STATUS, 0, 0, 0, nbd.EINVAL),
    "an unknown command": (99, 0, 512, 0, nbd.EINVAL),
    "an unknown flag": (nbd.WRITE, 0, 512, 1 << 15, nbd.EINVAL),
    "no_hole on a write": (nbd.WRITE, 0, 512, nbd.NO_HOLE, nbd.EINVAL),
    "fast_zero on a trim": (nbd.TRIM, 0, 512, nbd.FAST_ZERO, nbd.EINVAL),
    "req_one on a read": (nbd.READ, 0, 512, nbd.REQ_ONE, nbd.EINVAL),
    "df on a flush": (nbd.FLUSH, 0, 0, nbd.DF, nbd.EINVAL),
}


@pytest.mark.parametrize("misuse", BAD_REQUESTS)
def test_the_connection_survives(client, misuse):
    *request, error = BAD_REQUESTS[misuse]
    reply = ask(client, *request)
    assert (reply.error, reply.chunk) == (error, nbd.ERROR_CHUNK if client.structured else None)
    assert client.do(nbd.READ, 0, SIZE) == CONTENT


def test_df_and_block_status_must_have_been_negotiated(server, dial):
    client = dial(server).greet().go()
    assert client.ask(nbd.READ, 0, 1, nbd.DF).error == nbd.EINVAL
    assert client.ask(nbd.BLOCK_STATUS, 0, 1).error == nbd.EINVAL


@pytest.mark.parametrize("command", CHANGES)
def test_a_read_only_export_refuses_changes(client, device, command):
    device.read_only = True
    assert ask(client, command, 0, 512).error == nbd.EPERM
    client.do(nbd.FLUSH)
    assert client.do(nbd.READ, 0, 512) == CONTENT[:512]


@pytest.mark.parametrize(
    ("error", "number"),
    [
        (errors.NoSpaceError, nbd.ENOSPC),
        (errors.StorageError, nbd.EIO),
        (errors.FencedError, nbd.EIO),
        (errors.LinkError, nbd.EIO),
        (errors.UnsupportedError, nbd.EIO),
    ],
)
def test_a_failure_below_is_an_nbd_error_with_no_payload(client, device, error, number):
    for op, command in ("read", nbd.READ), ("zero", nbd.WRITE_ZEROES), ("flush", nbd.FLUSH):
        fail(device, op, error("é" * 5000))
        reply = ask(client, command, 0, 512 * (command != nbd.FLUSH))
        assert (reply.error, len(reply.data)) == (number, 4096 * client.structured)
    assert ask(client, nbd.WRITE, 0, 512, nbd.FUA).error == number


def test_fua_is_accepted_on_every_command_and_flushes_after_each_change(server, device, dial):
    client = dial(server).greet().go(structured=True)
    for command in CHANGES:
        device.log.clear()
        assert not ask(client, command, 0, 512, nbd.FUA).error
        assert [op for op, _ in device.log][1:] == ["flush"]
    for command in (nbd.READ, nbd.CACHE, nbd.BLOCK_STATUS):
        client.do(command, 0, 512, nbd.FUA)
    client.do(nbd.FLUSH, flags=nbd.FUA)


def test_a_fast_zero_that_would_be_slow_changes_nothing(client, device):
    device._zero = lambda *arguments: Device._zero(device, *arguments)
    assert client.ask(nbd.WRITE_ZEROES, 0, 512, nbd.FAST_ZERO).error == nbd.ENOTSUP
    assert device.content == CONTENT


def test_block_status_gives_holes_and_req_one_gives_one(server, dial):
    client = dial(server).greet().go(structured=True)
    client.do(nbd.WRITE_ZEROES, 1024, 2048)
    assert client.status(1, 4095) == [(1023, 0), (2048, 3), (1024, 0)]
    assert client.status(1024, 4096, nbd.REQ_ONE) == [(2048, 3)]


def test_a_slow_request_does_not_hold_up_the_next(server, client, device):
    hold = Hold(device, "flush")
    client.send(nbd.FLUSH)
    assert client.do(nbd.READ, 0, 9) == CONTENT[:9]
    server._loop.call_soon_threadsafe(hold.release)
    assert not client.reply().error


def test_disc_answers_what_came_before_it_and_flushes(server, client, device):
    hold = Hold(device, "write")
    client.socket.sendall(client.pack(nbd.WRITE, 0, 2) + b"hi" + client.pack(nbd.DISC))
    server.run(hold.reached.wait())
    server._loop.call_soon_threadsafe(hold.release)
    assert not client.reply().error
    assert client.is_dropped()
    assert [op for op, _ in device.log] == ["write", "flush"]


def test_a_write_that_is_cut_short_is_not_applied(client, device):
    client.send(nbd.WRITE, 0, SIZE, data=bytes(SIZE - 1))
    client.socket.shutdown(1)
    assert client.is_dropped()
    assert device.content == CONTENT


def test_a_reply_goes_only_to_the_connection_that_asked(server, device, dial):
    hold, first = Hold(device, "read"), dial(server).greet().go()
    first.send(nbd.READ, 0, 512)
    server.run(hold.reached.wait())
    first.close()
    second = dial(server).greet().go()  # with the same cookies, and likely the same descriptor
    server._loop.call_soon_threadsafe(hold.release)
    server.run(settle())
    assert second.do(nbd.READ, 512, 512) == CONTENT[512:1024]
    second.send(nbd.DISC)
    assert second.is_dropped()
