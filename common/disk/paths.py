"""Blocking calls on names, as opposed to open files."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bassline.common.errors import ExistsError


def sync_folder(folder: Path) -> None:
    """Makes the names in a folder durable."""
    fd = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


@contextmanager
def path_descriptor(path: Path | str) -> Iterator[int]:
    """An O_PATH descriptor: it pins what a name leads to, without the side effects of opening."""
    fd = os.open(path, os.O_PATH)
    try:
        yield fd
    finally:
        os.close(fd)


def path_of(fd: int) -> Path:
    """A name that leads to exactly what the descriptor does."""
    return Path(f"/proc/self/fd/{fd}")


def location_of(fd: int) -> str:
    """Where the kernel says that a descriptor's file is now."""
    return os.readlink(f"/proc/self/fd/{fd}")


def read_start(path: Path, length: int) -> bytes:
    """A file's or a block device's first bytes, whoever has it locked. Anything else has none."""
    with path_descriptor(path) as fd:
        if stat.S_IFMT(os.fstat(fd).st_mode) not in (stat.S_IFREG, stat.S_IFBLK):
            return b""
        with path_of(fd).open("rb") as file:
            return file.read(length)


def create_file(path: Path, name: str, size: int) -> None:
    """Durably makes a new sparse file that only its owner can read, or leaves nothing behind."""
    try:
        fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise ExistsError(f"{name} already exists; choose another name or remove it") from None
    try:
        os.ftruncate(fd, size)
        os.fsync(fd)
        sync_folder(path.parent)
    except OSError:
        path.unlink()
        raise
    finally:
        os.close(fd)
