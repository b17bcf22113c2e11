"""The files in `data`: few are open at a time, and any can be made durable.

An overlay is flushed before it is closed, since its tables live in memory. A plain file is just
closed, and synced by name. Once a sync has failed, the kernel has dropped the pages, so that file
never syncs again.
"""

import asyncio
import os
import threading
from collections import OrderedDict
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field

from bassline.common.device import Device
from bassline.common.disk.device import FileDevice
from bassline.common.disk.file import File
from bassline.common.disk.threads import blocking
from bassline.common.eager import Waiters, run_all
from bassline.common.errors import BasslineError, NotFoundError
from bassline.common.limits import OVERLAY_MAX_SIZE
from bassline.initiator.containers.image.entry import Entry
from bassline.initiator.containers.mirror.mirror import Mirror
from bassline.initiator.containers.upper.database import damaged
from bassline.initiator.containers.upper.home import Home
from bassline.initiator.containers.upper.plain import PlainFile
from bassline.initiator.formats.overlay.device import Overlay
from bassline.initiator.formats.overlay.layout import Origin, format_overlay, initial_length

# A quarter of the usual limit on descriptors.
_MAX_OPEN = 256
# Syncs that run together share the commits of the disk's own journal.
_SYNCS_AT_ONCE = 16
_FOLDER = "."


@dataclass(slots=True)
class _Slot:
    device: Device | None = None
    users: int = 0
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    """Held while it opens or closes."""
    idle: Waiters = field(default_factory=Waiters)


class DataFiles:
    def __init__(self, home: Home, mirror: Mirror) -> None:
        self.unsynced: set[str] = set()
        """What the next commit must sync."""
        self._home, self._mirror = home, mirror
        self._slots: OrderedDict[str, _Slot] = OrderedDict()
        self._lost: dict[str, OSError] = {}
        # Only one descriptor is told of a failure, so two must not sync a file at once.
        self._sync_locks = [threading.Lock() for _ in range(256)]

    @asynccontextmanager
    async def use(
        self, name: str, lower: Entry | None, *, create: bool = False
    ) -> AsyncIterator[Device]:
        """An overlay on `lower`, or else a plain file."""
        if (slot := self._slots.get(name)) is None:
            slot = self._slots[name] = _Slot()
        self._slots.move_to_end(name)
        slot.users += 1
        try:
            if slot.device is None and len(self._slots) > _MAX_OPEN:
                await self._close_oldest()
            if slot.device is None or slot.lock.locked():
                async with slot.lock:
                    slot.device = slot.device or await self._open(name, lower, create)
            yield slot.device
        finally:
            self._leave(name, slot)

    async def sync(self, names: Collection[str]) -> None:
        overlays = [name for name in names if name.endswith(".bcow")]
        plain = [name for name in names if not name.endswith(".bcow")]
        await run_all(map(self._flush_overlay, overlays), min(len(overlays), _SYNCS_AT_ONCE))
        width = min(len(plain), _SYNCS_AT_ONCE)
        attempt = f"flush {self._home.folder}"
        shares = (blocking(attempt, self._sync_plain, plain[n::width]) for n in range(width))
        await run_all(shares, width)

    def in_use(self, name: str) -> bool:
        return name in self._slots and self._slots[name].users > 0

    async def remove(self, names: Collection[str]) -> None:
        """Nothing on the disk may refer to them, and no new request."""
        for name in names:
            self.unsynced.discard(name)
            self._lost.pop(name, None)
            while (slot := self._slots.get(name)) is not None:
                await (slot.idle.wait() if slot.users else self._close(name, slot, flush=False))
        if names:
            await blocking(f"tidy {self._home.folder}", self._unlink, names)

    async def close(self) -> None:
        """With no flush."""
        for name, slot in list(self._slots.items()):
            await self._close(name, slot, flush=False)

    def _leave(self, name: str, slot: _Slot) -> None:
        slot.users -= 1
        if not slot.users:
            if slot.device is None:
                del self._slots[name]
            slot.idle.wake()

    async def _close_oldest(self) -> None:
        for _ in range(len(self._slots) - _MAX_OPEN):
            if idle := next((pair for pair in self._slots.items() if not pair[1].users), None):
                self._slots.move_to_end(idle[0])
                with suppress(BasslineError):  # it stays open, and the next commit reports it
                    await self._close(*idle, flush=True)

    async def _close(self, name: str, slot: _Slot, *, flush: bool) -> None:
        slot.users += 1
        try:
            async with slot.lock:
                if flush and isinstance(slot.device, Overlay):
                    await slot.device.flush()
                device, slot.device = slot.device, None
                if device is not None:
                    with suppress(BasslineError):  # whatever matters is reported by a sync
                        await device.abandon()
        finally:
            self._leave(name, slot)

    async def _flush_overlay(self, name: str) -> None:
        if (slot := self._slots.get(name)) is not None:
            slot.users += 1
            try:
                async with slot.lock:
                    device = slot.device
                if device is not None:
                    await device.flush()
            finally:
                self._leave(name, slot)

    async def _open(self, name: str, lower: Entry | None, create: bool) -> Device:
        path = str(self._home.folder / "data" / name)
        try:
            if lower is None:
                fd = await blocking(f"open {path}", self._descriptor, name, create)
                device: Device = PlainFile(fd, path)
            else:
                device = await self._open_overlay(name, path, lower, create)
        except NotFoundError:
            raise damaged(self._home.folder, f"data/{name} is missing") from None
        if create:
            self.unsynced |= {name, _FOLDER}
        return device

    async def _open_overlay(self, name: str, path: str, lower: Entry, create: bool) -> Overlay:
        """It is as large as can be, because resizing one takes syncs. The inode has the size."""

        def open_file() -> File:
            fd = self._descriptor(name, create)
            try:
                if create:
                    os.ftruncate(fd, initial_length(OVERLAY_MAX_SIZE, "multi"))
                return File(fd, path, writable=True)
            finally:
                os.close(fd)

        upper = FileDevice(await blocking(f"open {path}", open_file))
        if create:
            origin = Origin(str(lower.ino), "image", self._mirror.image.digest)
            try:
                await format_overlay(upper, OVERLAY_MAX_SIZE, "multi", origin)
            except BasslineError:
                await upper.abandon()
                raise
        return await Overlay.open(upper, self._mirror.as_device(lower))

    def _descriptor(self, name: str, create: bool) -> int:
        flags = os.O_RDWR | (os.O_CREAT | os.O_TRUNC if create else 0)
        return os.open(name, flags, 0o600, dir_fd=self._home.data_fd)

    def _sync_plain(self, names: Collection[str]) -> None:
        for name in names:
            with self._sync_locks[hash(name) % len(self._sync_locks)]:
                if name in self._lost:
                    raise self._lost[name].with_traceback(None)
                fd = os.open(name, os.O_RDONLY, dir_fd=self._home.data_fd)
                try:
                    (os.fsync if name == _FOLDER else os.fdatasync)(fd)
                except OSError as error:
                    self._lost[name] = error
                    raise
                finally:
                    os.close(fd)

    def _unlink(self, names: Collection[str]) -> None:
        for name in names:
            with suppress(OSError):  # the next mount clears what is left
                os.unlink(name, dir_fd=self._home.data_fd)
