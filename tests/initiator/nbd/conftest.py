import asyncio
import os
import ssl
import threading

import pytest
import uvloop

from bassline.common.listeners import bound_unix
from bassline.initiator.nbd.server import NbdServer
from tests.support.certificates import make_certificates
from tests.support.rawnbd import RawClient


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture
def trusting(certificates):
    return ssl.create_default_context(cafile=certificates.ca)


@pytest.fixture
def dial(lab):
    """Connects to anything that has a `.socket`."""

    def dial(server):
        lab.callback((client := RawClient(server.socket)).close)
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

    async def start(device, tls):
        servers.append(server := NbdServer(device, "disk", tls))
        server.socket, server.run = lab.socket_path(), run
        await server.listen(lab.enter_context(bound_unix(server.socket)).dup())
        return server

    yield lambda device, tls=None: run(start(device, tls))
    try:
        for server in servers:
            run(server.stop())
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
