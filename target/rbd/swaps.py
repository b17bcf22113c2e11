"""Exchanging two names by three renames: first to spare, second to first, spare to second.

Invariants:

- The intent is stored before the images are locked and cleared after they are let go, under a lock
  that is taken from its holder only after blocklisting. A pool has one swap at a time.
- Whoever looks a name up first settles an intent that has it. That breaks its author's locks and
  gives the spare image whichever name is free, which undoes the swap after one rename and completes
  it after two.
"""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager

from bassline.common.disk.swap import SPARE_SUFFIX
from bassline.common.errors import BusyError, ExistsError
from bassline.target.rbd.client import Client
from bassline.target.rbd.locking import POLL_SECONDS, Hold
from bassline.target.rbd.names import image_of
from bassline.target.rbd.pool import Lock, Locker, Pool, lock_of
from bassline.target.rbd.records import Intent

LOCK = Lock("bassline_swap", "swap")


async def exchange(client: Client, first: Hold, second: Hold) -> None:
    """Takes the two holds, and releases them."""
    names = [image_of(hold.request.name) for hold in (first, second)]
    await _carry_out(client, f"swap {names[0]} and {names[1]}", names, [first, second], _exchange)


async def rename(client: Client, hold: Hold, new_name: str) -> None:
    """As a swap with a name that is free, so that one that is cut short is settled alike."""

    def move(pool: Pool, intent: Intent) -> None:
        if pool.find(intent.second) is not None:
            raise ExistsError(f"{new_name} already exists; choose another name")
        pool.rename(intent.first, intent.second)

    names = [image_of(hold.request.name), image_of(new_name)]
    await _carry_out(client, f"rename {hold.request.name}", names, [hold], move)


async def _carry_out(
    client: Client,
    attempt: str,
    names: list[str],
    holds: list[Hold],
    renames: Callable[[Pool, Intent], None],
) -> None:
    pool, intent = client.pool, Intent(names[0], names[1], names[1] + SPARE_SUFFIX, client.name)
    async with _alone(client), AsyncExitStack() as afterwards:
        await _finish(client)
        if await client.call(attempt, pool.find, intent.spare) is not None:
            raise ExistsError(f"a swap needs the name {intent.spare}; rename or remove that image")
        afterwards.push_async_callback(_finish, client)
        await client.call(attempt, pool.write, LOCK.object, intent.encode())
        for hold, name in zip(holds, names, strict=False):
            afterwards.push_async_callback(hold.release)
            await hold.take()
            if await client.call(attempt, pool.find, name) != hold.image_id:
                raise BusyError(f"{hold.request.name} has just been replaced; try again")
        await client.call(attempt, renames, pool, intent)


async def settle(client: Client, image: str | None = None) -> None:
    """Returns when no swap involves that name, or any name."""
    intent = Intent.decode(await client.call("read from the pool", client.pool.read, LOCK.object))
    if intent is not None and (image is None or image in intent.names):
        async with _alone(client):
            await _finish(client)


async def _finish(client: Client) -> None:
    """Whatever swap was begun last. librbd cannot rename an image that a dead client has locked."""
    pool, attempt = client.pool, "finish a swap"
    if (intent := Intent.decode(await client.call(attempt, pool.read, LOCK.object))) is None:
        return
    for name in intent.names if intent.client != client.name else ():
        if image_id := await client.call(attempt, pool.listed, name):
            lock = lock_of(image_id)
            for locker in (await client.call(attempt, pool.look_at, lock)).lockers:
                if locker.client == intent.client:
                    await client.break_lock(attempt, lock, locker)
    await client.call(attempt, _settle, pool, intent)


@asynccontextmanager
async def _alone(client: Client) -> AsyncIterator[None]:
    pool, cookie, attempt = client.pool, secrets.token_hex(8), "wait for a swap"
    first_seen: dict[Locker, float] = {}
    while not await client.call(attempt, pool.lock, LOCK, cookie):
        for locker in (await client.call(attempt, pool.look_at, LOCK)).lockers:
            await client.break_if_stuck(attempt, LOCK, locker, first_seen)
        await asyncio.sleep(POLL_SECONDS)
    try:
        yield
    finally:
        await client.let_go(attempt, LOCK, cookie)


def _exchange(pool: Pool, intent: Intent) -> None:
    first, second, spare = intent.names
    pool.rename(first, spare)
    pool.rename(second, first)
    pool.rename(spare, second)


def _settle(pool: Pool, intent: Intent) -> None:
    """A rename is itself three steps, of which the one in the pool's directory counts."""
    free = [name for name in intent.names if pool.listed(name) is None]
    for name in free:
        pool.forget(name)
    if free and intent.spare not in free:
        pool.rename(intent.spare, free[0])
    pool.write(LOCK.object, b"")
