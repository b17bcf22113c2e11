"""Laying files' bytes out in chunks.

A file is cut at every multiple of the chunk size, and around its pages of zeros. Each part is
stored once, and whole in one chunk. The cuts depend on the bytes alone, not on how a source hands
them over or on whether it knows of holes, so identical files get identical extents.
"""

from collections.abc import Iterable, Iterator
from hashlib import sha256

from bassline.common.errors import InvalidError
from bassline.common.segments import Buffer
from bassline.initiator.fs.image.layout import CHUNK_SIZE, EXTENT, HOLE
from bassline.initiator.fs.tree import Node, Tree

_PAGE = 4096
_ZEROS = bytes(_PAGE)
# What is read between two reports: bytes, with a page added for each part.
_BATCH = 16 * CHUNK_SIZE


class Packer:
    """It blocks, as its Tree does."""

    def __init__(self) -> None:
        self.places: dict[Node, tuple[int, int]] = {}
        """The `start` and `count` of each file's entry."""
        self.extents = bytearray()
        self.done = 0
        self._addresses: dict[bytes, int] = {}
        self._lists: dict[bytes, int] = {}
        self._open, self._open_number = bytearray(), 0
        self._ready: list[bytes] = []

    def batches(self, tree: Tree, files: list[Node]) -> Iterator[list[bytes]]:
        """All chunks in order, a few at a time. A batch may be empty."""
        work = 0
        for node, pieces in tree.contents(files):
            runs: list[tuple[int, int]] = []
            end = follows_at = 0
            for part in _parts(pieces):
                if isinstance(part, int):
                    length, address = part, HOLE
                else:
                    length, address = len(part), self._store(part)
                end += length
                if end > node.size:
                    break
                if runs and address == follows_at:
                    runs[-1] = end, runs[-1][1]
                else:
                    runs.append((end, address))
                follows_at = HOLE if address == HOLE else address + length
                self.done += length
                if (work := work + length + _PAGE) >= _BATCH:
                    yield self._ready
                    self._ready, work = [], 0
            if end != node.size:
                raise InvalidError("a file changed its size during the build; build again")
            self.places[node] = self._place(runs)
        if self._open:
            self._close_chunk()
        self._addresses.clear()
        yield self._ready

    def _store(self, part: bytes) -> int:
        digest = sha256(part).digest()
        if (address := self._addresses.get(digest)) is None:
            if len(self._open) + len(part) > CHUNK_SIZE:
                self._close_chunk()
            address = self._addresses[digest] = self._open_number * CHUNK_SIZE + len(self._open)
            self._open += part
        return address

    def _close_chunk(self) -> None:
        self._ready.append(bytes(self._open))
        self._open.clear()
        self._open_number += 1

    def _place(self, runs: list[tuple[int, int]]) -> tuple[int, int]:
        if len(runs) == 1 and runs[0][1] != HOLE:
            return runs[0][1], 0
        packed = b"".join(EXTENT.pack(*run) for run in runs)
        if packed not in self._lists:
            self._lists[packed] = len(self.extents) // EXTENT.size
            self.extents += packed
        return self._lists[packed], len(runs)


def _parts(pieces: Iterable[Buffer | int]) -> Iterator[bytes | int]:
    """Runs of data that lie within one chunk's span of the file, and lengths of holes."""
    for span in _spans(pieces):
        if isinstance(span, int):
            yield span
            continue
        start = 0
        for at in range(0, len(span) - _PAGE + 1, _PAGE):
            if span.startswith(_ZEROS, at):
                if start < at:
                    yield span[start:at]
                yield _PAGE
                start = at + _PAGE
        if rest := span[start:]:
            yield len(rest) if _ZEROS.startswith(rest) else rest


def _spans(pieces: Iterable[Buffer | int]) -> Iterator[bytes | int]:
    """The same bytes, cut at multiples of the chunk size. A long hole costs no time."""
    held = bytearray()
    for piece in pieces:
        if isinstance(piece, int):
            filling = min(piece, -len(held) % CHUNK_SIZE)
            held += bytes(filling)
            if len(held) == CHUNK_SIZE:
                yield bytes(held)
                held.clear()
            rest = (piece - filling) % CHUNK_SIZE
            if whole := piece - filling - rest:
                yield whole
            held += bytes(rest)
            continue
        view = memoryview(piece)
        while len(view) >= (room := CHUNK_SIZE - len(held)):
            yield b"".join((held, view[:room]))
            held.clear()
            view = view[room:]
        held += view
    if held:
        yield bytes(held)
