"""The system calls on one open file or block device. All but read_cached() may block."""

import errno
import fcntl
import os
import stat
import struct
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from bassline.common.copies import Copies
from bassline.common.device import Extent
from bassline.common.disk.locks import lock_image
from bassline.common.disk.paths import path_descriptor, path_of, sync_folder
from bassline.common.disk.sharing import share, unshare
from bassline.common.disk.stamps import stamp_of
from bassline.common.errors import InvalidError, UnsupportedError
from bassline.common.kernels import ffi, lib
from bassline.common.limits import MAX_EXTENTS, MIB
from bassline.common.segments import Buffer, Segments, chunks

_BLKSSZGET = 0x1268
_PAGE = 4096
_PIECE = MIB
_NO_KERNEL_COPY = (errno.EXDEV, errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)


class File:
    """A regular file or a block device, locked against other programs."""

    def __init__(self, path_fd: int, name: str, *, writable: bool, direct: bool = False) -> None:
        """Opens what the O_PATH descriptor stands for, having seen that it is safe to open."""
        mode = os.fstat(path_fd).st_mode
        self.is_block_device = stat.S_ISBLK(mode)
        if not (self.is_block_device or stat.S_ISREG(mode)):
            raise InvalidError(f"{name} is neither a file nor a block device")
        self.name, self.writable, self.direct = name, writable, direct
        self.stamp: str | None = None
        self._disk = ffi.new("struct disk *", [-1, -1, _PAGE, 0])
        self._closers: list[Callable[[], None]] = []
        try:
            (self._open_to_write if writable else self._open_to_read)(path_of(path_fd))
            self._disk.fd = self.fd
            self._disk.size = os.lseek(self.fd, 0, os.SEEK_END)
            # fallocate() takes any range of a file, but only whole sectors of a block device.
            self._sector = 1
            if self.is_block_device:
                (self._sector,) = struct.unpack("i", fcntl.ioctl(self.fd, _BLKSSZGET, bytes(4)))
                self._disk.block = max(_PAGE, self._sector)
        except BaseException:
            self.close()
            raise

    def _open_to_write(self, path: Path) -> None:
        # O_EXCL makes the kernel refuse a block device that is mounted.
        self.fd = self._open(path, os.O_RDWR | (os.O_EXCL if self.is_block_device else 0))
        lock_image(self.fd, self.name, writable=True)
        if self.direct:
            # Read-ahead on the ragged last block would pull its neighbours into the page cache.
            os.posix_fadvise(self.fd, 0, 0, os.POSIX_FADV_RANDOM)
            self._disk.direct_fd = self._open(path, os.O_RDWR | os.O_DIRECT)
        self._note_modified(os.fstat(self.fd))

    def _open_to_read(self, path: Path) -> None:
        fd = self._open(path, os.O_RDONLY | (os.O_DIRECT if self.direct else 0))
        lock_image(fd, self.name, writable=False)
        self._note_modified(status := os.fstat(fd))
        self.stamp = stamp_of(status)
        key = status.st_dev, status.st_ino, self.direct
        self.fd, self._closers = share(key, fd), [partial(unshare, key)]
        if self.direct:
            self._disk.direct_fd = self.fd

    def _open(self, path: Path, flags: int) -> int:
        try:
            fd = os.open(path, flags)
        except OSError as error:
            if error.errno != errno.EINVAL or not flags & os.O_DIRECT:
                raise
            raise UnsupportedError(
                f"the file system under {self.name} has no direct I/O; leave out --direct"
            ) from error
        self._closers.append(partial(os.close, fd))
        return fd

    @property
    def size(self) -> int:
        return int(self._disk.size)

    @property
    def block(self) -> int:
        """A write may rewrite the whole of each block that it touches."""
        return int(self._disk.block)

    def read_cached(self, segments: Segments, data: bytearray) -> bool:
        """Reads without waiting, if the page cache has all of it."""
        table = segments.table
        return not lib.disk_read_cached(
            self._disk, table, len(table), ffi.from_buffer(data), len(data)
        )

    def read(self, segments: Segments, data: bytearray) -> None:
        table = segments.table
        _check(lib.disk_read(self._disk, table, len(table), ffi.from_buffer(data), len(data)))

    def write(self, segments: Segments, data: Buffer) -> None:
        table = segments.table
        _check(lib.disk_write(self._disk, table, len(table), ffi.from_buffer(data), len(data)))

    def zero(self, offset: int, length: int, allocate: bool, fast: bool) -> None:
        start, end = self._whole_sectors(offset, length)
        ways = [] if allocate else [lib.disk_punch]
        if not (fast and self.is_block_device):  # there the kernel may write the zeros itself
            ways.append(lib.disk_zero)
        if start < end and not any(_supported(way(self._disk, start, end - start)) for way in ways):
            if fast:
                raise UnsupportedError(f"{self.name} cannot zero faster than it writes")
            start = end
        self._write_zeros(offset, start - offset)
        self._write_zeros(end, offset + length - end)

    def _write_zeros(self, offset: int, length: int) -> None:
        for at, size in chunks(offset, length, _PIECE):
            self.write(Segments.spanning(at, size), bytes(size))

    def trim(self, offset: int, length: int) -> None:
        start, end = self._whole_sectors(offset, length)
        if start < end:
            _supported(lib.disk_punch(self._disk, start, end - start))

    def _whole_sectors(self, offset: int, length: int) -> tuple[int, int]:
        """The start and end of the sectors inside a range: the same place if there are none."""
        end = offset + length
        start = min(offset + -offset % self._sector, end)
        return start, max(end - end % self._sector, start)

    def copy(self, source: "File", ranges: Copies) -> None:
        for copy in ranges:
            self._copy_range(source, *copy)

    def _copy_range(self, source: "File", source_offset: int, offset: int, length: int) -> None:
        shift, end = offset - source_offset, source_offset + length
        while source_offset < end:
            for start, size, hole in source.extents(source_offset, end - source_offset):
                if hole:
                    self.zero(start + shift, size, allocate=False, fast=False)
                elif not self._copy_in_kernel(source, start, start + shift, size):
                    self._copy_through_memory(source, start, start + shift, size)
                source_offset += size

    def _copy_through_memory(
        self, source: "File", source_offset: int, offset: int, length: int
    ) -> None:
        for at, size in chunks(0, length, _PIECE):
            source.read(Segments.spanning(source_offset + at, size), data := bytearray(size))
            self.write(Segments.spanning(offset + at, size), data)

    def _copy_in_kernel(self, source: "File", source_offset: int, offset: int, length: int) -> bool:
        """Shares blocks where the file system can. False if the kernel will not do the copy."""
        if self.direct or source.direct:
            return False
        while length:
            try:
                done = os.copy_file_range(source.fd, self.fd, length, source_offset, offset)
            except OSError as error:
                if error.errno in _NO_KERNEL_COPY:
                    return False
                raise
            if not done:
                return False
            source_offset, offset, length = source_offset + done, offset + done, length - done
        return True

    def extents(self, offset: int, length: int, limit: int = MAX_EXTENTS) -> list[Extent]:
        if self.is_block_device:
            return [Extent(offset, length, hole=False)]
        end = offset + length
        extents: list[Extent] = []
        while offset < end and len(extents) < limit:
            stop = self._seek(offset, os.SEEK_DATA, end)
            if not (hole := stop > offset):
                stop = self._seek(offset, os.SEEK_HOLE, end)
            if stop > offset:  # unless a hole was punched between the two looks
                extents.append(Extent(offset, stop - offset, hole))
                offset = stop
        return extents

    def _seek(self, offset: int, whence: int, end: int) -> int:
        try:
            return min(os.lseek(self.fd, offset, whence), end)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            return end

    def truncate(self, size: int) -> None:
        if self.is_block_device:
            if size != os.lseek(self.fd, 0, os.SEEK_END):
                raise UnsupportedError(
                    f"{self.name} is a block device; resize it with its own tools first, "
                    "then give its new size here"
                )
        else:
            os.ftruncate(self.fd, size)
        self._disk.size = size

    def sync(self) -> None:
        os.fdatasync(self.fd)
        self._note_modified(os.fstat(self.fd))

    def sync_times(self) -> None:
        """sync() lets a power loss set the time of change back, and overlays know a file by it."""
        os.fsync(self.fd)

    def _note_modified(self, status: os.stat_result) -> None:
        self.modified_ns = 0 if self.is_block_device else status.st_mtime_ns
        """The contents' time of change at the last sync; 0 for a block device, which has none."""

    def close(self) -> None:
        while self._closers:
            with suppress(OSError):  # whatever mattered was reported by sync()
                self._closers.pop()()


def remove_file(path: Path) -> None:
    """Durably removes a plain file, unless some program holds its locks."""
    with path_descriptor(path) as fd, closing(File(fd, str(path), writable=True)) as file:
        if file.is_block_device:
            raise InvalidError(f"{path} is a block device; remove it with its own tools")
        path.unlink()
        sync_folder(path.parent)


def _check(error: int) -> None:
    if error:
        raise OSError(error, os.strerror(error))


def _supported(error: int) -> bool:
    if error != errno.ENOTSUP:
        _check(error)
    return not error
