"""The order in which the upper's changes become durable.

    1. the data files that were written, and their names
    2. one transaction with every change to metadata that was made before step 1 began
    3. the removal of data files that this has left without an inode

So after a crash the names and attributes are those of one moment, and each file has at least the
bytes that it had then. While commits fail, or the reserve is spent, nothing may be added.
"""

import asyncio
import errno
import logging
from contextlib import suppress

from bassline.common.disk.threads import blocking
from bassline.common.eager import Rounds, launch
from bassline.common.errors import BasslineError, StorageError
from bassline.initiator.cache.writeback import MAX_AGE_SECONDS
from bassline.initiator.containers.fuse.filesystem import failure
from bassline.initiator.containers.upper.catalog import Catalog
from bassline.initiator.containers.upper.database import Batch
from bassline.initiator.containers.upper.datafiles import DataFiles
from bassline.initiator.containers.upper.home import Home
from bassline.initiator.containers.upper.inode import Inode, data_name

log = logging.getLogger(__name__)

# So many changed inodes and names start a commit, and twice as many wait for it.
_BATCH = 2048


class Flusher:
    def __init__(self, home: Home, catalog: Catalog, files: DataFiles) -> None:
        self._home, self._catalog, self._files = home, catalog, files
        self._doomed: set[str] = set()
        self._rounds = Rounds(self._commit)
        self._timer: asyncio.TimerHandle | None = None
        self._failing = self._stopped = False

    async def admit(self, *, removing: bool = False) -> None:
        """Comes before every change. Removing is the way out of trouble, so it is never refused."""
        if not removing and (self._failing or not self._home.has_reserve):
            await self.commit()
            if not self._home.has_reserve:
                raise failure(errno.ENOSPC)
        elif (waiting := self._catalog.waiting) >= _BATCH and not self._failing:
            if waiting >= 2 * _BATCH:
                await self._try()
            elif not self._rounds.running:
                launch(self._try())

    def schedule(self) -> None:
        """Comes after every change."""
        if self._timer is None and not self._stopped:
            self._timer = asyncio.get_running_loop().call_later(MAX_AGE_SECONDS, self._expire)

    async def commit(self) -> None:
        await self._rounds.join()

    async def discard(self, inode: Inode, name: str) -> None:
        """Removes a data file that its inode has let go of, as soon as that is safe."""
        if inode.stored or self._files.in_use(name):
            self._doomed.add(name)
            self.schedule()
        else:
            await self._files.remove([name])

    async def make_room(self) -> bool:
        """Whether there was anything to free."""
        if freeing := bool(self._doomed) or self._rounds.running:
            await self.commit()
        return freeing

    async def close(self) -> None:
        self._stopped = True
        if self._timer is not None:
            self._timer.cancel()
        self._doomed |= self._nameless_files()
        await self.commit()

    def _expire(self) -> None:
        self._timer = None
        launch(self._try())

    async def _try(self) -> None:
        with suppress(BasslineError):  # it is logged, and the next change or fsync is told
            await self.commit()

    def _nameless_files(self) -> set[str]:
        inodes = self._catalog.nameless.values()
        return {name for inode in inodes if (name := data_name(inode.ino, inode.content))}

    async def _commit(self) -> None:
        files, home = self._files, self._home
        batch, doomed = self._catalog.take_batch(), set(self._doomed)
        unsynced, files.unsynced = files.unsynced - doomed - self._nameless_files(), set()
        try:
            try:
                await self._store(batch, unsynced)
            except StorageError:  # SQLite reports a quota as any other failure
                await blocking(f"make room in {home.folder}", home.spend_reserve)
                await self._store(batch, unsynced)
        except BasslineError as error:
            if not (self._failing or self._stopped):
                log.error("%s; changes since the last fsync are not on the disk", error)
            self._failing = True
            files.unsynced |= unsynced
            self.schedule()
            raise
        self._failing = False
        self._catalog.retire(batch)
        # A read that waits for the image must not hold up an fsync.
        await files.remove(doomed := {name for name in doomed if not files.in_use(name)})
        self._doomed -= doomed
        if self._doomed:
            self.schedule()
        if not home.has_reserve:
            await blocking(f"set room aside in {home.folder}", home.take_reserve)

    async def _store(self, batch: Batch, unsynced: set[str]) -> None:
        await self._files.sync(unsynced)
        if batch.rows or batch.dead or batch.names:
            await blocking(f"write to {self._home.folder}", self._home.database.apply, batch)
