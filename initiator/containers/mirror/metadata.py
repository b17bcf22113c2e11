"""An image's metadata, kept in the cache folder block by block."""

from contextlib import suppress

from bassline.common.device import Device
from bassline.common.disk.threads import blocking
from bassline.common.errors import BasslineError
from bassline.common.limits import FS_FETCH_TRIES
from bassline.initiator.containers.image.blocks import Blocks
from bassline.initiator.containers.image.layout import BLOCK_SIZE, DamagedError, Header
from bassline.initiator.containers.mirror.backlog import Backlog
from bassline.initiator.containers.mirror.chunks import loose_name
from bassline.initiator.containers.mirror.folder import CacheFolder


class KeptBlocks:
    """A BlockStore. The image checks what it gives."""

    def __init__(self, folder: CacheFolder, backlog: Backlog) -> None:
        self._folder, self._backlog = folder, backlog

    async def get(self, digest: bytes) -> bytes | None:
        with suppress(BasslineError):
            name, whole = loose_name(digest), [(0, BLOCK_SIZE)]
            return (await blocking("read the cache", self._folder.load, name, whole))[0]
        return None

    async def put(self, digest: bytes, block: bytes) -> None:
        await self._backlog.keep_up()
        self._backlog.add(loose_name(digest), len(block), 0, block)


class MirroredBlocks(Blocks):
    """Fetches a damaged block again, and notes which were needed."""

    def __init__(self, device: Device, header: Header, store: KeptBlocks) -> None:
        super().__init__(device, header, store)
        self.count = -(-self.sections.end // BLOCK_SIZE)
        self.used: dict[int, None] = {}

    async def _fetch_block(self, number: int, level: int) -> bytes:
        if not level:
            self.used[number] = None
        for _ in range(FS_FETCH_TRIES - 1):
            with suppress(DamagedError):
                return await super()._fetch_block(number, level)
        return await super()._fetch_block(number, level)
