"""Finding and listing an image's entries.

Digests prove only who made an image, so every entry is checked as it is read. A caller can rely on
this: names are single components, and differ within a listing; an entry comes after its one folder,
so a walk ends and sees each entry once; and hard links agree with each other.
"""

import os
from stat import S_IFDIR, S_IFLNK, S_IFREG, S_ISDIR, S_ISLNK

from bassline.common.errors import InvalidError, NotFoundError
from bassline.common.kernels import lib
from bassline.common.limits import FS_MAX_NAME, FS_MAX_TARGET, FS_MAX_XATTRS
from bassline.initiator.containers.image.blocks import Blocks
from bassline.initiator.containers.image.entry import (
    DEVICES,
    KINDS,
    MAX_FILE_SIZE,
    Entry,
    is_target,
    parse_xattrs,
)
from bassline.initiator.containers.image.layout import (
    BLOCK_SIZE,
    CHUNK_SIZE,
    ENTRY,
    INLINE_NAME,
    NO_FOLDER,
    ROOT_INO,
    SHARD_SIZE,
    Hash,
    is_name,
    name_key,
    path_digest,
)

_PER_BLOCK = BLOCK_SIZE // ENTRY.size
# More than one reply to the kernel holds would be decoded in vain.
_BATCH = 128


class Names:
    def __init__(self, blocks: Blocks) -> None:
        self.blocks, self._header = blocks, blocks.header

    async def lookup(self, parent_ino: int, name: bytes) -> Entry | None:
        if not 0 < parent_ino <= self._header.entries:
            return None
        key = name_key(parent_ino, name)
        slot = await self._slot(self._header.by_name, self.blocks.sections.by_name, key)
        if slot >= self._header.entries:
            return None
        entry = await self._at(slot)
        return entry if entry.parent == parent_ino and entry.name == name else None

    async def lookup_path(self, path: bytes | str) -> Entry | None:
        """From the root, without reading the folders on the way. It follows no link, nor `..`."""
        folder_digest, name = NO_FOLDER, b""
        for component in os.fsencode(path).split(b"/"):
            if component not in (b"", b"."):
                folder_digest, name = path_digest(folder_digest, name), component
        return await self.lookup_below(folder_digest, name)

    async def lookup_below(self, folder_digest: bytes, name: bytes) -> Entry | None:
        """In the folder whose path has this digest."""
        key = folder_digest + name
        slot = await self._slot(self._header.by_path, self.blocks.sections.by_path, key)
        if slot >= self._header.entries:
            return None
        entry = await self._at(slot)
        return entry if entry.folder_digest == folder_digest and entry.name == name else None

    async def entry(self, ino: int) -> Entry:
        """A file with many names comes under its first."""
        if not 0 < ino <= self._header.entries or (entry := await self._at(ino - 1)).ino != ino:
            raise NotFoundError(f"the image has no inode {ino}")
        return entry

    async def parent(self, folder_ino: int) -> Entry:
        """The root is its own parent."""
        above = await self._at(((await self.entry(folder_ino)).parent or ROOT_INO) - 1)
        if not S_ISDIR(above.mode):
            raise self.blocks.damaged(f"inode {folder_ino} is not in a folder")
        return above

    async def children(self, folder: Entry, start: int = 0) -> list[Entry]:
        """Some of them, by name, from number `start` on. None are left if it is empty."""
        if not S_ISDIR(folder.mode) or start < 0:
            raise InvalidError("only a folder can be listed, and only from its start onward")
        if start >= folder.items:
            return []
        first = folder.start + start
        last_name = (await self._at(first - 1)).name if start else b""
        batch = []
        for slot in range(first, min(first + _BATCH, folder.start + folder.items)):
            entry = await self._at(slot)
            if entry.parent != folder.ino or entry.name <= last_name:
                raise self.blocks.damaged(f"entry {slot} is out of place in its folder")
            last_name = entry.name
            batch.append(entry)
        return batch

    async def readlink(self, entry: Entry) -> bytes:
        if not S_ISLNK(entry.mode):
            raise InvalidError("only a symbolic link has a target")
        if not is_target(target := await self.blocks.tail(entry.start, entry.size)):
            raise self.blocks.damaged(f"entry {entry.slot} has an impossible target")
        return target

    async def xattrs(self, entry: Entry) -> dict[bytes, bytes]:
        if not entry.xattrs_length:
            return {}
        xattrs = parse_xattrs(await self.blocks.tail(entry.xattrs_at, entry.xattrs_length))
        if xattrs is None:
            raise self.blocks.damaged(f"entry {entry.slot} has malformed extended attributes")
        return xattrs

    async def _slot(self, function: Hash, table: int, key: bytes) -> int:
        seed0, seed1, shards = function
        fingerprint = lib.hash_print(seed0, seed1, key, len(key))
        number, at = divmod(table + ((fingerprint >> 32) * shards >> 32) * SHARD_SIZE, BLOCK_SIZE)
        block = await self.blocks.block(number)
        slot: int = lib.hash_number(fingerprint, block, len(block), at)
        return slot

    async def _at(self, slot: int, *, first_link: bool = False) -> Entry:
        block, header = await self.blocks.block(slot // _PER_BLOCK), self._header
        (
            parent, ino, mode, uid, gid, nlink, size, seconds, nanoseconds, items, start,
            xattrs_at, xattrs_length, name_length, folder_digest, name, content_id,
        ) = ENTRY.unpack_from(block, slot % _PER_BLOCK * ENTRY.size)  # fmt: skip
        if name_length <= INLINE_NAME:
            name = name[:name_length]
        elif name_length <= FS_MAX_NAME:
            name = await self.blocks.tail(int.from_bytes(name[:8], "little"), name_length)
        else:
            name = b""
        kind = mode & ~0o7777
        if kind == S_IFREG and items:
            sound = size <= MAX_FILE_SIZE and start + items <= header.extents
        elif kind == S_IFREG:
            sound = start + size <= header.chunks * CHUNK_SIZE
        elif kind == S_IFDIR:
            sound = not size and ino == slot + 1 and slot < start <= header.entries - items
        elif kind == S_IFLNK:
            sound = 0 < size <= FS_MAX_TARGET
        else:
            sound = not size and kind in KINDS
        if slot:
            placed = 0 < parent <= slot and is_name(name)
        else:
            placed = kind == S_IFDIR and not parent and not name_length
        if not placed:
            raise self.blocks.damaged(f"entry {slot} has an impossible name or folder")
        if not (
            sound
            and nlink
            and (ino == slot + 1 or (0 < ino <= slot and nlink > 1 and not first_link))
            and nanoseconds < 10**9
            and xattrs_length <= (FS_MAX_XATTRS if header.xattr_lists else 0)
        ):
            raise self.blocks.damaged(f"entry {slot} is impossible")
        entry = Entry(
            ino, mode, uid, gid, nlink, size, start if kind in DEVICES else 0,
            seconds * 10**9 + nanoseconds, start, items, xattrs_at, xattrs_length, content_id,
            name, parent, slot, folder_digest,
        )  # fmt: skip
        if ino <= slot and not entry.is_same_file(await self._at(ino - 1, first_link=True)):
            raise self.blocks.damaged(f"entry {slot} differs from its hard link")
        return entry
