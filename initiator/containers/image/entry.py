"""One name in an image, and the rules for what hangs on it."""

import stat
from typing import NamedTuple

from bassline.common.limits import FS_MAX_NAME, FS_MAX_TARGET, FS_MAX_XATTR, FS_MAX_XATTRS
from bassline.initiator.containers.image.layout import XATTR

DEVICES = frozenset({stat.S_IFCHR, stat.S_IFBLK})
KINDS = DEVICES | {stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO, stat.S_IFSOCK}
MAX_FILE_SIZE = (1 << 63) - 1


class Entry(NamedTuple):
    ino: int
    """The same for all hard links of a file."""
    mode: int
    uid: int
    gid: int
    nlink: int
    size: int
    """Of a regular file or a symbolic link's target; otherwise 0."""
    rdev: int
    mtime_ns: int
    start: int
    """A folder's first slot, a target's place in the tail, or a file's address or first extent."""
    items: int
    """How many children a folder has, or how many extents a file has."""
    xattrs_at: int
    xattrs_length: int
    """0 if it has none."""
    content_id: bytes
    # The rest belongs to the name, and differs between hard links.
    name: bytes
    parent: int
    slot: int
    folder_digest: bytes

    def is_same_file(self, other: "Entry") -> bool:
        return self[:-4] == other[:-4]


class Piece(NamedTuple):
    """A run of a file's bytes."""

    chunk: int | None
    """None for a hole."""
    offset: int
    """In the chunk."""
    length: int


def is_target(target: bytes) -> bool:
    return 0 < len(target) <= FS_MAX_TARGET and 0 not in target


def pack_xattrs(xattrs: dict[bytes, bytes]) -> bytes | None:
    """None if they break a rule."""
    packed = bytearray()
    for name, value in sorted(xattrs.items()):
        if not 0 < len(name) <= FS_MAX_NAME or 0 in name or len(value) > FS_MAX_XATTR:
            return None
        packed += XATTR.pack(len(name), len(value)) + name + value
    return bytes(packed) if len(packed) <= FS_MAX_XATTRS else None


def parse_xattrs(packed: bytes) -> dict[bytes, bytes] | None:
    """None unless pack_xattrs() would make these very bytes."""
    xattrs, at = {}, 0
    while at + XATTR.size <= len(packed):
        name_length, value_length = XATTR.unpack_from(packed, at)
        middle = at + XATTR.size + name_length
        at = middle + value_length
        xattrs[packed[middle - name_length : middle]] = packed[middle:at]
    return xattrs if pack_xattrs(xattrs) == packed else None
