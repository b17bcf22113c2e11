"""Who is creating, removing or swapping a name.

librbd does each by name and in many steps. A target that stalled in one would wake up and go on,
with whichever image had the name by then. So a reservation does not expire, and is taken from its
holder only after blocklisting.

All are holders of one shared lock. An applicant joins them first and looks for a rival afterwards,
so of two at once at least one sees the other.
"""

import asyncio
import hashlib
import random
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from bassline.common.errors import BasslineError, BusyError
from bassline.target.rbd.client import Client
from bassline.target.rbd.library import to_c
from bassline.target.rbd.locking import POLL_SECONDS, describe
from bassline.target.rbd.names import image_of
from bassline.target.rbd.pool import Lock, Locker

_LOCK = Lock("bassline_targets", "names")
_PATIENCE_SECONDS = 3.0


@asynccontextmanager
async def reserved(client: Client, *names: str) -> AsyncIterator[None]:
    digests = (hashlib.sha256(to_c(image_of(name))).hexdigest()[:16] for name in names)
    cookie, title = " ".join([secrets.token_hex(8), *digests]), names[0]
    pool, attempt, deadline = (
        client.pool,
        f"reserve {title}",
        client.loop.time() + _PATIENCE_SECONDS,
    )
    try:
        while True:
            await client.call(attempt, pool.lock, _LOCK, cookie, 0, "")
            if (rival := await _live_rival(client, cookie, attempt)) is None:
                break
            if client.loop.time() > deadline:
                raise BusyError(
                    f"{describe(rival)} is creating, removing or swapping {title}; try again"
                )
            await client.call(attempt, pool.unlock, _LOCK, cookie)
            await asyncio.sleep(random.uniform(0, 2 * POLL_SECONDS))  # or both would meet again
        yield
    finally:
        try:
            await client.call(attempt, pool.unlock, _LOCK, cookie)
        except BasslineError as error:
            client.lose(str(error))


async def _live_rival(client: Client, cookie: str, attempt: str) -> Locker | None:
    """Dead ones are put out of the way."""
    wanted = set(cookie.split()[1:])
    for locker in (await client.call(attempt, client.pool.look_at, _LOCK)).lockers:
        if locker.cookie != cookie and wanted.intersection(locker.cookie.split()):
            if locker.client in await client.roll() - client.barred:
                return locker
            await client.blocklist(locker)
            await client.call(attempt, client.pool.unlock, _LOCK, locker.cookie, locker.client)
    return None
