"""Inodes and names: the image's, under the database's, under the changes that await a commit.

- An inode has one object at a time. A change is made to it, and noted, with no wait in between.
  So a batch, which is also taken without a wait, holds each operation whole or not at all.
- A change stays here until its batch is durable. A commit that fails has nothing to put back.
- What has never changed is answered from the image, and costs no query.
"""

import os
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Generic, TypeVar
from weakref import WeakValueDictionary

from bassline.common.disk.threads import blocking
from bassline.common.errors import NotFoundError
from bassline.initiator.containers.image.reader import FsImage
from bassline.initiator.containers.upper.database import Batch
from bassline.initiator.containers.upper.home import Home
from bassline.initiator.containers.upper.inode import ABSENT, FIRST_NEW, Content, Inode, Link

T = TypeVar("T")

# Of inodes, and of names: about 6 MiB together. The kernel keeps far more.
_REMEMBERED = 8192


class _Memory(Generic[T]):
    """What was used last. An answer from the disk is good if this has not turned over meanwhile."""

    def __init__(self) -> None:
        self.values: OrderedDict[Hashable, T] = OrderedDict()
        self.turns = 0

    def keep(self, key: Hashable, value: T) -> None:
        self.turns += 1
        self.values[key] = value
        self.values.move_to_end(key)
        if len(self.values) > _REMEMBERED:
            self.values.popitem(last=False)

    def has_all_since(self, turns: int) -> bool:
        return self.turns - turns < _REMEMBERED


