"""One life of a target as a RADOS client, which all of its volumes share.

Invariants:

- A client is lost, for good, when it is blocklisted or has not heard from the cluster for too long.
  From then on it starts nothing, and whoever waits for it gets a LinkError at once. What it had
  sent may still land, but only under its locks, and nobody takes those without blocklisting it.
- It is on the pool's roll of targets for longer than it waits for an answer. So it has revoked its
  volumes before another target can take it for dead.
- It disconnects only when no thread and no open image uses it.
"""

import asyncio
import errno
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, TypeVarTuple

from bassline.common.disk.threads import blocking, settle
from bassline.common.eager import Job, detach, launch
from bassline.common.errors import BasslineError, LinkError
from bassline.target.rbd.pool import Lock, Locker, Pool

log = logging.getLogger(__name__)

T = TypeVar("T")
Args = TypeVarTuple("Args")

# Shared locks that expire, as notice boards: who is alive, and who is asked to give what up.
_ROLL = Lock("bassline_targets", "alive")
_WANTED = Lock("bassline_targets", "wanted")

BEAT_SECONDS = 0.4
_WANTED_SECONDS = 3.0
# A client waits for this much of osd_client_watch_timeout, after which any RBD client may break
# its locks. The rest allows for librados, which renews a watch only every 5 s.
_PATIENCE = 2 / 3
_HURRIED_SECONDS = 2.0
# How long a blocklisting is trusted to stand. An operator can lift one.
_BARRED_SECONDS = 10.0
# A name is changed or swapped in a fraction of a second, unless the target is dead or paused.
_STUCK_SECONDS = 3.0
# A thousand volumes that fail over or close together must leave a thread for the heartbeat.
_THREADS, _CLOSINGS = 64, 16
BLOCKLISTED = errno.ESHUTDOWN


