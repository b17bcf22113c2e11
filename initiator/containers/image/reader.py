"""Reading an image. Opening one fetches its header and its root, and the rest waits for a use."""

from collections.abc import AsyncIterator, Iterable
from functools import partial
from stat import S_ISREG
from typing import Self

from bassline.common.device import Device
from bassline.common.errors import InvalidError
from bassline.initiator.containers.image.blocks import Blocks, BlockStore
from bassline.initiator.containers.image.content import PAGE
from bassline.initiator.containers.image.entry import Entry, Piece
from bassline.initiator.containers.image.layout import (
    CHUNK_SIZE,
    EXTENT,
    HEADER_SIZE,
    HOLE,
    ROOT_INO,
    DamagedError,
    Header,
    Pointer,
)
from bassline.initiator.containers.image.names import Names
from bassline.initiator.formats.lru import LruCache

__all__ = ["CHUNK_SIZE", "ROOT_INO", "BlockStore", "DamagedError", "Entry", "FsImage", "Piece"]

# Small files share a chunk, and are mostly read one after another.
_RECENT_CHUNKS = 64
# However short a piece is, its whole chunk is held while it is gathered.
_PIECES_AT_ONCE = 64


class FsImage(Names):
    """It only reads its device, which stays the caller's to close."""

    root: Entry

    def __init__(self, device: Device, header: Header, digest: bytes, blocks: Blocks) -> None:
        super().__init__(blocks)
        self.device, self.name, self.digest = device, device.name, digest
        self.compression = header.compression
        self.entry_count, self.chunk_count = header.entries, header.chunks
        self.has_xattrs = header.xattr_lists > 0
        self.size = header.length
        """As stored."""
        self.content_size = header.content
        """The sizes of its regular files, with hard links counted once."""
        self._recent: LruCache[bytes] = LruCache(_RECENT_CHUNKS * CHUNK_SIZE)

    @classmethod
    async def open(
        cls, device: Device, pin: bytes | None = None, store: BlockStore | None = None
    ) -> Self:
        """With `pin`, only an image with that root digest will do."""
        first = bytes(await device.read(0, min(HEADER_SIZE, device.size)))
        header = Header.parse(first, device.name, device.size, pin)
        image = cls(device, header, first[-32:], Blocks(device, header, store))
        image.root = await image.entry(ROOT_INO)
        return image

    def content_id(self, entry: Entry) -> bytes:
        """The same for identical files, in any image. content_id_of() computes it from bytes.

        Reads do not check it: before files are shared by it between images, that must be done.
        """
        return entry.content_id

    async def read(self, entry: Entry, offset: int, length: int) -> bytes:
        """Fewer bytes only at the end of the file."""
        pieces = await self.pieces(entry, offset, length)
        starts = range(0, len(pieces), _PIECES_AT_ONCE)
        return b"".join([await self._gather(pieces[at : at + _PIECES_AT_ONCE]) for at in starts])

    async def pieces(self, entry: Entry, offset: int, length: int) -> list[Piece]:
        """Where the bytes of a range are, up to the end of the file. Each lies inside its chunk."""
        pieces = []
        async for address, size in self.runs(entry, offset, length):
            if address == HOLE:
                pieces.append(Piece(None, 0, size))
                continue
            end = address + size
            while address < end:
                number, at = divmod(address, CHUNK_SIZE)
                size = min(end - address, CHUNK_SIZE - at)
                if at + size > await self.chunk_length(number):
                    raise self.blocks.damaged(f"entry {entry.slot} reaches past its data")
                pieces.append(Piece(number, at, size))
                address += size
        return pieces

    async def runs(self, entry: Entry, offset: int, length: int) -> AsyncIterator[tuple[int, int]]:
        """The address, or HOLE, and the length of each extent's share of a range."""
        if not S_ISREG(entry.mode) or offset < 0 or length < 0:
            raise InvalidError("only a regular file can be read, and only from its start onward")
        if offset >= (stop := min(offset + length, entry.size)):
            return
        if not entry.items:
            yield entry.start + offset, stop - offset
            return
        index, high, begin = 0, entry.items - 1, 0
        while offset and index < high:
            middle = (index + high) // 2
            if (end := (await self._extent(entry.start + middle))[0]) <= offset:
                index, begin = middle + 1, end
            else:
                high = middle
        while offset < stop:
            end, address = await self._extent(entry.start + index)
            index += 1
            if (
                not offset < end <= entry.size
                or (end % PAGE and end != entry.size)
                or (index == entry.items) != (end == entry.size)
                or (address != HOLE and address + end - begin > self.chunk_count * CHUNK_SIZE)
            ):
                raise self.blocks.damaged(f"entry {entry.slot} has impossible extents")
            yield HOLE if address == HOLE else address + offset - begin, min(end, stop) - offset
            offset = begin = end

    async def read_chunks(self, numbers: Iterable[int]) -> dict[int, bytes]:
        """Verified and decompressed, by number. Neighbours are fetched in one request."""
        return await self.blocks.chunks(numbers)

    async def fetch_metadata(self) -> None:
        """In a few requests, for a reader that will need all of it."""
        await self.blocks.fetch_metadata()

    async def chunk_pointer(self, number: int) -> Pointer:
        return await self.blocks.chunk_pointer(number)

    async def chunk_digest(self, number: int) -> bytes:
        """The SHA-256 of what read_chunks() gives."""
        return (await self.blocks.chunk_pointer(number)).digest

    async def chunk_length(self, number: int) -> int:
        return (await self.blocks.chunk_pointer(number)).length

    async def _gather(self, pieces: list[Piece]) -> bytes:
        numbers = [piece.chunk for piece in pieces if piece.chunk is not None]
        chunks = {number: chunk for number in numbers if (chunk := self._recent.get(number))}
        missing = [number for number in numbers if number not in chunks]
        if len(missing) > 1:
            chunks |= await self.read_chunks(missing)
        if missing:  # the next read is likely to begin in the last one
            fetch = partial(self._chunk, missing[-1], chunks)
            chunks[missing[-1]] = await self._recent.load(missing[-1], CHUNK_SIZE, fetch)
        return b"".join(
            bytes(size) if number is None else memoryview(chunks[number])[at : at + size]
            for number, at, size in pieces
        )

    async def _extent(self, number: int) -> tuple[int, int]:
        at = self.blocks.sections.extents + number * EXTENT.size
        return EXTENT.unpack(await self.blocks.read(at, EXTENT.size))

    async def _chunk(self, number: int, at_hand: dict[int, bytes]) -> bytes:
        return at_hand.get(number) or (await self.read_chunks([number]))[number]
