"""One writer or many readers, among all clients of the cluster.

Everyone takes the lock that RBD has on an image's header. A writer has it alone: as the managed
lock where the image has that feature, which QEMU and the kernel honour, and else as an advisory
one. Readers share it.

Invariants:

- A lock is taken from its holder only after that client is blocklisted. The one exception is the
  lock that a reader left at the target that it came from, and that target is told.
- A kernel client that is alive is never blocklisted, since it serves all of its host's mappings.
- A resuming writer unseats only the client that the record names along with its token, or one that
  had locked the image for it and not yet written that record. So one that is fenced harms nobody.
- Writers apply one at a time, by a second lock that soon expires, and no reader gets in meanwhile.
  Safety does not rest on that. It keeps a writer that was forced out from coming back first, and
  librbd from waiting for ever behind a reader.
"""

import asyncio
import hashlib
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import TypeVar, TypeVarTuple

from bassline.common.eager import launch
from bassline.common.errors import BasslineError, BusyError, LinkError
from bassline.target.rbd import records
from bassline.target.rbd.client import BEAT_SECONDS, Client, holding
from bassline.target.rbd.image import Image
from bassline.target.rbd.names import image_of
from bassline.target.rbd.pool import Lock, Locker, LockState, lock_of
from bassline.target.rbd.records import Record
from bassline.target.rbd.seal import Seal, new_tag
from bassline.target.store import OpenRequest, another_writer, refusal

T = TypeVar("T")
Args = TypeVarTuple("Args")

_OURS, _MANAGED = "bassline ", "auto "
# A managed lock's cookie ends in the number of its watch. The kernel's numbers start here, and
# librbd's are addresses in a process, which are lower.
_FIRST_KERNEL_WATCH = 0xFFFF << 48
_TURN_SECONDS = 3.0
# Blocklisting costs a target all of its volumes, so it first gets this long to hand one over.
_HAND_OVER_SECONDS = 3 * BEAT_SECONDS
POLL_SECONDS = 0.05


def describe(locker: Locker) -> str:
    host = locker.address.removeprefix("v1:").rpartition(":")[0]
    return f"Ceph's {locker.client} at {host}"


def _is_kernel(locker: Locker) -> bool:
    watch = locker.cookie.removeprefix(_MANAGED)
    return watch != locker.cookie and watch.isdecimal() and int(watch) >= _FIRST_KERNEL_WATCH


