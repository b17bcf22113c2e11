"""A daemon's disks, and the changes to that set while it runs.

The state folder leads: a disk is offered only once it is remembered there, and is forgotten only
after its last flush. So whenever the daemon is killed, the next one has every disk that has clients
or writes to flush.
"""

import asyncio
import logging
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bassline.common.address import Address
from bassline.common.eager import detach
from bassline.common.errors import (
    BasslineError,
    BusyError,
    InvalidError,
    NotFoundError,
    StorageError,
    UnsupportedError,
)
from bassline.common.limits import HOST_PAYLOAD_TOTAL
from bassline.common.rotation import Rotating
from bassline.common.wire.messages import Message
from bassline.initiator.host.disk import QUIET_SECONDS, ServedDisk
from bassline.initiator.host.nbd.listener import Listener
from bassline.initiator.host.nbd.memory import MemoryPortion, SharedMemory
from bassline.initiator.host.nbd.server import NbdServer
from bassline.initiator.host.sockets import Sockets, nbd_uri
from bassline.initiator.host.spec import DiskSpec
from bassline.initiator.host.stacks import Stacks
from bassline.initiator.host.statefolder import StateFolder
from bassline.initiator.source import RemoteSource, same_pool

log = logging.getLogger(__name__)

# How long a start waits for the disks' first attempts, so that its first list is whole.
_START_SECONDS = 1.0


