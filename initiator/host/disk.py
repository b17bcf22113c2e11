"""The life of one disk in a daemon: open, serve, flush, let go."""

import asyncio
import logging
from contextlib import ExitStack
from typing import Protocol, runtime_checkable

from bassline.common.device import Device
from bassline.common.eager import detach
from bassline.common.errors import BasslineError, BusyError, UnsupportedError
from bassline.common.sizes import format_size
from bassline.initiator.disks.throttle import Throttle
from bassline.initiator.host.commands import Commands
from bassline.initiator.host.nbd.listener import Listener
from bassline.initiator.host.nbd.server import NbdServer
from bassline.initiator.host.sockets import Sockets, hand_over, publish, turn_away
from bassline.initiator.host.spec import DiskSpec
from bassline.initiator.host.stacks import Stacks
from bassline.initiator.host.state import StateFeed
from bassline.initiator.host.status import Monitor

log = logging.getLogger(__name__)

# How long a flush or a release may take before it counts as stuck.
QUIET_SECONDS = 2.0
# The pause after a failed opening doubles between these. The longest adds to what clients wait.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0


@runtime_checkable
class _Copying(Protocol):
    """An overlay, whose code no other export should have to load."""

    async def stop_copying(self) -> None: ...


class ServedDisk:
    def __init__(
        self, spec: DiskSpec, server: NbdServer, uri: str, stacks: Stacks, sockets: Sockets
    ) -> None:
        self.spec, self.server, self.uri = spec, server, uri
        self.monitor = Monitor(server, stacks.opener.settings)
        self.problem: str | None = None
        """Why the last attempt to open it has failed."""
        self._stacks, self._sockets = stacks, sockets
        self._feed = StateFeed(stacks.opener, spec.source, spec.format)
        self._device: Device | None = None
        self._commands: Commands | None = None
        self._own_socket: ExitStack | None = None
        self._ending = False

    @property
    def commands(self) -> Commands:
        if self._commands is None:
            why = f": {self.problem}" if self.problem else ""
            raise BusyError(f"{self.spec.name} is still opening{why}")
        return self._commands

    async def listen(self) -> None:
        """Makes the disk's own socket, if it is to have one. Clients wait there until begin()."""
        spec = self.spec
        if spec.socket is None or self._own_socket is not None:
            return
        with ExitStack() as stack:
            bound = stack.enter_context(self._sockets.bound(spec.socket))
            if hand_over(bound, spec.owner, spec.group):
                turn_away(bound)
            await (listener := Listener(only=self.server)).listen(bound)
            stack.callback(listener.close)
            self._require_wanted()
            publish(bound)
            self._own_socket = stack.pop_all()

    async def open(self, *, force: bool = False, watched: bool = True) -> None:
        """One attempt. Only a disk that will be `watched` needs to know who had it before."""
        if watched:
            await self._feed.look_before()
        self._require_wanted()
        device = await self._stacks.open(self.spec, force=force)
        try:
            self._require_wanted()
            if watched:
                self._feed.begin(device, self.uri)
        except BasslineError:
            await _let_go(device)
            raise
        self._device = device

    def begin(self) -> None:
        """Lets clients and commands at the disk that has been opened."""
        self._require_wanted()
        device = self._device
        assert device is not None
        self.problem = None
        self._commands = Commands(device, self.spec, self._feed, self._stacks.opener)
        self.limit(self.spec)  # it may have changed meanwhile
        self.server.begin(device)

    def announce(self) -> None:
        device = self.server.device
        log.info("exporting %s (%s) at %s", device.name, format_size(device.size), self.uri)

    async def insist(self, tried: asyncio.Event) -> None:
        """Opens and begins, in however many attempts. `tried` is set after the first."""
        pause = _FIRST_PAUSE
        while not self._ending:
            try:
                await self.listen()
                await self.open()
                self.begin()
            except BasslineError as error:
                if self.problem != str(error) and not self._ending:
                    log.warning("cannot open the disk %s yet: %s", self.spec.name, error)
                self.problem = str(error)
            else:
                self.announce()
                return
            finally:
                tried.set()
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def limit(self, spec: DiskSpec) -> None:
        """Takes on a spec that differs only in its limits."""
        if self._device is not None:
            if (throttle := self._device.find(Throttle)) is not None:
                throttle.set_limits(spec.iops, spec.bandwidth)
            elif spec.iops or spec.bandwidth:
                raise UnsupportedError(
                    "this export has no limit to change; start it with --iops or --bandwidth"
                )
        self.spec = spec

    def summary(self) -> dict[str, object]:
        """Its row in a list. A disk that is open has its device's own state."""
        state = self.server.device.figures()["state"] if self.server.is_open else "opening"
        return {
            **self.spec.fields(),
            "uri": self.uri,
            "state": state,
            "problem": self._problem_now(),
            "size": self.server.device.size if self.server.is_open else None,
            "clients": len(self.server.connections),
        }

    def _problem_now(self) -> str | None:
        outage = self.server.device.outage if self.server.is_open else None
        return self.problem if outage is None else str(outage)

    def bytes_at_risk(self) -> int:
        figures = {} if self._device is None else self._device.figures()
        return sum(int(figures.get(key, 0)) for key in ("dirty_bytes", "unflushed_bytes"))

    def awaits_replay(self) -> bool:
        """Whether it has yet to open, and an earlier daemon has left writes in its ring."""
        return self._device is None and self._stacks.has_unreplayed(self.spec)

    async def stop(self) -> None:
        """Answers what has been asked, hangs up and flushes. If it is cancelled, that goes on."""
        self._stop_listening()
        await detach(self._stop_and_flush())
        if self._commands is not None:
            await self._feed.confirm_flush()

    async def close(self) -> None:
        """Lets go, whatever stop() has or has not achieved."""
        self._stop_listening()
        self.server.abort()
        if self._device is not None:
            await _let_go(self._device)

    def _stop_listening(self) -> None:
        self._ending = True
        if self._own_socket is not None:
            self._own_socket.close()

    def _require_wanted(self) -> None:
        if self._ending:
            raise BusyError(f"{self.spec.name} was closed before it had opened")

    async def _stop_and_flush(self) -> None:
        if (device := self._device) is None:
            await self.server.stop()
            return
        if self._commands is not None:
            await self._commands.stop()
        if (throttle := device.find(Throttle)) is not None:
            throttle.set_limits(None, None)
        await self.server.stop()
        # A later copy would pass for another writer's change.
        if (overlay := device.find(_Copying)) is not None:  # type: ignore[type-abstract]
            await overlay.stop_copying()
        await device.flush()
        await device.wind_up()


async def _let_go(device: Device) -> None:
    """It does not wait long for a stuck disk, which lets go in its own time, or at our end."""
    await asyncio.wait([detach(device.abandon())], timeout=QUIET_SECONDS)