class Catalog:
    def __init__(self, image: FsImage, home: Home) -> None:
        """It blocks."""
        self.image, self._home, self._database = image, home, home.database
        self.batch = 1
        """The number of the one that takes changes now."""
        self.durable = 0
        self.nameless: dict[int, Inode] = {}
        """Those that have lost their last name, until they are forgotten."""
        self._next_ino = home.next_ino
        self._alive: WeakValueDictionary[int, Inode] = WeakValueDictionary()
        self._recent_inodes, self._recent_names = _Memory[Inode](), _Memory[Link | None]()
        self._changed_inodes: dict[int, Inode] = {}
        self._changed_names: dict[int, dict[bytes, Link]] = {}
        self._name_count = 0
        self._touched = bytearray()
        """A bit for each inode of the image."""
        for ino in self._database.changed_lower_inodes():
            self._touch(ino)

    @property
    def waiting(self) -> int:
        return len(self._changed_inodes) + self._name_count

    def is_pristine(self, ino: int) -> bool:
        """Whether the image says all there is to say of an inode, and of the names in it."""
        if ino >> 3 < len(self._touched):
            return not self._touched[ino >> 3] >> (ino & 7) & 1
        return ino < FIRST_NEW

    def in_memory(self, ino: int) -> Inode | None:
        return self._alive.get(ino)

    async def inode(self, ino: int) -> Inode:
        if (inode := self._alive.get(ino)) is None:
            (inode,) = await self.inodes([ino])
        return inode

    async def inodes(self, inos: Sequence[int]) -> list[Inode]:
        found = {ino: self._alive.get(ino) for ino in inos}
        while missing := [ino for ino, inode in found.items() if inode is None]:
            turns = self._recent_inodes.turns
            loaded = await self._load(missing)
            if self._recent_inodes.has_all_since(turns):
                for ino in missing:
                    if (inode := self._alive.get(ino) or loaded.get(ino)) is None:
                        raise NotFoundError(f"{self._home.folder} has no inode {ino}")
                    found[ino] = self._alive[ino] = inode
                    self._recent_inodes.keep(ino, inode)
        return [self._alive[ino] for ino in inos]

    def take_ino(self) -> int:
        self._next_ino += 1
        return self._next_ino - 1

    def note(self, inode: Inode, *, times_only: bool = False) -> None:
        ino = inode.ino
        if inode.changed_in != self.batch:
            inode.changed_in = self.batch
            self._changed_inodes[ino] = self._alive[ino] = inode
            self._recent_inodes.keep(ino, inode)
            if ino < FIRST_NEW:
                self._touch(ino)
        if not times_only:
            inode.needs = self.batch
        if not inode.nlink:
            self.nameless[ino] = inode

    async def link(self, folder: Inode, name: bytes) -> Link | None:
        """What the upper says of a name, if anything."""
        key, recent = (folder.ino, name), self._recent_names
        while True:
            if (link := self._changed_names.get(folder.ino, {}).get(name)) is not None:
                return link
            if key in recent.values or not folder.stored:
                return recent.values.get(key)
            turns = recent.turns
            links = await blocking("look up a name", self._database.links, folder.ino, [name])
            if key not in recent.values and recent.has_all_since(turns):
                recent.keep(key, links.get(name))

    def set_link(self, folder: Inode, name: bytes, link: Link) -> None:
        """The folder must be noted too."""
        names = self._changed_names.setdefault(folder.ino, {})
        self._name_count += name not in names
        names[name] = link
        self._recent_names.keep((folder.ino, name), link)

    async def links(self, folder: Inode, names: Sequence[bytes]) -> dict[bytes, Link]:
        """For at least these names, of a folder that is not changing."""
        changed = dict(self._changed_names.get(folder.ino, {}))
        if not folder.stored:
            return changed
        return await blocking("list a folder", self._database.links, folder.ino, names) | changed

    async def added(self, folder: Inode, below: int, limit: int) -> list[tuple[bytes, Link]]:
        """The newest names with a position below `below`, of a folder that is not changing."""
        changed = dict(self._changed_names.get(folder.ino, {}))
        while True:
            stored: dict[bytes, Link] = {}
            if folder.stored and folder.last_position:
                query = self._database.added
                stored = await blocking("list a folder", query, folder.ino, below, limit)
            lowest = min(link.position for link in stored.values()) if len(stored) == limit else 1
            found = [pair for pair in (stored | changed).items() if lowest <= pair[1][1] < below]
            if found or lowest == 1:
                return sorted(found, key=lambda pair: -pair[1].position)[:limit]
            below = lowest

    def take_batch(self) -> Batch:
        batch = Batch(self.batch, self._next_ino, [], [], [])
        self.batch += 1
        for inode in self._changed_inodes.values():
            if inode.nlink:
                batch.rows.append(inode.row())
                inode.stored = True
            elif inode.stored:
                batch.dead.append(inode.ino)
        for parent, names in self._changed_names.items():
            keep = self._changed_inodes[parent].nlink  # a removed folder needs no whiteouts
            batch.names += [(parent, n, link if keep else ABSENT) for n, link in names.items()]
        return batch

    def retire(self, batch: Batch) -> None:
        """The batch is durable."""
        self.durable = batch.number
        inodes = self._changed_inodes.items()
        self._changed_inodes = {ino: i for ino, i in inodes if i.changed_in > batch.number}
        for parent, name, link in batch.names:
            names = self._changed_names[parent]
            if names[name] == link or parent not in self._changed_inodes:
                del names[name]
                self._name_count -= 1
                if not names:
                    del self._changed_names[parent]

    def _touch(self, ino: int) -> None:
        self._touched += bytes(max((ino >> 3) + 1 - len(self._touched), 0))
        self._touched[ino >> 3] |= 1 << (ino & 7)

    async def _load(self, inos: Sequence[int]) -> dict[int, Inode]:
        entries = {ino: await self.image.entry(ino) for ino in inos if ino < FIRST_NEW}
        loaded = {ino: Inode.of_entry(e) for ino, e in entries.items() if self.is_pristine(ino)}
        if stored := [ino for ino in inos if ino not in loaded]:
            for inode in await blocking("read an inode", self._read, stored):
                inode.lower = entries.get(inode.ino)
                loaded[inode.ino] = inode
        return loaded

    def _read(self, inos: Sequence[int]) -> list[Inode]:
        """A plain file knows its own size, so that appending to it needs no commit."""
        inodes = [Inode.of_row(row) for row in self._database.inodes(inos)]
        for inode in inodes:
            if inode.content == Content.PLAIN:
                with suppress(FileNotFoundError):  # it can still be listed and removed
                    inode.size = os.stat(str(inode.ino), dir_fd=self._home.data_fd).st_size
        return inodes
