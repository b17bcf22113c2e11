"""Exchanging two names by three renames: first to spare, second to first, spare to second.

Invariants:

- The intent is stored before the first rename and cleared after the last, under a lock that is
  taken from its holder only after blocklisting. A pool has one swap at a time.
- Whoever looks a name up first settles an intent that has it. That gives the spare image whichever
  name is free, which undoes the swap after one rename and completes it after two.
"""

import asyncio
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from bassline.common.disk.swap import SPARE_SUFFIX
from bassline.common.errors import BasslineError, ExistsError
from bassline.target.rbd.client import Client
from bassline.target.rbd.locking import POLL_SECONDS
from bassline.target.rbd.pool import Lock, Locker, Pool
from bassline.target.rbd.records import Intent

LOCK = Lock("bassline_swap", "swap")
# A swap takes a fraction of a second. One that takes this long is that of a dead or paused target.
_PATIENCE_SECONDS = 3.0


async def exchange(client: Client, first: str, second: str) -> None:
    """The caller holds both images."""
    intent, attempt = Intent(first, second, second + SPARE_SUFFIX), f"swap {first} and {second}"
    async with _alone(client):
        await client.call(attempt, _settle, client.pool)
        try:
            await client.call(attempt, _exchange, client.pool, intent)
        finally:
            await client.call(attempt, _settle, client.pool)


async def settle(client: Client, image: str | None = None) -> None:
    """Returns when no swap involves that name, or any name."""
    intent = Intent.decode(await client.call("read from the pool", client.pool.read, LOCK.object))
    if intent is not None and (image is None or image in intent):
        async with _alone(client):
            await client.call("finish an interrupted swap", _settle, client.pool)


@asynccontextmanager
async def _alone(client: Client) -> AsyncIterator[None]:
    pool, cookie, attempt = client.pool, secrets.token_hex(8), "wait for a swap"
    first_seen: dict[Locker, float] = {}
    while not await client.call(attempt, pool.lock, LOCK, cookie):
        for locker in (await client.call(attempt, pool.look_at, LOCK)).lockers:
            waited = (now := client.loop.time()) - first_seen.setdefault(locker, now)
            stuck = waited > _PATIENCE_SECONDS and locker.client != client.name
            if stuck or locker.client in client.barred:
                await client.blocklist(locker)
                await client.call(attempt, pool.unlock, LOCK, locker.cookie, locker.client)
        await asyncio.sleep(POLL_SECONDS)
    try:
        yield
    finally:
        try:
            await client.call(attempt, pool.unlock, LOCK, cookie)
        except BasslineError as error:
            client.lose(str(error))


def _exchange(pool: Pool, intent: Intent) -> None:
    first, second, spare = intent
    if pool.find(spare) is not None:
        raise ExistsError(f"a swap needs the name {spare}; rename or remove that image")
    pool.write(LOCK.object, intent.encode())
    pool.rename(first, spare)
    pool.rename(second, first)
    pool.rename(spare, second)
    pool.write(LOCK.object, b"")


def _settle(pool: Pool) -> None:
    """A rename is itself three steps, of which the one in the pool's directory counts."""
    if (intent := Intent.decode(pool.read(LOCK.object))) is None:
        return
    images = pool.images()
    free = [name for name in intent if name not in images]
    for name in free:
        pool.forget(name)
    if free and intent.spare in images:
        pool.rename(intent.spare, free[0])
    pool.write(LOCK.object, b"")
