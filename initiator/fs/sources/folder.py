"""A folder of this machine as a tree.

No symlink is followed: whatever is opened must be the very inode that the walk saw, and a file
must not change between the walk and its last byte.
"""

import errno
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from bassline.common.errors import BusyError, trying_to
from bassline.common.segments import Buffer
from bassline.initiator.fs.sources.spans import STEP
from bassline.initiator.fs.tree import Node


class _Place(NamedTuple):
    path: str
    inode: tuple[int, int]


class FolderTree:
    def __init__(self, folder: Path) -> None:
        path = os.path.realpath(folder)
        with trying_to(f"read {folder}"):
            self.root = _describe(path, os.lstat(path))
        linked: dict[tuple[int, int], Node] = {}
        pending = [self.root]
        while pending:
            with _opened(parent := pending.pop()) as (place, fd):
                for name in os.listdir(fd):
                    with trying_to(f"read {(path := os.path.join(place.path, name))}"):
                        status = os.lstat(name, dir_fd=fd)
                        node = _describe(path, status)
                    if stat.S_ISDIR(node.mode):
                        pending.append(node)
                    elif status.st_nlink > 1:
                        node = linked.setdefault((status.st_dev, status.st_ino), node)
                    parent.children[os.fsencode(name)] = node

    def contents(self, files: Iterable[Node]) -> Iterator[tuple[Node, Iterable[Buffer | int]]]:
        return ((node, _pieces(node)) for node in files)


def _describe(path: str, status: os.stat_result) -> Node:
    node = Node(status.st_mode, status.st_uid, status.st_gid, status.st_mtime_ns)
    node.content = _Place(path, (status.st_dev, status.st_ino))
    if stat.S_ISREG(node.mode):
        node.size = status.st_size
    elif stat.S_ISLNK(node.mode):
        node.target = os.readlink(os.fsencode(path))
    elif stat.S_ISCHR(node.mode) or stat.S_ISBLK(node.mode):
        node.rdev = status.st_rdev
    try:
        names = os.listxattr(path, follow_symlinks=False)
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        names = []
    values = {os.fsencode(name): os.getxattr(path, name, follow_symlinks=False) for name in names}
    node.xattrs = values or None
    return node


@contextmanager
def _opened(node: Node) -> Iterator[tuple[_Place, int]]:
    place = node.content
    assert isinstance(place, _Place)
    with trying_to(f"read {place.path}"):
        # O_NONBLOCK, or a FIFO that has taken the file's place would hold us for ever.
        fd = os.open(place.path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        try:
            status = os.fstat(fd)
            if (status.st_dev, status.st_ino) != place.inode or status.st_mode != node.mode:
                raise _changed(place)
            yield place, fd
        finally:
            os.close(fd)


def _changed(place: _Place) -> BusyError:
    return BusyError(f"{place.path} changed during the build; stop what writes to it")


def _pieces(node: Node) -> Iterator[bytes | int]:
    with _opened(node) as (place, fd):
        at = 0
        while at < node.size:
            start, end = (at, node.size) if node.size <= STEP else _next_data(fd, at, node.size)
            if start > at:
                yield start - at
            at = start
            while at < end:
                if not (piece := os.pread(fd, min(STEP, end - at), at)):
                    raise _changed(place)
                at += len(piece)
                yield piece
        status = os.fstat(fd)
        if (status.st_size, status.st_mtime_ns) != (node.size, node.mtime_ns):
            raise _changed(place)


def _next_data(fd: int, at: int, size: int) -> tuple[int, int]:
    try:
        start = os.lseek(fd, at, os.SEEK_DATA)
        return min(start, size), min(os.lseek(fd, start, os.SEEK_HOLE), size)
    except OSError as error:
        return (size, size) if error.errno == errno.ENXIO else (at, size)
