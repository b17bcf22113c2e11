"""Who may use a volume: one writer, or many readers.

Invariants:

- A lease that has ended starts no request, and its volume goes to nobody else until the requests
  that it had started are over. So a request from a dead connection never lands after a newer one.
- A writer is recorded durably before it gets its lease. An initiator that comes back can therefore
  be told, even by a target that has restarted, that someone else has been writing.
- A writer's lease starts with a flush. All that it reads is then either durable or its own to send
  again, which is what lets its cache skip the bytes that a write leaves unchanged.
- The page cache is believed only if the last writer's lease is on record as having ended with a
  flush. Any other may have been told of a failed sync, which nobody is then told again.
- Whoever resumes finds the very volume that it left, or is fenced.
- For a while after the target's start, a volume whose writer had not let go is kept for that one.
  Where targets share a store, all of them also keep it for a while after that writer's has stopped.
"""

import asyncio
import logging
import math
import secrets
import time
from collections.abc import AsyncIterator, Callable, Hashable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol
from weakref import WeakValueDictionary

from bassline.common.eager import Waiters, detach, launch
from bassline.common.errors import BasslineError, BusyError, FencedError, LinkError, StorageError
from bassline.common.identity import Identity
from bassline.common.limits import GRACE_SECONDS
from bassline.target.store import (
    NEVER_WRITTEN,
    Application,
    Epoch,
    Resumption,
    Store,
    StoredVolume,
    VolumeInfo,
    another_writer,
    in_use,
    refusal,
)

log = logging.getLogger(__name__)


class Holder(Protocol):
    """A connection, as the leases see it."""

    @property
    def title(self) -> str: ...

    @property
    def failure(self) -> LinkError | None: ...

    def abort(self, failure: LinkError) -> None: ...


class Lease:
    def __init__(
        self, holder: Holder, application: Application, volume: StoredVolume, epoch: Epoch
    ) -> None:
        self.holder, self.volume, self.epoch = holder, volume, epoch
        self.writable, self.token = application.writable, application.token
        self.device = volume.device
        self.ending: asyncio.Future[BasslineError | None] | None = None
        self.on_end: Callable[[], None] = lambda: None
        self._requests = 0
        self._drained = Waiters()

    def __enter__(self) -> None:
        """Counts a request for as long as it runs."""
        if self.ending is not None:
            raise FencedError(f"{self.device.name} has been opened again since")
        self._requests += 1

    def __exit__(self, *_: object) -> None:
        self._requests -= 1
        if self.ending is not None and not self._requests:
            self._drained.wake()

    def end(self, *, held: bool = False) -> asyncio.Future[BasslineError | None]:
        """Lets running requests finish, flushes and closes. Gives the flush's error, if any.

        `held` says that it is the target that is leaving, and not the holder.
        """
        if self.ending is None:
            self.on_end()
            self.ending = detach(self._close(held))
        return self.ending

    async def _close(self, held: bool) -> BasslineError | None:
        if self._requests:
            await self._drained.wait()
        if not self.writable:
            await self.device.abandon()
            return None
        failure = None
        try:
            await self.device.flush()
        except BasslineError as error:
            at_risk = self.device.figures().get("unflushed_bytes")
            failure = type(error)(f"{at_risk} bytes are at risk: {error}") if at_risk else error
            log.error("%s", failure)
        await self.volume.leave(self.epoch._replace(held=held), flushed=failure is None)
        return failure


@dataclass(eq=False)
class _Seat:
    """The leases on one volume. It lives as long as they do, or someone waits at it."""

    leases: list[Lease] = field(default_factory=list)
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