class Disks:
    """Fill it with either open_only(), as an export does, or restore()."""

    def __init__(
        self,
        stacks: Stacks,
        sockets: Sockets,
        endpoint: Path | Address,
        tls: Rotating[ssl.SSLContext] | None,
    ) -> None:
        self.settings, self.listener = stacks.opener.settings, Listener(tls)
        self.only: ServedDisk | None = None
        self.stopping = False
        self._stacks, self._sockets, self._endpoint = stacks, sockets, endpoint
        self._by_name: dict[str, ServedDisk] = {}
        self._state: StateFolder | None = None
        self._payloads = SharedMemory(HOST_PAYLOAD_TOTAL)
        self._changing: set[str] = set()
        self._openings: set[asyncio.Task[None]] = set()
        self._loop = asyncio.get_running_loop()
        self._sample()

    def __iter__(self) -> Iterator[ServedDisk]:
        """By name. The set may change meanwhile."""
        return iter([self._by_name[name] for name in sorted(self._by_name)])

    def find(self, name: str | None) -> ServedDisk:
        if not name and self.only is not None:
            return self.only
        if not name:
            raise InvalidError("this daemon serves many disks; choose one with --disk NAME")
        if name not in self._by_name:
            raise NotFoundError(
                f"there is no disk {name}; see `bassline disk list --control SOCKET`"
            )
        return self._by_name[name]

    async def open_only(self, spec: DiskSpec, *, force: bool, watched: bool) -> None:
        server, tls = NbdServer(spec.name), self.listener.tls
        self.listener, uri = Listener(tls, server), nbd_uri(self._endpoint, tls=tls is not None)
        self.only = disk = ServedDisk(spec, server, uri, self._stacks, self._sockets)
        self._by_name[spec.name] = disk
        await self._stacks.vet(spec)
        self._stacks.opener.start_afresh(spec.source)
        await disk.open(force=force, watched=watched)
        disk.begin()

    async def restore(self, state: StateFolder) -> None:
        """Starts to open each disk that is remembered, and keeps trying those that fail."""
        self._state = state
        tries = [self._bring_back(spec) for spec in state.specs.values()]
        if attempts := [asyncio.create_task(tried.wait()) for tried in tries]:
            await asyncio.wait(attempts, timeout=_START_SECONDS)

    async def add(self, spec: DiskSpec, *, force: bool) -> ServedDisk:
        """A disk that does not open at the first attempt is likely a mistake, and is refused."""
        state = self._require_state()
        if force:
            spec.check_force()
        spec.check_beside([disk.spec for disk in self])
        if not any(_share_targets(spec, disk.spec) for disk in self):
            self._stacks.opener.start_afresh(spec.source)
        with self._change(spec.name):
            disk = self._enter(spec)
            try:
                await disk.listen()  # first, since a mistake here must not unseat anybody
                await self._stacks.vet(spec)
                await disk.open(force=force)
                await state.remember(spec)
            except Exception:
                await self._drop(disk)
                raise
            if self.stopping:
                raise BusyError(
                    f"the daemon is stopping, and will serve {spec.name} once it is back"
                )
            disk.begin()
            self._offer(disk)
        disk.announce()
        return disk

    async def set_limits(self, disk: ServedDisk, request: Message) -> None:
        with self._change(disk.spec.name):
            spec = disk.spec.with_limits(request)
            if self._state is not None:
                await self._state.remember(spec)
            disk.limit(spec)

    async def remove(self, disk: ServedDisk, *, force: bool) -> bool:
        """Whether all was flushed. Without `force`, it stays if it has clients or cannot flush."""
        state, name, server = self._require_state(), disk.spec.name, disk.server
        with self._change(name):
            server.refusal = "its disk is being removed"
            try:
                if not force:
                    await self._require_unused(disk)
            except BasslineError:
                server.refusal = None
                raise
            failure = await self._attempt(disk, asyncio.create_task(disk.stop()))
            if lost := disk.bytes_at_risk() if failure else 0:
                log.warning("%s is closed with %d bytes unflushed: %s", name, lost, failure)
            if unreplayed := disk.awaits_replay():
                log.warning("%s is closed with writes in its ring that its volume lacks", name)
            try:
                await state.forget(name)
            finally:
                await self._drop(disk)
                if name in state.specs and not self.stopping:
                    self._bring_back(disk.spec)
        log.info("removed the disk %s", name)
        return not (lost or unreplayed)

    async def close(self) -> None:
        self.stopping = True
        self._timer.cancel()
        self.listener.close()
        await asyncio.gather(*(disk.close() for disk in self))
        if self._state is not None:
            await asyncio.wait([detach(self._state.seal())], timeout=QUIET_SECONDS)

    def _sample(self) -> None:
        """One timer for all, so that an idle disk never wakes the daemon."""
        for disk in self._by_name.values():
            disk.monitor.sample()
        self._timer = self._loop.call_later(1, self._sample)

    def _require_state(self) -> StateFolder:
        if self._state is None:
            raise UnsupportedError(
                "an export has just one disk; for more, see `bassline serve --help`"
            )
        return self._state

    @contextmanager
    def _change(self, name: str) -> Iterator[None]:
        if self.stopping:
            raise BusyError("the daemon is stopping; try again once it is back")
        if name in self._changing:
            raise BusyError(f"{name} is being added, changed or removed; try again after that")
        self._changing.add(name)
        try:
            yield
        finally:
            self._changing.remove(name)

    def _bring_back(self, spec: DiskSpec) -> asyncio.Event:
        """Starts to open a disk that is remembered. The event is set after the first attempt."""
        self._offer(disk := self._enter(spec))
        opening = asyncio.create_task(disk.insist(tried := asyncio.Event()))
        opening.add_done_callback(self._openings.discard)
        self._openings.add(opening)
        return tried

    def _enter(self, spec: DiskSpec) -> ServedDisk:
        tls = spec.socket is None and self.listener.tls is not None
        uri = nbd_uri(spec.socket or self._endpoint, spec.name, tls=tls)
        server = NbdServer(spec.name, MemoryPortion(self._payloads))
        self._by_name[spec.name] = ServedDisk(spec, server, uri, self._stacks, self._sockets)
        return self._by_name[spec.name]

    def _offer(self, disk: ServedDisk) -> None:
        """One with a socket of its own is to be reached only there."""
        if disk.spec.socket is None:
            self.listener.exports[disk.server.name] = disk.server

    async def _drop(self, disk: ServedDisk) -> None:
        self.listener.exports.pop(disk.server.name, None)
        await disk.close()
        del self._by_name[disk.spec.name]

    async def _require_unused(self, disk: ServedDisk) -> None:
        name, server = disk.spec.name, disk.server
        if clients := server.count_clients():
            some = "a client" if clients == 1 else f"{clients} clients"
            raise BusyError(f"{name} has {some}; stop what uses it, or add --force")
        if disk.awaits_replay():
            raise BusyError(
                f"{name} has writes in its ring, and has not opened to replay them; it stays, "
                "and --force removes it with those unflushed"
            )
        if server.is_open:
            failure = await self._attempt(disk, detach(server.device.flush()))
            if failure is not None and (at_risk := disk.bytes_at_risk()):
                raise StorageError(
                    f"cannot flush {name}: {failure}; it stays, "
                    f"and --force removes it with {at_risk} bytes unflushed"
                )

    async def _attempt(self, disk: ServedDisk, flush: asyncio.Future[None]) -> str | None:
        """Why a flush has failed, if it has. It does not wait long for a target that is away."""
        server, deadline = disk.server, self._loop.time() + self.settings.timeout
        while not (await asyncio.wait([flush], timeout=QUIET_SECONDS))[0]:
            if not (server.is_open and server.device.online) or self._loop.time() > deadline:
                break
        return failure_of(flush)


def failure_of(flush: asyncio.Future[None]) -> str | None:
    """Gives up on it, unless it has ended."""
    why = "gave up waiting" if flush.cancel() else flush.exception()
    return None if why is None else str(why)


def _share_targets(one: DiskSpec, other: DiskSpec) -> bool:
    a, b = one.source, other.source
    return isinstance(a, RemoteSource) and isinstance(b, RemoteSource) and same_pool(a, b)
