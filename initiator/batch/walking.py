"""The first half of batch read: the metadata of many files, in the order of their inodes.

A folder's listing tells inode numbers and types without reading an inode, so that order is free.
"""

import contextlib
import errno
import os
import stat
import sys
from collections.abc import Container, Generator, Iterable, Iterator
from functools import partial
from itertools import islice

from bassline.common.errors import trying_to
from bassline.initiator.batch import kernel
from bassline.initiator.batch.files import TOP, AnyPath, File, FileError, OnError, give_up
from bassline.initiator.batch.places import check_path, closing, open_to_read
from bassline.initiator.batch.spool import Spool
from bassline.initiator.batch.workers import Workers

# The most names that are sorted together. A large folder lists them in the order of their hashes.
_SORTED = 1 << 16
_JOB = 512
_THREADS = 2
# Listing this many names costs about as much as one inode read out of turn.
_WORTH_LISTING = 64
_ENCODING = sys.getfilesystemencoding()

_Named = tuple[int, bytes]
"""An inode's number and a path."""


def open_root(folder: bytes) -> contextlib.AbstractContextManager[int]:
    with trying_to(f"read {os.fsdecode(folder)}"):
        return closing(os.open(folder, os.O_PATH | os.O_DIRECTORY))


def walk(
    folder: AnyPath, on_error: OnError = give_up, avoid: Container[tuple[int, int]] = ()
) -> Generator[File, None, None]:
    """A whole tree without its data, parents first. `avoid` has folders by device and inode."""
    name = os.fsencode(folder)
    # For each inode with names still to come: its first path, and how many.
    linked: dict[tuple[int, int], tuple[bytes, int]] = {}
    with open_root(name) as root:
        for file in _examined(root, name, _tree(root, name, on_error, avoid), on_error):
            if file.origin and file.origin.links > 1 and not stat.S_ISDIR(file.mode):
                first, left = linked.pop(inode := file.origin[:2], (file.path, file.origin.links))
                file.link = None if first == file.path else first
                if left > 1:
                    linked[inode] = first, left - 1
            yield file


def survey(folder: AnyPath, paths: Iterable[AnyPath], on_error: OnError) -> Iterator[File]:
    """Chosen files without their data."""
    name = os.fsencode(folder)
    with open_root(name) as root:
        yield from _examined(root, name, _chosen(root, map(os.fsencode, paths)), on_error)


def _examined(
    root: int, name: bytes, batches: Iterable[list[bytes]], on_error: OnError
) -> Iterator[File]:
    jobs = (
        partial(kernel.examine, root, paths[at : at + _JOB])
        for paths in batches
        for at in range(0, len(paths), _JOB)
    )
    with contextlib.closing(Workers[tuple[list[File], list[kernel.Failure]]](_THREADS)) as workers:
        for files, failures in workers.map(jobs):
            for file, step, code in failures:
                on_error(FileError(name, file.path, step, code))
            yield from files


def _in_order(named: list[_Named]) -> list[bytes]:
    return [path for _, path in sorted(named)]


def _tree(
    root: int, name: bytes, on_error: OnError, avoid: Container[tuple[int, int]]
) -> Iterator[list[bytes]]:
    """A batch begins with its folders, in the order that they were found."""
    folders = [TOP]
    others: list[_Named] = []
    with contextlib.closing(Spool[bytes]()) as pending:
        pending.push(TOP)
        while pending:
            parent = pending.pop()
            listing = _listing(root, parent, avoid)
            while True:
                inner, plain, code = _take(listing)
                folders += (paths := _in_order(inner))
                others += plain
                for path in reversed(paths):
                    pending.push(path)
                if code:
                    on_error(FileError(name, parent, "read", code))
                if len(folders) + len(others) >= _JOB:
                    yield folders + _in_order(others)
                    folders, others = [], []
                if len(inner) + len(plain) < _SORTED:
                    break
    yield folders + _in_order(others)


def _take(listing: Iterator[tuple[_Named, bool]]) -> tuple[list[_Named], list[_Named], int]:
    """The next folders, the next other files, and the errno that cut them short."""
    folders: list[_Named] = []
    others: list[_Named] = []
    try:
        for named, is_folder in islice(listing, _SORTED):
            (folders if is_folder else others).append(named)
    except OSError as error:
        return folders, others, error.errno or errno.EIO
    return folders, others, 0


def _listing(
    root: int, folder: bytes, avoid: Container[tuple[int, int]] = ()
) -> Iterator[tuple[_Named, bool]]:
    prefix = b"" if folder == TOP else folder + b"/"
    with closing(open_to_read(root, folder, os.O_DIRECTORY)) as fd, os.scandir(fd) as entries:
        status = os.fstat(fd)
        if (status.st_dev, status.st_ino) in avoid:
            raise OSError(errno.EDEADLK, "it is the destination")
        for entry in entries:
            path = prefix + entry.name.encode(_ENCODING, "surrogateescape")
            yield (entry.inode(), path), entry.is_dir(follow_symlinks=False)


def _chosen(root: int, paths: Iterator[bytes]) -> Iterator[list[bytes]]:
    while batch := list(islice(paths, _SORTED)):
        by_folder: dict[bytes, list[bytes]] = {}
        for path in batch:
            check_path(path)
            by_folder.setdefault(path.rpartition(b"/")[0] or TOP, []).append(path)
        named: list[_Named] = []
        for folder, wanted in sorted(by_folder.items()):
            inodes = dict.fromkeys(wanted, 0)
            with contextlib.suppress(OSError):  # The order is only for speed.
                for (inode, path), _ in islice(
                    _listing(root, folder), _WORTH_LISTING * len(wanted)
                ):
                    if path in inodes:
                        inodes[path] = inode
            named += [(inodes[path], path) for path in wanted]
        yield _in_order(named)
