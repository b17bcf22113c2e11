"""Writing to the cache folder behind the readers' backs. What cannot be written is dropped."""

import asyncio
import logging

from bassline.common.disk.threads import blocking
from bassline.common.eager import Waiters, launch
from bassline.common.errors import BasslineError
from bassline.common.limits import MIB
from bassline.common.segments import Buffer
from bassline.initiator.containers.mirror.folder import CacheFolder

log = logging.getLogger(__name__)

# Less than the chunks in memory, so that none is fetched again while it waits to be written.
_MOST = 16 * MIB
# A disk that finishes no round in this time is not waited for until it does.
_STUCK_SECONDS = 5.0

_Files = dict[tuple[str, int], list[tuple[int, Buffer]]]  # parts, by a file's name and size


class Backlog:
    def __init__(self, folder: CacheFolder) -> None:
        self._folder = folder
        self._files: _Files = {}
        self._waiting = self._added = self._rounds = 0
        self._progress = Waiters()
        self._stuck = False
        self.busy = False
        self.errors = 0

    def add(self, name: str, size: int, offset: int, data: Buffer) -> None:
        if self._stuck:
            return
        self._files.setdefault((name, size), []).append((offset, data))
        self._waiting += len(data)
        self._added += len(data)
        if not self.busy:
            self.busy = True
            asyncio.get_running_loop().call_soon(launch, self._run())

    async def keep_up(self) -> None:
        """Holds a fetch back while the disk is far behind."""
        while self._waiting > _MOST and not self._stuck:
            await self._next_round()

    async def drain(self) -> None:
        """Waits for what has been added so far: the round under way, and the next."""
        last = self._rounds + 2
        while self.busy and self._rounds < last and not self._stuck:
            await self._next_round()

    async def _next_round(self) -> None:
        timer = asyncio.get_running_loop().call_later(_STUCK_SECONDS, self._give_up)
        await self._progress.wait()
        timer.cancel()

    def _give_up(self) -> None:
        self._stuck = True
        self._progress.wake()

    async def _run(self) -> None:
        while self._files:
            files, self._files = self._files, {}
            size, self._added = self._added, 0
            try:
                await blocking(f"write to {self._folder.path}", self._write, files)
            except BasslineError as error:
                if not self.errors:
                    log.warning("%s; reading goes on, but will be slower", error)
                self.errors += 1
            self._waiting -= size
            self._rounds += 1
            self._stuck = False
            self._progress.wake()
        self.busy = False

    def _write(self, files: _Files) -> None:
        for (name, size), parts in files.items():
            self._folder.store(name, parts, size)
