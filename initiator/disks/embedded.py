"""A private target in a child process."""

import asyncio
import logging
import os
import secrets
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from bassline.common.address import Address

log = logging.getLogger(__name__)

_RESTART_PAUSE = 1.0


class EmbeddedTarget(NamedTuple):
    address: Address
    secret: bytes
    """Made for this run, since any local user can reach a loopback port."""


@asynccontextmanager
async def embedded_target(pool: Path) -> AsyncIterator[EmbeddedTarget]:
    """Serves a folder until the block is left or this process dies, and restarts if it crashes."""
    # The socket is ours, so it can be dialled at once and keeps its port through restarts.
    with socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.listen()
        secret = secrets.token_hex(32).encode()
        supervisor = asyncio.create_task(_supervise(pool, listener, secret))
        try:
            yield EmbeddedTarget(Address(*listener.getsockname()), secret)
        finally:
            supervisor.cancel()
            with suppress(asyncio.CancelledError):
                await supervisor


async def _supervise(pool: Path, listener: socket.socket, secret: bytes) -> None:
    command = sys.executable, "-P", "-m", "bassline.target", "embedded"
    while True:
        child = await asyncio.create_subprocess_exec(
            *command,
            pool.absolute(),
            str(listener.fileno()),
            stdin=asyncio.subprocess.PIPE,
            env={key: value for key, value in os.environ.items() if key != "NOTIFY_SOCKET"},
            pass_fds=[listener.fileno()],
            start_new_session=True,  # Ctrl-C must leave it running while we flush
        )
        assert child.stdin is not None
        try:
            child.stdin.write(secret + b"\n")
            status = await child.wait()
        finally:
            child.stdin.close()
            await child.wait()
        log.warning("the embedded target ended with status %d; starting it again", status)
        await asyncio.sleep(_RESTART_PAUSE)
