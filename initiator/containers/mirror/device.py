"""A file of an image as a read-only Device."""

from collections.abc import Awaitable, Callable

from bassline.common.device import Extent, SimpleDevice
from bassline.common.segments import Buffer
from bassline.initiator.containers.image.layout import HOLE
from bassline.initiator.containers.image.reader import Entry, FsImage


class ImageFile(SimpleDevice):
    """Closing it leaves the mirror open."""

    def __init__(
        self, image: FsImage, entry: Entry, read: Callable[[Entry, int, int], Awaitable[Buffer]]
    ) -> None:
        """`read` is the mirror's, and takes an entry, an offset and a length."""
        super().__init__(f"inode {entry.ino} of {image.name}", entry.size, read_only=True)
        self._image, self._entry, self._read_mirrored = image, entry, read
        self.stamp = image.content_id(entry).hex()

    async def _read(self, offset: int, length: int) -> Buffer:
        return await self._read_mirrored(self._entry, offset, length)

    async def _extents(self, offset: int, length: int, limit: int) -> list[Extent]:
        extents: list[Extent] = []
        async for address, size in self._image.runs(self._entry, offset, length):
            extents.append(Extent(offset, size, address == HOLE))
            offset += size
            if len(extents) == limit:
                break
        return extents