class Client:
    def __init__(self, pool: Pool) -> None:
        self.pool, self.name = pool, pool.client
        self.loop = asyncio.get_running_loop()
        self.lost: asyncio.Future[str] = self.loop.create_future()
        """Gives the reason."""
        self.holdings: dict[str, Callable[[LinkError], None]] = {}
        """For each of its locks on images, by holding(): what revokes the volume."""
        self.waiting: set[asyncio.Future[Any]] = set()
        """These fail when it is lost."""
        self.barred: set[str] = set()
        """Clients that are known to hand nothing over."""
        self.gone: asyncio.Future[None] = self.loop.create_future()
        self.closings = asyncio.Semaphore(_CLOSINGS)
        self._blocklistings: dict[str, tuple[float, asyncio.Future[None]]] = {}
        self._threads = asyncio.Semaphore(_THREADS)
        self._users = 1
        self._patience = pool.watch_seconds * _PATIENCE
        self._expiry = time.monotonic() + self._patience
        self._deadline = self.loop.call_later(self._patience, self._time_out)

    async def start(self) -> None:
        """Returns once it is on the roll."""
        try:
            launch(self._keep_beating(await self._enrol()))
        except BasslineError as error:
            self.lose(str(error))
            raise

    def require_alive(self) -> None:
        if time.monotonic() > self._expiry:  # after a pause, requests can come before the timer
            self._time_out()
        if self.lost.done():
            raise LinkError(self.lost.result())

    def lose(self, why: str) -> None:
        if self.lost.done():
            return
        self.lost.set_result(why)
        self._deadline.cancel()
        for revoke in list(self.holdings.values()):
            revoke(LinkError(why))
        for future in self.waiting:
            if not future.done():
                future.set_exception(LinkError(why))
        self.release()

    def hurry(self) -> None:
        """From now on, a moment's silence loses it."""
        self._patience = min(self._patience, _HURRIED_SECONDS)
        self._expect_answer(time.monotonic())

    def retain(self) -> None:
        self._users += 1

    def release(self) -> None:
        self._users -= 1
        if not self._users:
            launch(self._disconnect())

    async def call(self, attempt: str, function: Callable[[*Args], T], *args: *Args) -> T:
        """Runs a function on a thread."""
        return await self.wait_for(self.run(attempt, function, *args))

    async def run(self, attempt: str, function: Callable[[*Args], T], *args: *Args) -> T:
        """Like call(), but it returns only when the thread does."""
        async with self._threads:
            return await self._run(attempt, function, *args)

    async def wait_for(self, job: Job[T]) -> T:
        """Leaves the job to itself if the client is lost first."""

        async def deliver() -> None:
            result = failure = None
            try:
                result = await job
            except Exception as error:
                failure = error
            if not outcome.done():
                settle(outcome, result, failure)

        outcome: asyncio.Future[T] = self.loop.create_future()
        if self.lost.done():
            outcome.set_exception(LinkError(self.lost.result()))
        self.waiting.add(outcome)
        try:
            launch(deliver())
            return await outcome
        finally:
            self.waiting.discard(outcome)

    # Other clients.

    async def roll(self) -> set[str]:
        """The targets that are alive."""
        state = await self.call("list the targets", self.pool.look_at, _ROLL)
        return {locker.client for locker in state.lockers}

    async def strike_off(self, client: str) -> None:
        """Only for one that is known to have revoked its volumes."""
        self.barred.add(client)
        await self.call("update the list of targets", self.pool.unlock, _ROLL, "", client)

    async def ask_for(self, image_id: str, locker: Locker) -> None:
        """Asks a target to revoke a volume, which it does at its next heartbeat."""
        wish = holding(image_id, locker.client, locker.cookie)
        await self.call("ask for a volume", self.pool.lock, _WANTED, wish, _WANTED_SECONDS, "")

    async def blocklist(self, locker: Locker) -> None:
        """Once for all of that client's volumes, since each time makes a new OSD map."""
        address, now = locker.address, self.loop.time()
        began, done = self._blocklistings.get(address, (now, None))
        if done is None or (done.done() and (done.exception() or now > began + _BARRED_SECONDS)):
            log.warning("blocklisting Ceph's %s at %s", locker.client, address)
            done = detach(self.call(f"blocklist {locker.client}", self.pool.blocklist, address))
            self._blocklistings[address] = now, done
        await done
        self.barred.add(locker.client)

    async def break_lock(self, attempt: str, lock: Lock, locker: Locker) -> None:
        """Blocklists its holder first, so that it cannot go on as if it had the lock."""
        await self.blocklist(locker)
        await self.call(attempt, self.pool.unlock, lock, locker.cookie, locker.client)

    async def break_if_stuck(
        self, attempt: str, lock: Lock, locker: Locker, first_seen: dict[Locker, float]
    ) -> None:
        """For a lock that is only ever held briefly. The caller keeps `first_seen` as it waits."""
        waited = (now := self.loop.time()) - first_seen.setdefault(locker, now)
        stuck = waited > _STUCK_SECONDS and locker.client != self.name
        if stuck or locker.client in self.barred:
            await self.break_lock(attempt, lock, locker)

    async def let_go(self, attempt: str, lock: Lock, cookie: str) -> None:
        """Gives up a lock that does not expire, or else this client. It never raises."""
        try:
            await self.call(attempt, self.pool.unlock, lock, cookie)
        except BasslineError as error:
            self.lose(str(error))

    async def _run(self, attempt: str, function: Callable[[*Args], T], *args: *Args) -> T:
        self.require_alive()
        self.retain()
        try:
            return await blocking(attempt, function, *args)
        except BasslineError as error:
            if getattr(error.__cause__, "errno", None) == BLOCKLISTED:
                self.lose(f"Ceph has blocklisted this target's {self.name}")
            self.require_alive()
            raise
        finally:
            self.release()

    async def _enrol(self) -> float:
        asked, seconds = time.monotonic(), self.pool.watch_seconds
        attempt = f"write to the pool's object {_ROLL.object}"
        await self.wait_for(self._run(attempt, self.pool.lock, _ROLL, "", seconds, ""))
        self._expect_answer(asked)
        return asked

    async def _keep_beating(self, enrolled: float) -> None:
        try:
            while True:
                await asyncio.sleep(BEAT_SECONDS)
                if time.monotonic() - enrolled > self._patience / 10:
                    enrolled = await self._enrol()
                wanted = await self._run("read from the pool", self.pool.look_at, _WANTED)
                for wish in wanted.lockers:
                    if (revoke := self.holdings.get(wish.cookie)) is not None:
                        revoke(LinkError(f"Ceph's {wish.client} has taken its volume over"))
        except BasslineError as error:
            self.lose(str(error))

    def _expect_answer(self, since: float) -> None:
        self._deadline.cancel()
        if not self.lost.done():
            self._expiry = since + self._patience
            self._deadline = self.loop.call_later(self._expiry - time.monotonic(), self._time_out)

    def _time_out(self) -> None:
        self.lose(f"Ceph has not answered for {self._patience:.0f} s")

    async def _disconnect(self) -> None:
        with suppress(BasslineError):
            await blocking("leave Ceph", self.pool.disconnect)
        self.gone.set_result(None)


def holding(image_id: str, client: str, cookie: str) -> str:
    """Names one client's lock on one image."""
    return f"{image_id} {client} {cookie}"
