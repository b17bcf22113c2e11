"""Who may use a volume: one writer, or many readers. admission.py adds what its past requires.

A lease that has ended starts no request, and its volume goes to nobody else until the requests that
it had started are over. So a request from a dead connection never lands after a newer one.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Hashable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol
from weakref import WeakValueDictionary

from bassline.common.eager import Waiters, detach, launch
from bassline.common.errors import BasslineError, BusyError, FencedError, LinkError
from bassline.target.admission import Admission
from bassline.target.store import (
    Application,
    Epoch,
    Store,
    StoredVolume,
    VolumeInfo,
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
        self.admission = Admission(store)

    def __len__(self) -> int:
        return len(self._held)

    def holders(self, volume: VolumeInfo) -> list[Lease]:
        seat = self._seats.get(volume.identity)
        return [lease for lease in seat.leases if lease.ending is None] if seat else []

    async def grant(self, holder: Holder, application: Application) -> Lease:
        async with self._turn_at(application.name) as seat:
            await self._clear(seat, holder, application)
            require_applicant = partial(_require_alive, holder)
            volume = await self.store.open_for(application, require_applicant)
            try:
                epoch = await self.admission.admit(volume, application, require_applicant)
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
        await self.admission.require_abandoned(application)


def _require_alive(holder: Holder) -> None:
    """A request that waited past the end of its connection must not unseat anyone."""
    if holder.failure is not None:
        raise BusyError("the connection ended first")


def _refusal(application: Application, rivals: list[Lease], *, forcible: bool) -> BasslineError:
    titles, writing = [lease.holder.title for lease in rivals], rivals[0].writable
    if application.resume is not None and writing:
        return FencedError(in_use(application.name, titles, writing))
    return refusal(application, titles, writing, forcible=forcible)
