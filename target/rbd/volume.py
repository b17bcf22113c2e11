"""An image that is open and locked, as a StoredVolume.

RBD moves an image's time of change at most once a minute, after the fact. So a writer leaves that
time to other programs, and records its own before its first change. That is enough to tell any two
openings apart that had a change between them.
"""

import asyncio
import time
from contextlib import suppress

from bassline.common.eager import detach
from bassline.common.errors import BasslineError
from bassline.common.identity import Identity
from bassline.target.rbd import records
from bassline.target.rbd.device import ImageDevice, OrderedDevice
from bassline.target.rbd.image import Image
from bassline.target.rbd.locking import Hold
from bassline.target.rbd.records import Record
from bassline.target.store import Epoch, StoredVolume


class RbdVolume(StoredVolume):
    prompt = True

    def __init__(self, hold: Hold, image: Image, record: Record) -> None:
        self._hold, self._image, self._record = hold, image, record
        self._marking: asyncio.Future[None] | None = None
        hold.on_revoked = lambda why: self.on_revoked(why)
        self.device = ImageDevice(image, hold.release, read_only=not hold.application.writable)
        if hold.application.writable:
            self.device = OrderedDevice(self.device, self._before_change)
        elif image.managed:  # or any program could write without touching the lock
            self.device.stamp = f"{image.id}-{image.size:x}-{self.modified_ns:x}-{hold.tag}"

    async def read_epoch(self) -> Epoch:
        self._require_held()
        return self._record.epoch_at(self._image.modify_timestamp)

    async def write_epoch(self, epoch: Epoch) -> None:
        image = self._image
        await self._store(
            Record(image.id, epoch, image.client.name, self.modified_ns, image.modify_timestamp)
        )
        await self._hold.end_opening()
        self._require_held()

    async def leave(self, epoch: Epoch, *, flushed: bool) -> None:
        """RBD's own time of change shows what `left` would, so only `held` is recorded."""
        if not epoch.held and self._hold.revoked is None:
            with suppress(BasslineError):
                await self._store(self._record._replace(epoch=epoch))
        await self.device.abandon()

    def identity(self) -> Identity:
        return Identity(self._image.size, self._image.id, modified_ns=self.modified_ns)

    @property
    def modified_ns(self) -> int:
        return max(self._record.modified_ns, self._image.modify_timestamp)

    async def _before_change(self) -> None:
        if self._marking is None or (self._marking.done() and self._marking.exception()):
            now = max(time.time_ns(), self.modified_ns + 1)  # the targets' clocks may differ
            self._marking = detach(self._store(self._record._replace(modified_ns=now)))
        await self._marking

    async def _store(self, record: Record) -> None:
        await self._image.set_metadata(records.KEY, record.encode())
        self._record = record

    def _require_held(self) -> None:
        if self._hold.revoked is not None:
            raise self._hold.revoked
