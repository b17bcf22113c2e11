"""Cutting a file into parts, and naming it after them.

A file is cut at every multiple of the chunk size, and around its pages of zeros. The cuts depend on
the bytes alone, not on how they are handed over or on whether their source knows of holes.
"""

from collections.abc import Iterable, Iterator
from hashlib import sha256

from bassline.common.segments import Buffer
from bassline.initiator.containers.image.layout import CHUNK_SIZE

PAGE = 4096
_ZEROS = bytes(PAGE)


class ContentId:
    """A digest of a file, in which holes take no time."""

    def __init__(self) -> None:
        self._hash = sha256()

    def add_part(self, offset: int, digest: bytes) -> None:
        self._hash.update(offset.to_bytes(8, "little") + digest)

    def add(self, offset: int, pieces: Iterable[Buffer | int]) -> None:
        """Whole spans of the chunk size, or the file's end. What is left out counts as zeros."""
        for part in parts_of(pieces):
            if isinstance(part, int):
                offset += part
            else:
                self.add_part(offset, sha256(part).digest())
                offset += len(part)

    def finish(self, size: int) -> bytes:
        self._hash.update(size.to_bytes(8, "little"))
        return self._hash.digest()


def content_id_of(pieces: Iterable[Buffer | int], size: int) -> bytes:
    """Of a file with these bytes. A number stands for that many zeros."""
    content = ContentId()
    content.add(0, pieces)
    return content.finish(size)


EMPTY_ID = ContentId().finish(0)


def parts_of(pieces: Iterable[Buffer | int]) -> Iterator[bytes | int]:
    """Runs of data that lie within one chunk's span of the file, and lengths of holes."""
    for span in _spans(pieces):
        if isinstance(span, int):
            yield span
            continue
        start = 0
        for at in range(0, len(span) - PAGE + 1, PAGE):
            if span.startswith(_ZEROS, at):
                if start < at:
                    yield span[start:at]
                yield PAGE
                start = at + PAGE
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