class Leases:
    def __init__(self, store: Store) -> None:
        self.store = store
        self._seats: WeakValueDictionary[Hashable, _Seat] = WeakValueDictionary()
        self._held: dict[Lease, _Seat] = {}
        self._swaps = 0
        self._swapping = asyncio.Lock()
        """A swap waits at one seat while it holds another, so two at once could deadlock."""
        self._grace_ends = 0.0
        self._recovered: set[bytes] = set()
        """Epochs that were cut short, and whose page cache a reader has since dropped."""

    def begin_grace(self) -> None:
        """Call it as the target begins to listen."""
        self._grace_ends = asyncio.get_running_loop().time() + GRACE_SECONDS

    def __len__(self) -> int:
        return len(self._held)

    def holders(self, volume: VolumeInfo) -> list[Lease]:
        seat = self._seats.get(volume.identity)
        return [lease for lease in seat.leases if lease.ending is None] if seat else []

    async def grant(self, holder: Holder, application: Application) -> Lease:
        async with self._turn_at(application.name) as seat:
            await self._clear(seat, holder, application)
            volume = await self.store.open_for(application, partial(_require_alive, holder))
            try:
                epoch = await self._begin_epoch(volume, holder, application)
            except BaseException:
                await volume.device.abandon()
                raise
            seat.leases.append(lease := Lease(holder, application, volume, epoch))
            self._held[lease] = seat
            volume.on_revoked = partial(self._revoke, lease)
            return lease

    async def remove(self, holder: Holder, name: str) -> None:
        async with self._turn_at(name) as seat:
            await self._vacate(seat, holder, name)
            await self.store.remove(name)

    async def swap(self, holder: Holder, a: str, b: str) -> None:
        async with self._swapping, AsyncExitStack() as turns:
            for seat, name in {await self._seat_of(name): name for name in (a, b)}.items():
                await turns.enter_async_context(seat.turn)
                await self._vacate(seat, holder, name)
            try:
                await self.store.swap(a, b)
            finally:
                self._swaps += 1

    async def release(self, lease: Lease) -> BasslineError | None:
        error = await lease.end()
        if (seat := self._held.pop(lease, None)) is not None:
            seat.leases.remove(lease)
        return error

    async def release_all(self) -> list[BasslineError]:
        """For a target that stops. Its writers will be back."""
        for lease in self._held:
            lease.end(held=True)
        releases = [detach(self.release(lease)) for lease in list(self._held)]
        return [error for release in releases if (error := await release) is not None]

    def _revoke(self, lease: Lease, why: LinkError) -> None:
        """An initiator trusts its cache for as long as its connection lasts."""
        if lease.ending is None:
            launch(self.release(lease))
            lease.holder.abort(why)

    @asynccontextmanager
    async def _turn_at(self, name: str) -> AsyncIterator[_Seat]:
        """Looks again after a swap, which may have given the name to another volume."""
        while True:
            swaps = self._swaps
            seat = await self._seat_of(name)
            async with seat.turn:
                if swaps == self._swaps:
                    yield seat
                    return

    async def _seat_of(self, name: str) -> _Seat:
        return self._seats.setdefault(await self.store.identify(name), _Seat())

    async def _clear(self, seat: _Seat, holder: Holder, application: Application) -> None:
        """Ends the leases that are in an applicant's way, or refuses the applicant."""
        _require_alive(holder)
        in_the_way = [
            lease
            for lease in seat.leases
            if lease.writable or application.writable or lease.token == application.token
        ]
        live = [lease for lease in in_the_way if lease.ending is None]
        rivals = [lease for lease in live if lease.token != application.token]
        # A holder learns that it is unseated by losing its connection, so it cannot unseat itself.
        own = [lease for lease in rivals if lease.holder is holder]
        if own or (rivals and not application.force):
            raise _refusal(application, own or rivals, forcible=not own)
        for lease in live:
            lease.end()
            if lease.holder is not holder:
                lease.holder.abort(LinkError(f"{holder.title} took {application.name} over"))
        for lease in in_the_way:
            await self.release(lease)

    async def _vacate(self, seat: _Seat, holder: Holder, name: str) -> None:
        """Refuses to let a volume be removed or renamed that someone has, or is coming back to."""
        await self._clear(seat, holder, application := Application(name, writable=True, token=b""))
        epoch, stopped_ns = NEVER_WRITTEN, None
        if self._grace_left() > 0 or self.store.identity is not None:
            with suppress(BasslineError):  # the request itself will say what is wrong
                volume = await self.store.open(name, writable=False)
                async with volume.device:
                    epoch, stopped_ns = await volume.read_epoch(), volume.stopped_ns
        self._require_not_kept(application, epoch, stopped_ns)

    async def _begin_epoch(
        self, volume: StoredVolume, holder: Holder, application: Application
    ) -> Epoch:
        epoch = await volume.read_epoch()
        if application.resume is None:
            self._require_not_kept(application, epoch, volume.stopped_ns)
        else:
            _require_as_left(application, application.resume, epoch, volume.identity())
        suspect = not epoch.flushed and epoch.writer != NEVER_WRITTEN.writer
        if not application.writable:
            if suspect and epoch.token not in self._recovered:
                with suppress(BasslineError):  # a reader is promised no more than what is there
                    await volume.recover(suspect=True)
                    self._recovered.add(epoch.token)
            return epoch
        try:
            await volume.recover(suspect=suspect)
        except StorageError as error:
            if application.resume is None:
                raise
            log.error("%s", error)  # what is unflushed is its own, and it must be able to read
        _require_alive(holder)
        epoch = Epoch(application.token, secrets.token_bytes(16), held=True)
        await volume.write_epoch(epoch)
        return epoch

    def _grace_left(self) -> float:
        return self._grace_ends - asyncio.get_running_loop().time()

    def _require_not_kept(
        self, application: Application, epoch: Epoch, stopped_ns: int | None
    ) -> None:
        if not epoch.held or application.force or epoch.writer == application.token:
            return
        left, why = self._grace_left(), "the target has just started, and keeps"
        if left <= 0 and stopped_ns is not None:
            # Without abs(), a clock that is an hour ahead would keep the volume for an hour.
            left = GRACE_SECONDS - abs(time.time_ns() - stopped_ns) / 1e9
            why = "another target has just stopped, so this one keeps"
        if (seconds := math.ceil(left)) > 0:
            can_force = application.writable and application.token
            raise BusyError(
                f"{why} {application.name} for the writer that had it; "
                f"try again in {seconds} s{', or use --force' if can_force else ''}"
            )


def _require_as_left(
    application: Application, resume: Resumption, epoch: Epoch, found: Identity
) -> None:
    """Fences an applicant that resumes, unless nothing but itself has touched the volume."""
    name, known = application.name, resume.identity
    # Another file has another record, so this comes first to give the true reason.
    before, now = (Identity(None, i.medium, i.generation, i.attachment) for i in (known, found))
    if (difference := before.difference(now, name)) is not None:
        raise difference
    if not application.follows(epoch):
        raise another_writer(name)
    if application.writable and epoch.token == resume.epoch and epoch.left is not None:
        # The record also knows of changes whose replies never arrived.
        flushed = epoch.left.modified_ns if known.flushed_ns is None else known.flushed_ns
        known = epoch.left._replace(flushed_ns=flushed)
    if (difference := known.difference(found, name)) is not None:
        raise difference


def _require_alive(holder: Holder) -> None:
    """A request that waited past the end of its connection must not unseat anyone."""
    if holder.failure is not None:
        raise BusyError("the connection ended first")


def _refusal(application: Application, rivals: list[Lease], *, forcible: bool) -> BasslineError:
    titles, writing = [lease.holder.title for lease in rivals], rivals[0].writable
    if application.resume is not None and writing:
        return FencedError(in_use(application.name, titles, writing))
    return refusal(application, titles, writing, forcible=forcible)
