"""A file of an image as a read-only Device."""

from typing import TYPE_CHECKING

from bassline.common.device import Device, Extent
from bassline.common.errors import DeniedError
from bassline.common.segments import Buffer
from bassline.initiator.containers.image.layout import HOLE
from bassline.initiator.containers.image.reader import Entry

if TYPE_CHECKING:
    from bassline.initiator.containers.mirror.mirror import Mirror


class ImageFile(Device):
    """Closing it leaves the mirror open."""

    def __init__(self, mirror: "Mirror", entry: Entry) -> None:
        super().__init__(f"inode {entry.ino} of {mirror.image.name}", entry.size, read_only=True)
        self._mirror, self._entry = mirror, entry
        self.stamp = mirror.image.content_id(entry).hex()

    async def _read(self, offset: int, length: int) -> Buffer:
        return await self._mirror.read(self._entry, offset, length)

    async def _extents(self, offset: int, length: int, limit: int) -> list[Extent]:
        extents: list[Extent] = []
        async for address, size in self._mirror.image.runs(self._entry, offset, length):
            extents.append(Extent(offset, size, address == HOLE))
            offset += size
            if len(extents) == limit:
                break
        return extents

    async def _write(self, offset: int, data: Buffer) -> None:
        raise DeniedError(f"{self.name} is read-only")

    async def _flush(self) -> None:
        return

    async def _release(self) -> None:
        return
