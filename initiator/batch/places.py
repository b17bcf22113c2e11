"""Reaching a file by a path of any length, through no symlink."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice

from bassline.common.errors import InvalidError
from bassline.common.kernels import lib
from bassline.initiator.batch.files import TOP

FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_SET_ASIDE = 4096
_NO_NAMES = frozenset((b"", b".", b".."))


def check_path(path: bytes) -> None:
    if path != TOP and (0 in path or not _NO_NAMES.isdisjoint(path.split(b"/"))):
        raise InvalidError(
            f"{os.fsdecode(path)!r} is not a path inside the folder; write it like 'a/b', "
            "with no '.', '..' or spare slash"
        )


def check(code: int) -> None:
    """Raises a kernel's errno."""
    if code:
        raise OSError(code, os.strerror(code))


@contextmanager
def closing(fd: int) -> Iterator[int]:
    try:
        yield fd
    finally:
        os.close(fd)


def open_folder(root: int, path: bytes) -> int:
    fd: int = lib.batch_open_folder(root, path, len(path))
    check(max(-fd, 0))
    return fd


@contextmanager
def located(root: int, path: bytes) -> Iterator[tuple[int, bytes]]:
    """A file's folder, open, and its name there."""
    parent, _, name = path.rpartition(b"/")
    with closing(open_folder(root, parent)) as folder:
        yield folder, name


def open_to_read(root: int, path: bytes, flags: int = 0) -> int:
    flags |= os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
    with located(root, path) as (folder, name):
        try:
            return os.open(name, flags | os.O_NOATIME, dir_fd=folder)
        except PermissionError:
            return os.open(name, flags, dir_fd=folder)


def unlock(folder: int) -> int | None:
    """Lets us into a read-only folder of ours, as an earlier run leaves. Gives its old mode."""
    mode = stat.S_IMODE(os.fstat(folder).st_mode)
    if mode & stat.S_IRWXU == stat.S_IRWXU:
        return None
    set_mode(folder, mode | stat.S_IRWXU)
    return mode


def set_mode(folder: int, mode: int) -> None:
    with suppress(OSError):  # Whatever needed it will fail, by name.
        os.chmod(f"/proc/self/fd/{folder}", mode)


def empty(root: int) -> None:
    """Removes all that is in a folder of ours, however deep, wide or read-only."""
    pending = [TOP]
    while pending:
        with closing(open_folder(root, path := pending[-1])) as found:
            unlock(found)
            with (
                closing(os.open(TOP, FOLDER, dir_fd=found)) as folder,
                os.scandir(folder) as entries,
            ):
                occupied = list(islice(_remove_leaves(folder, entries), _SET_ASIDE))
        pending += [path + b"/" + name for name in occupied]
        if not occupied:
            pending.pop()


def _remove_leaves(folder: int, entries: Iterator[os.DirEntry[str]]) -> Iterator[bytes]:
    """Names the folders that are not empty."""
    for entry in entries:
        if not entry.is_dir(follow_symlinks=False):
            os.unlink(entry.name, dir_fd=folder)
            continue
        try:
            os.rmdir(entry.name, dir_fd=folder)
        except OSError as error:
            if error.errno != errno.ENOTEMPTY:
                raise
            yield os.fsencode(entry.name)
