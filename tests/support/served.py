"""A real target on a real socket, but on the test's own event loop."""

from contextlib import asynccontextmanager

from bassline.common.address import Address
from bassline.common.listeners import bound_tcp
from bassline.common.rotation import Rotating
from bassline.initiator.source import RemoteSource
from bassline.target.access import Access
from bassline.target.connection import Target
from bassline.target.daemon import listen
from bassline.target.leases import Leases


@asynccontextmanager
async def served(store, access=None, *, port=0, tls=None):
    """Gives the Target, with its `.address` and `.source(name)`."""
    target = Target(Leases(store), Rotating.fixed(access or Access()))
    with bound_tcp(Address("127.0.0.1", port)) as listener:
        target.address = Address(*listener.getsockname())
        target.source = lambda name: RemoteSource((target.address,), name)
        server = await listen(target, listener, tls)
        try:
            yield target
        finally:
            server.close()
            await target.shut_down()
