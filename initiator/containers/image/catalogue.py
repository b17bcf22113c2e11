"""Turning a tree into entries.

A folder's children get neighbouring slots in the order of their names, and folders take their turns
depth first. So a listing is one run of entries, a walk moves forward through the metadata, and
every entry comes after its folder. Nothing depends on the order in which a source found its files.
"""

import os
import stat
import struct
from collections.abc import Iterator

from bassline.common.errors import InvalidError, one_line
from bassline.common.limits import FS_MAX_ENTRIES, FS_MAX_NAME, FS_MAX_TARGET, FS_MAX_XATTRS
from bassline.initiator.containers.image.content import EMPTY_ID
from bassline.initiator.containers.image.entry import KINDS, MAX_FILE_SIZE, is_target, pack_xattrs
from bassline.initiator.containers.image.layout import (
    ENTRY,
    INLINE_NAME,
    NO_FOLDER,
    ROOT_INO,
    is_name,
    name_key,
    path_digest,
)
from bassline.initiator.containers.tree import Node


class Catalogue:
    """Making one refuses whatever an image cannot hold, before any data is read."""

    def __init__(self, root: Node) -> None:
        self.nodes, self._names, self._parents = [root], [b""], [0]
        self.files: list[Node] = []
        """Those with bytes, each once, in the order of their slots."""
        self.tail = bytearray()
        self.xattr_lists: dict[bytes, int] = {}
        """Where each is in the tail."""
        self._inos = {root: ROOT_INO}
        self._more_links: dict[Node, int] = {}
        self._first_children: dict[Node, int] = {}
        self._digests = {0: NO_FOLDER}
        if not stat.S_ISDIR(root.mode):
            raise InvalidError("the root of an image must be a folder")
        self._admit(root, 0)
        waiting = [root]
        while waiting:
            waiting += reversed(self._add_children(waiting.pop()))

    def name_keys(self) -> Iterator[bytes]:
        return map(name_key, self._parents, self._names)

    def path_keys(self) -> Iterator[bytes]:
        pairs = zip(self._parents, self._names, strict=True)
        return (self._digests[parent] + name for parent, name in pairs)

    def entries(self, places: dict[Node, tuple[int, int, bytes]]) -> Iterator[bytes]:
        """The tail is complete once these are used up."""
        targets: dict[Node, int] = {}
        for node, name, parent in zip(self.nodes, self._names, self._parents, strict=True):
            size = start = count = 0
            kind, content_id = stat.S_IFMT(node.mode), b""
            if kind == stat.S_IFREG:
                size = node.size
                start, count, content_id = places[node] if size else (0, 0, EMPTY_ID)
            elif kind == stat.S_IFDIR:
                start, count = self._first_children[node], len(node.children)
            elif kind == stat.S_IFLNK:
                if node not in targets:
                    targets[node] = self._append(node.target)
                size, start = len(node.target), targets[node]
            elif kind in (stat.S_IFCHR, stat.S_IFBLK):
                start = node.rdev
            xattrs = (pack_xattrs(node.xattrs) or b"") if node.xattrs else b""
            if xattrs and xattrs not in self.xattr_lists:
                self.xattr_lists[xattrs] = self._append(xattrs)
            inline = name if len(name) <= INLINE_NAME else struct.pack("<Q", self._append(name))
            seconds, nanoseconds = divmod(node.mtime_ns, 10**9)
            yield ENTRY.pack(
                *(parent, self._inos[node], node.mode, node.uid, node.gid),
                *(1 + self._more_links.get(node, 0), size, seconds, nanoseconds, count, start),
                *(self.xattr_lists.get(xattrs, 0), len(xattrs), len(name)),
                *(self._digests[parent], inline, content_id),
            )

    def _append(self, data: bytes) -> int:
        self.tail += data
        return len(self.tail) - len(data)

    def _add_children(self, folder: Node) -> list[Node]:
        """Gives the folders among them."""
        ino, folders = self._inos[folder], []
        above = self._digests[self._parents[ino - 1]]
        self._digests[ino] = path_digest(above, self._names[ino - 1])
        self._first_children[folder] = len(self.nodes)
        if len(self.nodes) + len(folder.children) > FS_MAX_ENTRIES:
            raise InvalidError(f"an image can hold {FS_MAX_ENTRIES:,} names; split the tree")
        for name in sorted(folder.children):
            slot, node = len(self.nodes), folder.children[name]
            self.nodes.append(node)
            self._names.append(name)
            self._parents.append(ino)
            if not is_name(name):
                rule = f"1 to {FS_MAX_NAME} bytes, with no slash or NUL, and not . or .."
                raise self._refusal(slot, f"a name must be {rule}")
            if node not in self._inos:
                self._inos[node] = slot + 1
                self._admit(node, slot)
                if stat.S_ISDIR(node.mode):
                    folders.append(node)
            elif stat.S_ISDIR(node.mode):
                raise self._refusal(slot, "a folder cannot have two names")
            else:
                self._more_links[node] = self._more_links.get(node, 0) + 1
        self._more_links[folder] = 1 + len(folders)
        return folders

    def _admit(self, node: Node, slot: int) -> None:
        kind = node.mode & ~0o7777
        if kind not in KINDS:
            raise self._refusal(slot, f"{node.mode:o} is not a file's mode")
        if (node.uid | node.gid) >> 32 or node.rdev >> 64 or abs(node.mtime_ns) // 10**9 >> 62:
            raise self._refusal(slot, "its owner, device number or time is out of range")
        if kind == stat.S_IFLNK and not is_target(node.target):
            rule = f"1 to {FS_MAX_TARGET} bytes, with no NUL"
            raise self._refusal(slot, f"a symbolic link must have {rule}")
        if node.xattrs and pack_xattrs(node.xattrs) is None:
            rule = f"valid on Linux, and at most {FS_MAX_XATTRS} bytes together"
            raise self._refusal(slot, f"its extended attributes must be {rule}")
        if kind == stat.S_IFREG and node.size:
            if not 0 < node.size <= MAX_FILE_SIZE:
                raise self._refusal(slot, "its size is out of range")
            self.files.append(node)

    def _refusal(self, slot: int, why: str) -> InvalidError:
        names = []
        while slot:
            names.append(self._names[slot])
            slot = self._parents[slot] - 1
        path = os.fsdecode(b"/" + b"/".join(reversed(names)))
        shown = path if len(path) <= 200 else f"{path[:100]}...{path[-100:]}"
        return InvalidError(f"cannot put {one_line(shown)} in an image: {why}")
