import asyncio
import itertools
import os
import socket
import ssl
import threading

import pytest
import uvloop

from bassline.common.address import Address
from bassline.common.listeners import bound_tcp, bound_unix
from bassline.initiator.host.nbd.listener import Listener
from bassline.initiator.host.nbd.server import NbdServer
from bassline.initiator.host.sockets import publish
from tests.support.certificates import make_certificates
from tests.support.rawnbd import RawClient


class TcpClient(RawClient):
    def __init__(self, address):
        self.socket = socket.create_connection(address, 60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._cookies, self._asked = itertools.count(), {}


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture
def trusting(certificates):
    return ssl.create_default_context(cafile=certificates.ca)


@pytest.fixture
def dial(lab):
    """Connects to anything that has a `.socket`: a path, or a TCP address."""

    def dial(server):
        kind = TcpClient if isinstance(server.socket, tuple) else RawClient
        lab.callback((client := kind(server.socket)).close)
        return client

    return dial


@pytest.fixture
def sparse(lab):
    def sparse(size):
        (path := lab.pool / "v").touch()
        os.truncate(path, size)
        return path

    return sparse


@pytest.fixture
def serve(lab):
    """Serves a Device from a loop in another thread. `.run(job)` runs a coroutine there."""
    loop = uvloop.new_event_loop()
    (thread := threading.Thread(target=loop.run_forever)).start()
    servers = []

    def run(job):
        return asyncio.run_coroutine_threadsafe(job, loop).result(60)

    async def start(device, tls, tcp):
        servers.append(server := NbdServer("disk"))
        server.begin(device)
        server.listener = Listener(tls, server)
        bound = bound_tcp(Address("127.0.0.1", 0)) if tcp else bound_unix(path := lab.socket_path())
        listener = lab.enter_context(bound)
        server.socket, server.run = listener.getsockname() if tcp else path, run
        await server.listener.listen(listener.dup())
        publish(listener)
        return server

    yield lambda device, tls=None, tcp=False: run(start(device, tls, tcp))
    try:
        for server in servers:
            loop.call_soon_threadsafe(server.listener.close)
            run(server.stop())
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
