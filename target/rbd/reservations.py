"""Who is creating, removing or swapping a name.

librbd does each by name and in many steps. A target that stalled in one would wake up and go on,
with whichever image had the name by then. So a reservation does not expire, and is taken from its
holder only after blocklisting.

All are holders of one shared lock. A requester joins them first and looks for a rival afterwards,
so of two at once at least one sees the other.
"""

import asyncio
import hashlib
import random
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from bassline.target.rbd.client import Client
from bassline.target.rbd.library import to_c
from bassline.target.rbd.locking import POLL_SECONDS
from bassline.target.rbd.names import image_of
from bassline.target.rbd.pool import Lock, Locker, Pool

_LOCK = Lock("bassline_targets", "names")


@asynccontextmanager
async def reserved(client: Client, *names: str, removing: str = "") -> AsyncIterator[None]:
    """A removal can take hours, so it gives its image's id, and counts while that has the name."""
    images = {_digest(image): image for image in map(image_of, names)}
    cookie = " ".join([secrets.token_hex(8), removing, *images])
    pool, attempt = client.pool, f"reserve the name {names[0]}"
    first_seen: dict[Locker, float] = {}
    try:
        while True:
            await client.call(attempt, pool.lock, _LOCK, cookie, 0, "")
            if not (rivals := await client.call(attempt, _rivals, pool, cookie, images)):
                break
            await client.call(attempt, pool.unlock, _LOCK, cookie)
            for rival in rivals:
                await client.break_if_stuck(attempt, _LOCK, rival, first_seen)
            first_seen = {rival: first_seen[rival] for rival in rivals}
            await asyncio.sleep(random.uniform(0, 2 * POLL_SECONDS))  # or two would meet again
        yield
    finally:
        await client.let_go(attempt, _LOCK, cookie)


def _rivals(pool: Pool, cookie: str, images: dict[str, str]) -> list[Locker]:
    rivals = []
    for locker in pool.look_at(_LOCK).lockers:
        _, removing, *digests = locker.cookie.split(" ")
        shared = [images[digest] for digest in digests if digest in images]
        if (
            shared
            and locker.cookie != cookie
            and (not removing or pool.listed(shared[0]) == removing)
        ):
            rivals.append(locker)
    return rivals


def _digest(image: str) -> str:
    return hashlib.sha256(to_c(image)).hexdigest()[:16]
