"""Reading all of an image's files in the order of its data, with a request for many chunks."""

from bassline.initiator.containers.image.entry import Entry, Piece
from bassline.initiator.containers.image.reader import FsImage

# In chunks: 16 MiB are fetched at once, and 48 MiB are kept for the files that repeat others.
_AHEAD = 128
_KEPT = 3 * _AHEAD
_PIECES_AT_ONCE = 64


class ReadAhead:
    """It only moves forward, so no order of reads makes it fetch a chunk in vain twice."""

    def __init__(self, image: FsImage) -> None:
        self._image = image
        self._kept: dict[int, bytes] = {}  # the most recently used come last
        self._next = 0

    async def read(self, file: Entry, offset: int, length: int) -> bytes:
        pieces = await self._image.pieces(file, offset, length)
        starts = range(0, len(pieces), _PIECES_AT_ONCE)
        return b"".join([await self._gather(pieces[at : at + _PIECES_AT_ONCE]) for at in starts])

    async def _gather(self, pieces: list[Piece]) -> bytes:
        kept = self._kept
        numbers = {piece.chunk for piece in pieces if piece.chunk is not None}
        if missing := numbers - kept.keys():
            if (last := max(missing)) >= self._next:
                first = max(self._next, last - _AHEAD)
                self._next = min(last + _AHEAD, self._image.chunk_count)
                missing.update(range(first, self._next))
            kept |= await self._image.read_chunks(missing)
        for number in numbers:
            kept[number] = kept.pop(number)
        while len(kept) > _KEPT:
            del kept[next(iter(kept))]
        return b"".join(
            bytes(size) if number is None else memoryview(kept[number])[at : at + size]
            for number, at, size in pieces
        )
