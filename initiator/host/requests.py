"""What a daemon can be asked through its control socket. `disk` says which disk is meant."""

import asyncio
import re
from collections.abc import Callable, Mapping

from bassline.common.errors import BasslineError
from bassline.common.wire.messages import Message
from bassline.initiator.host.control import Handler, Replies
from bassline.initiator.host.disk import ServedDisk
from bassline.initiator.host.disks import Disks
from bassline.initiator.host.spec import DiskSpec

# Options that a refusal may advise, and that `bassline disk add` does not have.
_DAEMON_OPTION = re.compile(r"--(secret-file|tls-ca|cache-size)\b")


class Requests:
    def __init__(self, disks: Disks) -> None:
        self._disks, self._loop = disks, asyncio.get_running_loop()
        self._started = self._loop.time()
        self.handlers: dict[str, Handler] = {
            "status": self._status,
            "resize": lambda request: self._disk(request).commands.resize(request),
            "snapshot": lambda request: self._disk(request).commands.snapshot(request),
            "source": lambda request: self._disk(request).commands.source(),
            "layers": lambda request: self._disk(request).commands.layers(),
            "add": self._add,
            "list": self._list,
            "set": self._set,
            "remove": self._remove,
        }
        self.feeds: dict[str, Callable[[Message], Replies]] = {
            "watch": lambda request: self._disk(request).commands.watch(),
            "merge": lambda request: self._disk(request).commands.merge(request),
        }

    def _disk(self, request: Message) -> ServedDisk:
        return self._disks.find(request.get("disk", str))

    async def _status(self, request: Message) -> Mapping[str, object]:
        if self._disks.only is not None:
            return self._disk(request).monitor.report()
        if request.get("disk", str) is not None:
            disk = self._disk(request)
            return disk.summary() | (disk.monitor.report() if disk.server.is_open else {})
        rows = []
        for disk in self._disks:
            rows.append(disk.summary() | (disk.monitor.brief() if disk.server.is_open else {}))
            await asyncio.sleep(0)  # hundreds in one go would hold up their clients
        return {
            "cache": self._disks.settings.cache,
            "cache_size": self._disks.settings.cache_size,
            "uptime_seconds": round(self._loop.time() - self._started, 3),
            "disks": rows,
        }

    async def _add(self, request: Message) -> Mapping[str, object]:
        force = bool(request.get("force", bool))
        try:
            return (await self._disks.add(DiskSpec.read(request), force=force)).summary()
        except BasslineError as error:
            if not _DAEMON_OPTION.search(str(error)):
                raise
            raise BasslineError(f"{error} (on the daemon's command line)") from error

    async def _list(self, request: Message) -> Mapping[str, object]:
        return {"disks": [disk.summary() for disk in self._disks]}

    async def _set(self, request: Message) -> Mapping[str, object]:
        await self._disks.set_limits(disk := self._disk(request), request)
        return disk.summary()

    async def _remove(self, request: Message) -> Mapping[str, object]:
        disk, force = self._disk(request), bool(request.get("force", bool))
        return {"name": disk.spec.name, "flushed": await self._disks.remove(disk, force=force)}
