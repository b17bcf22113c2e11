"""An image that is open and locked, as a StoredVolume.

RBD moves an image's time of change at most once a minute, after the fact. So a writer leaves that
time to other programs, and records its own before its first change. That is enough to tell any two
openings apart that had a change between them.
"""

import asyncio
import time
from contextlib import suppress
from typing import Any

from bassline.common.eager import detach, launch
from bassline.common.errors import BasslineError
from bassline.common.identity import Identity
from bassline.target.rbd import records
from bassline.target.rbd.device import ImageDevice, OrderedDevice
from bassline.target.rbd.image import Image
from bassline.target.rbd.locking import Hold
from bassline.target.rbd.names import image_of
from bassline.target.rbd.records import Record
from bassline.target.store import Epoch, StoredVolume

# How often a writer that is making changes looks whether its image still has the name.
_NAME_SECONDS = 1.0


class RbdVolume(StoredVolume):
    prompt = True

    def __init__(self, hold: Hold, image: Image, record: Record) -> None:
        self._hold, self._image, self._record = hold, image, record
        self._marking: asyncio.Future[None] | None = None
        self._recording = asyncio.Lock()
        self._is_on_record = False
        self._name_checked = time.monotonic()
        self.stopped_ns = record.stopped_ns
        hold.on_revoked = lambda why: self.on_revoked(why)
        self.device = ImageDevice(image, hold.release, read_only=not hold.request.writable)
        if hold.request.writable:
            self.device = OrderedDevice(self.device, self._before_change)
        elif image.managed:  # or any program could write without touching the lock
            self.device.stamp = f"{image.id}-{image.size:x}-{self.modified_ns:x}-{hold.tag}"

    async def read_epoch(self) -> Epoch:
        self._require_held()
        return self._record.epoch_at(self._image.modify_timestamp)

    async def write_epoch(self, epoch: Epoch) -> None:
        image = self._image
        record = Record(
            image.id, epoch, image.client.name, self.modified_ns, image.modify_timestamp
        )
        async with self._recording:
            await self._store(self._with_sizes(record))
        self._is_on_record = True
        image.on_header_changed = lambda: launch(self._record_sizes())
        await self._hold.end_opening()
        self._require_held()

    async def leave(self, epoch: Epoch, *, flushed: bool) -> bool:
        """The record and the seal show what `left` would. A revoked writer has not let go."""
        self._image.on_header_changed = lambda: None
        recorded = False
        with suppress(BasslineError):
            if self._hold.revoked is not None:
                await self._amend()
            else:
                await self._amend(epoch=epoch, stopped_ns=time.time_ns() if epoch.held else None)
                recorded = True
        await self.device.abandon()
        return recorded

    def identity(self) -> Identity:
        image, record = self._image, self._record
        found = Identity(image.size, image.id, modified_ns=self.modified_ns)
        if not self._hold.request.writable:  # the record tells only of what befell a writer
            return found
        was_locked = image.managed and not self._hold.seal.intact
        return found._replace(
            shortened_to=record.shortened_to, size_before_lock=record.size if was_locked else None
        )

    @property
    def modified_ns(self) -> int:
        return max(self._record.modified_ns, self._image.modify_timestamp)

    async def _before_change(self) -> None:
        if time.monotonic() > self._name_checked + _NAME_SECONDS:
            self._name_checked = time.monotonic()
            launch(self._check_name())
        if self._marking is None or (self._marking.done() and self._marking.exception()):
            now = max(time.time_ns(), self.modified_ns + 1)  # the targets' clocks may differ
            self._marking = detach(self._mark(now))
        await self._marking

    async def _mark(self, now: int) -> None:
        async with self._recording:
            await self._store(self._record._replace(modified_ns=now))

    async def _record_sizes(self) -> None:
        with suppress(BasslineError):
            await self._amend()

    async def _check_name(self) -> None:
        """Lets go of an image that has been renamed, which librbd does not announce."""
        client, name = self._image.client, self._hold.request.name
        with suppress(BasslineError):
            named = await client.call(f"look for {name}", client.pool.find, image_of(name))
            if named != self._image.id and not self.device.closed:
                await self._hold.give_up(f"renamed {name}")

    async def _amend(self, **changes: Any) -> None:
        """Brings this writer's record up to date. It fails if another has taken its place."""
        client, attempt = self._image.client, f"record the writer of {self._image.title}"
        async with self._recording:
            old, new = self._record, self._with_sizes(self._record._replace(**changes))
            if self._is_on_record and new != old:
                values = records.KEY, old.encode(), new.encode()
                await client.call(attempt, client.pool.replace_metadata, old.image, *values)
                self._record = new

    def _with_sizes(self, record: Record) -> Record:
        image = self._image
        size = image.latest_size if image.managed else None
        return record._replace(size=size, shortened_to=image.shortened_to)

    async def _store(self, record: Record) -> None:
        await self._image.set_metadata(records.KEY, record.encode())
        self._record = record

    def _require_held(self) -> None:
        if self._hold.revoked is not None:
            raise self._hold.revoked
