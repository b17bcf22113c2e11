"""Checking a whole image: every digest, and the rules that no single read can see broken.

Whatever many entries share is checked once, and what they do not share must fit in its section. So
the time is linear in the size of the metadata, however the entries overlap.
"""

import asyncio
from array import array
from collections import Counter
from stat import S_ISDIR, S_ISLNK, S_ISREG
from typing import TYPE_CHECKING

from bassline.initiator.fs.image.blocks import Blocks
from bassline.initiator.fs.image.entry import Entry
from bassline.initiator.fs.image.layout import (
    BLOCK_SIZE,
    CHUNK_SIZE,
    HEADER_SIZE,
    HOLE,
    NO_FOLDER,
    path_digest,
)
from bassline.initiator.fs.tree import Progress

if TYPE_CHECKING:
    from bassline.initiator.fs.image.reader import FsImage

_CHUNKS_AT_ONCE = 64
_ENTRIES_PER_TURN = 1024


async def verify_image(image: "FsImage", blocks: Blocks, progress: Progress | None) -> None:
    check = _Check(image, blocks)
    for number in range(-(-blocks.sections.end // BLOCK_SIZE)):
        await blocks.block(number)
    await check.chunk_table()
    await check.tree()
    for first in range(0, image.chunk_count, _CHUNKS_AT_ONCE):
        if progress:
            progress((await blocks.chunk_pointer(first)).offset, image.size)
        await image.read_chunks(range(first, min(first + _CHUNKS_AT_ONCE, image.chunk_count)))
    if progress:
        progress(image.size, image.size)


class _Check:
    def __init__(self, image: "FsImage", blocks: Blocks) -> None:
        self._image, self._blocks = image, blocks
        # How many addresses before each chunk have no byte, because an earlier chunk is short.
        self._gaps = array("Q", [0])
        self._entries = self._content = 0
        self._extents_left, self._tail_left = blocks.header.extents, blocks.header.tail
        self._seen_extents: set[tuple[int, int, int]] = set()
        self._seen_xattrs: set[tuple[int, int]] = set()
        self._missing_links: Counter[int] = Counter()

    async def chunk_table(self) -> None:
        end = HEADER_SIZE
        for number in range(self._image.chunk_count):
            pointer = await self._blocks.chunk_pointer(number)
            self._need(pointer.offset == end, f"chunk {number} is out of place")
            end += pointer.stored
            self._gaps.append(self._gaps[-1] + CHUNK_SIZE - pointer.length)

    async def tree(self) -> None:
        image = self._image
        await self._entry(image.root, NO_FOLDER)
        waiting = [image.root]
        while waiting:
            folder, folders = waiting.pop(), []
            digest, start = path_digest(folder.folder_digest, folder.name), 0
            while batch := await image.children(folder, start):
                start += len(batch)
                for entry in batch:
                    await self._entry(entry, digest)
                folders += [entry for entry in batch if S_ISDIR(entry.mode)]
            self._need(folder.nlink == 2 + len(folders), "a folder's link count is wrong")
            waiting += reversed(folders)
        self._need(self._entries == image.entry_count, "some entries are in no folder")
        self._need(not any(self._missing_links.values()), "a file's link count is wrong")
        content = min(self._content, (1 << 64) - 1)
        self._need(content == image.content_size, "its files do not add up to their total")

    async def _entry(self, entry: Entry, folder_digest: bytes) -> None:
        image = self._image
        self._entries += 1
        if not self._entries % _ENTRIES_PER_TURN:
            await asyncio.sleep(0)  # or a signal would wait for the whole walk
        by_name = await image.lookup(entry.parent, entry.name) if entry.slot else entry
        if not entry == by_name == await image.lookup_below(folder_digest, entry.name):
            raise self._blocks.damaged(f"a lookup does not find entry {entry.slot}")
        if entry.ino != entry.slot + 1:
            self._missing_links[entry.ino] -= 1
            return
        if entry.nlink > 1 and not S_ISDIR(entry.mode):
            self._missing_links[entry.ino] += entry.nlink - 1
        if (xattrs := (entry.xattrs_at, entry.xattrs_length)) not in self._seen_xattrs:
            self._seen_xattrs.add(xattrs)
            self._tail_left -= entry.xattrs_length
            self._need(self._tail_left >= 0, "its extended attributes overlap")
            await image.xattrs(entry)
        if S_ISLNK(entry.mode):
            await image.readlink(entry)
        elif S_ISREG(entry.mode):
            self._content += entry.size
            await self._data(entry)

    async def _data(self, entry: Entry) -> None:
        if entry.items:
            if (extents := (entry.start, entry.items, entry.size)) in self._seen_extents:
                return
            self._seen_extents.add(extents)
            self._extents_left -= entry.items
            self._need(self._extents_left >= 0, "its lists of extents overlap")
        gaps = self._gaps
        async for address, size in self._image.runs(entry, 0, entry.size):
            if address != HOLE:
                last, at = divmod(address + size - 1, CHUNK_SIZE)
                length = CHUNK_SIZE - (gaps[last + 1] - gaps[last])
                if gaps[address // CHUNK_SIZE] != gaps[last] or at >= length:
                    raise self._blocks.damaged(f"entry {entry.slot} reaches past its data")

    def _need(self, condition: bool, fault: str) -> None:
        if not condition:
            raise self._blocks.damaged(fault)