class Hold:
    """One request to open an image, and then its lock. Release it whether or not it was granted."""

    def __init__(
        self,
        client: Client,
        image_id: str,
        request: OpenRequest,
        require_requester: Callable[[], None] = lambda: None,
    ) -> None:
        self.client, self.image_id, self.request = client, image_id, request
        self.tag = ""
        """A reader's. It lasts until any client takes the lock alone."""
        self.revoked: LinkError | None = None
        self.on_revoked: Callable[[LinkError], None] = lambda why: None
        self._require_requester = require_requester
        self._lock = lock_of(image_id)
        self._turn = self._lock._replace(name="bassline_turn")
        self._openings = self._lock._replace(name="bassline_opening")
        """Whom a managed lock is for until the record says so, since its cookie is librbd's."""
        digest = hashlib.sha256(request.token or secrets.token_bytes(16))
        self._requester = f"{_OURS}{digest.hexdigest()[:16]} "
        self._cookie = self._requester + secrets.token_hex(8)
        self.seal = Seal(client.pool, image_id, self._cookie)
        self._image: Image | None = None
        self._locked = self._announced = False
        self._holding = ""

    async def take(self) -> Image:
        """Opens the image only once it is free, so that its size and times are final."""
        if not self.request.writable:
            await self._share()
            if (image := await self._open(watched=False)).managed:
                return image
            await image.close()  # here only a watch keeps `rbd rm` from turning its bytes to zeros
            return await self._open(watched=True)
        async with self.vacated():
            image = await self._open(watched=True)
            await image.require_writable()
            if not await self._take_alone(image):
                raise BusyError(f"another RBD client has just locked {image.title}; try again")
        return image

    @asynccontextmanager
    async def vacated(self) -> AsyncIterator[None]:
        """A writer's turn, once nobody holds the image."""
        try:
            while True:
                await self._take_turn()
                if not (state := await self._look()).lockers:
                    break
                await self._clear(state)
            yield
        finally:
            with suppress(BasslineError):
                await self._call(self.client.pool.unlock, self._turn, self._cookie)

    async def read_record(self) -> Record:
        stored = await self._call(self.client.pool.metadata, self.image_id, records.KEY)
        return Record.decode(stored, self.image_id)

    async def end_opening(self) -> None:
        """Call it once the record names the requester. That mends the seal."""
        if self._announced:
            await self._call(self.seal.renew)
            await self._withdraw()

    async def release(self) -> None:
        """It never raises."""
        if (image := self._image) is not None:
            self._image = None
            await image.close()
        try:
            await self._unlock()
            await self._withdraw()
            await self._finish_seal()
        except BasslineError as error:  # others can break the lock once this client is dead
            self.client.lose(str(error))
        if self.client.holdings.get(self._holding) == self._revoke:
            del self.client.holdings[self._holding]

    async def give_up(self, alteration: str) -> None:
        """Revokes the volume, and gives the client up too if the volume does not close.

        librbd never answers a write past the new end, or one that needs the new kind of lock.
        Only a new client gets past such a write, by blocklisting this one for the lock that it has.
        """
        self._revoke(LinkError(why := f"another program has {alteration}"))
        await asyncio.sleep(_HAND_OVER_SECONDS)
        if self.client.holdings.get(self._holding) == self._revoke:
            with suppress(BasslineError):
                if any(each.client == self.client.name for each in (await self._look()).lockers):
                    self.client.lose(why)

    async def _withdraw(self) -> None:
        if self._announced:
            await self._call(self.client.pool.unlock, self._openings, self._cookie)
            self._announced = False

    async def _finish_seal(self) -> None:
        if self.seal.is_unfinished:
            await self._call(self.seal.finish)

    async def _open(self, *, watched: bool) -> Image:
        self._image = None
        name = self.request.name
        self._image = await Image.open(self.client, self.image_id, name, watched=watched)
        self._image.on_altered = lambda how: launch(self.give_up(how))
        return self._image

    async def _take_alone(self, image: Image) -> bool:
        if not image.managed:
            return await self._take_advisory(None)
        self._require_requester()
        self._announced, pool = True, self.client.pool
        await self._call(pool.lock, self._openings, self._cookie, 2 * pool.watch_seconds, "")
        await self._take_turn()
        await self._call(self.seal.examine)
        image.around_close = self.seal.releasing
        if (await self._look()).lockers or not await image.acquire():
            return False
        for locker in (await self._look()).lockers:
            if locker.client == self.client.name:
                self._hold(locker.cookie)
                return True
        return False

    async def _share(self) -> None:
        while True:
            state = await self._look()
            if state.exclusive and state.lockers:
                await self._clear(state)
                continue
            # Whoever locks an image alone overwrites the tag, so an old one vouches for the bytes.
            if state.lockers or state.tag.startswith(_OURS):
                self.tag = state.tag
            else:
                await self._call(self.seal.examine)
                self.tag = new_tag() if self.seal.intact else _OURS + secrets.token_hex(8)
            if await self._take_advisory(self.tag):
                if not (await self._look(self._turn)).lockers:
                    break
                await self._unlock()
                del self.client.holdings[self._holding]
            await asyncio.sleep(POLL_SECONDS)
        await self._finish_seal()
        for locker in state.lockers:
            if locker.cookie.startswith(self._requester):
                self._require_requester()
                await self.client.ask_for(self.image_id, locker)
                await self._call(self.client.pool.unlock, self._lock, locker.cookie, locker.client)

    async def _take_advisory(self, tag: str | None) -> bool:
        self._require_requester()
        self._locked = await self._call(self.client.pool.lock, self._lock, self._cookie, 0, tag)
        if self._locked:
            self._hold(self._cookie)
        return self._locked

    async def _unlock(self) -> None:
        if self._locked:
            self._locked = False
            await self._call(self.client.pool.unlock, self._lock, self._cookie)

    async def _take_turn(self) -> None:
        while not await self._call(self.client.pool.lock, self._turn, self._cookie, _TURN_SECONDS):
            self._require_requester()
            await asyncio.sleep(POLL_SECONDS)

    async def _clear(self, state: LockState) -> None:
        """Unseats those who hold the image, or refuses the requester."""
        client, lockers = self.client, state.lockers
        targets = await client.roll()
        await self._spare_kernels(lockers)
        if not self.request.force and (rivals := await self._rivals(lockers, targets)):
            if set(rivals) & set((await self._look()).lockers):  # unless they have just left
                error = refusal(self.request, list(map(describe, rivals)), state.exclusive)
                if all(rival.client in targets for rival in rivals):
                    wait = f"{client.pool.watch_seconds:.0f} s"
                    raise BusyError(f"{error}; if that target has died, try again in {wait}")
                raise error
            return
        self._require_requester()
        await self._call(self.seal.examine)
        asked = {locker for locker in lockers if locker.client in targets - client.barred}
        for locker in asked:
            await client.ask_for(self.image_id, locker)
        deadline = client.loop.time() + _HAND_OVER_SECONDS
        while asked & (left := set(lockers) & set((await self._look()).lockers)):
            if client.loop.time() > deadline:
                break
            await asyncio.sleep(POLL_SECONDS)
        for locker in left:
            self._require_requester()
            await client.break_lock(f"lock {self.request.name}", self._lock, locker)

    async def _spare_kernels(self, lockers: list[Locker]) -> None:
        """Refuses even a writer with `force` an image that a live host has mapped."""
        if self.request.resume is not None or not (kernels := list(filter(_is_kernel, lockers))):
            return
        watchers = await self._watchers()
        if host := next((locker for locker in kernels if locker.client in watchers), None):
            name, pool = self.request.name, self.client.pool
            raise BusyError(
                f"{name} is mapped by the kernel of {describe(host)}, and taking it would cut off "
                f"all of that host's mappings; run `rbd unmap {pool.spec(image_of(name))}` there, "
                f"or if the host has died, try again in {pool.watch_seconds:.0f} s"
            )

    async def _watchers(self) -> set[str]:
        name = self.request.name
        async with await Image.open(self.client, self.image_id, name, watched=False) as image:
            return await image.watchers()

    async def _rivals(self, lockers: list[Locker], targets: set[str]) -> list[Locker]:
        """Those who are neither dead nor the requester's own past."""
        name, writable, token, _, resume, _ = self.request
        record = await self.read_record()
        if resume is not None and not self.request.follows(record.epoch):
            raise another_writer(name)
        own = {record.client} if writable and record.epoch.writer == token else set()
        if writable and any(locker.client not in own for locker in lockers):
            openings = (await self._look(self._openings)).lockers
            own |= {each.client for each in openings if each.cookie.startswith(self._requester)}
        others = [
            locker
            for locker in lockers
            if not locker.cookie.startswith(self._requester)
            and not (locker.client in own and locker.cookie.startswith(_MANAGED))
        ]
        alive = set(targets)
        if any(locker.client not in alive for locker in others):
            alive |= await self._watchers()
        # A lock from `rbd lock add` is meant to outlive its client.
        return [
            locker
            for locker in others
            if locker.client in alive or not locker.cookie.startswith((_OURS, _MANAGED))
        ]

    def _hold(self, cookie: str) -> None:
        self._holding = holding(self.image_id, self.client.name, cookie)
        self.client.holdings[self._holding] = self._revoke

    def _revoke(self, why: LinkError) -> None:
        if self.revoked is None:
            self.revoked = why
            self.on_revoked(why)

    async def _look(self, lock: Lock | None = None) -> LockState:
        return await self._call(self.client.pool.look_at, lock or self._lock)

    async def _call(self, function: Callable[[*Args], T], *args: *Args) -> T:
        return await self.client.call(f"lock {self.request.name}", function, *args)
