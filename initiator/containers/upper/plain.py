"""A file that grows as it is written, as a Device that has zeros past the file's end."""

import ctypes
import errno
import os
from collections.abc import Callable
from contextlib import suppress

from bassline.common.device import Extent, SimpleDevice
from bassline.common.disk.threads import blocking
from bassline.common.limits import MAX_VOLUME_SIZE
from bassline.common.segments import Buffer

_libc = ctypes.CDLL(None, use_errno=True)
# The os module has no call that takes a mode.
_fallocate = getattr(_libc, "fallocate64", None) or _libc.fallocate
_fallocate.argtypes = ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64


class PlainFile(SimpleDevice):
    """A change that fails leaves the file's length as it was. Nothing runs while it closes."""

    def __init__(self, fd: int, name: str) -> None:
        super().__init__(name, MAX_VOLUME_SIZE, read_only=False)
        self._fd = fd

    async def truncate(self, length: int) -> None:
        await blocking(f"resize {self.name}", os.ftruncate, self._fd, length)

    async def fallocate(self, mode: int, offset: int, length: int) -> None:
        def call() -> None:
            if _fallocate(self._fd, mode, offset, length):
                raise OSError(number := ctypes.get_errno(), os.strerror(number))

        await blocking(f"allocate in {self.name}", self._growing, offset + length, call)

    async def _read(self, offset: int, length: int) -> Buffer:
        data = bytearray(length)
        with suppress(OSError):
            if os.preadv(self._fd, (data,), offset, os.RWF_NOWAIT) == length:
                return data
        await blocking(f"read {self.name}", self._read_into, memoryview(data), offset)
        return data

    async def _write(self, offset: int, data: Buffer) -> None:
        def call() -> None:
            view, done = memoryview(data), 0
            while done < len(view):
                done += os.pwrite(self._fd, view[done:], offset + done)

        await blocking(f"write to {self.name}", self._growing, offset + len(data), call)

    async def _extents(self, offset: int, length: int, limit: int) -> list[Extent]:
        return [await blocking(f"map {self.name}", self._extent, offset, offset + length)]

    async def _flush(self) -> None:
        await blocking(f"flush {self.name}", os.fdatasync, self._fd)

    async def _release(self) -> None:
        await blocking(f"close {self.name}", os.close, self._fd)

    def _read_into(self, view: memoryview, offset: int) -> None:
        while view and (count := os.preadv(self._fd, (view,), offset)):
            view, offset = view[count:], offset + count

    def _growing(self, end: int, change: Callable[[], None]) -> None:
        before = os.lseek(self._fd, 0, os.SEEK_END)
        try:
            change()
        except OSError:
            if end > before:
                os.ftruncate(self._fd, before)
            raise

    def _extent(self, offset: int, end: int) -> Extent:
        try:
            stop = os.lseek(self._fd, offset, os.SEEK_DATA)
            if not (hole := stop > offset):
                stop = max(os.lseek(self._fd, offset, os.SEEK_HOLE), offset + 1)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            stop, hole = end, True
        return Extent(offset, min(stop, end) - offset, hole)
