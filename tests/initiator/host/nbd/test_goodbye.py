"""Everything that was sent before NBD_CMD_DISC is carried out and answered."""

import socket
import ssl
from contextlib import suppress

import pytest

from bassline.common.limits import MIB
from bassline.common.tls import server_context
from tests.support import rawnbd as nbd
from tests.support.lab import eventually
from tests.support.memory import Hold, MemoryDevice


class HalfClosingTls:
    """A TLS socket that can say goodbye and go on reading, as GnuTLS can."""

    def __init__(self, plain, context):
        self._plain, self._incoming, self._outgoing = plain, ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname="localhost")
        self.close = plain.close
        self._complete(self._tls.do_handshake)

    def _complete(self, step, *arguments):
        while True:
            with suppress(ssl.SSLWantReadError):
                return step(*arguments)
            if self._outgoing.pending:
                self._plain.sendall(self._outgoing.read())
            if not (more := self._plain.recv(4096)):
                raise EOFError("the server did not close TLS down")
            self._incoming.write(more)

    def sendall(self, data):
        self._tls.write(data)
        self._plain.sendall(self._outgoing.read())

    def recv_into(self, view):
        with suppress(ssl.SSLZeroReturnError):
            return self._complete(self._tls.read, len(view), view)
        return 0

    def recv(self, size):
        return bytes(self.recv_into(bytearray(size)))

    def send_and_shut_down(self, data):
        """Both in one piece, as they reach a server that is busy."""
        if data:
            self._tls.write(data)
        with suppress(ssl.SSLWantReadError):
            self._tls.unwrap()
        self._plain.sendall(self._outgoing.read())
        self._plain.shutdown(socket.SHUT_WR)


@pytest.mark.parametrize("writes", [3, 400], ids=["all read", "some unread"])
@pytest.mark.parametrize("tcp", [False, True], ids=["unix", "tcp"])
@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
def test_a_client_that_half_closes_gets_every_reply(
    serve, dial, certificates, trusting, tls, tcp, writes
):
    context = server_context(*certificates.server, None) if tls else None
    server = serve(MemoryDevice(MIB), context, tcp=tcp)
    client, hold = dial(server).greet(), Hold(server.device, "write")
    if tls:
        client.negotiate(nbd.STARTTLS)
        client.socket = HalfClosingTls(client.socket, trusting)
    client.go()
    requests = [client.pack(nbd.WRITE, n, 1) + b"x" for n in range(writes)]
    requests += client.pack(nbd.READ, MIB // 2, MIB // 2), client.pack(nbd.DISC)
    if tls:
        client.socket.send_and_shut_down(b"".join(requests))
    else:
        client.socket.sendall(b"".join(requests))
        client.socket.shutdown(socket.SHUT_WR)
    server.run(hold.reached.wait())
    dial(server).greet().negotiate(nbd.LIST)
    server._loop.call_soon_threadsafe(hold.release)
    assert not any(client.reply().error for _ in range(writes + 1))
    assert client.is_dropped()
    assert server.device.content.count(b"x") == writes
    eventually(lambda: len(server.connections) == 1)


def test_a_late_tls_goodbye_does_not_cost_the_replies_in_the_kernel(
    serve, dial, certificates, trusting
):
    """Closing a TCP socket with bytes unread resets the connection."""
    server = serve(MemoryDevice(MIB), server_context(*certificates.server, None), tcp=True)
    client, hold = dial(server).greet(), Hold(server.device, "read")
    client.negotiate(nbd.STARTTLS)
    client.socket = HalfClosingTls(client.socket, trusting)
    client.go().socket.sendall(client.pack(nbd.READ, 0, MIB) + client.pack(nbd.DISC))
    server.run(hold.reached.wait())
    client.socket.send_and_shut_down(b"")
    server._loop.call_soon_threadsafe(hold.release)
    assert client.reply().data == bytes(MIB)
    assert client.is_dropped()


def test_tls_clients_that_do_not_wait_for_the_server_s_goodbye(lab, dial, certificates, trusting):
    lab.volume("v", MIB)
    cert, key = certificates.server
    export = lab.export(lab.pool / "v", "--nbd-tls-cert", cert, "--nbd-tls-key", key)
    for offset in range(50):
        client = dial(export).greet().start_tls(trusting).go()
        client.socket.sendall(client.pack(nbd.WRITE, offset, 1) + b"x" + client.pack(nbd.DISC))
        client.close()
    eventually(lambda: not export.status()["clients"])
    assert (lab.pool / "v").read_bytes()[:50] == b"x" * 50
