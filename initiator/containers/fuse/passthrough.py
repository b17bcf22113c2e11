"""Opening files so that the kernel reads their local copies by itself (Linux 6.9, as root).

The kernel fails an open whose mode or backing file differs from that of the inode's other opens.
So an inode's first open decides, and that stands until its last release. The kernel lets go of a
mode before it sends RELEASE, so the count here is never below its own.
"""

import errno
import fcntl
import logging
from contextlib import suppress
from dataclasses import dataclass
from struct import Struct

from bassline.common.errors import reason
from bassline.common.segments import Buffer
from bassline.initiator.containers.fuse import protocol
from bassline.initiator.containers.fuse.filesystem import Filesystem
from bassline.initiator.containers.fuse.protocol import Op, Request
from bassline.initiator.containers.fuse.reading import Handlers

log = logging.getLogger(__name__)

_BACKING_OPEN, _BACKING_CLOSE = 0x4010E501, 0x4004E502
_BACKING_MAP, _BACKING_ID = Struct("=i12x"), Struct("=I")


def _register(channel: int, descriptor: int) -> int:
    # Only with a mutable argument does ioctl() give the call's own result.
    return int(fcntl.ioctl(channel, _BACKING_OPEN, bytearray(_BACKING_MAP.pack(descriptor))))


def permitted(channel: int) -> bool:
    """The kernel looks at the caller's rights before it looks at the descriptor."""
    try:
        _register(channel, -1)
    except OSError as error:
        return error.errno == errno.EBADF
    return False


@dataclass(slots=True)
class _Opened:
    descriptor: int = -1
    backing_id: int = 0
    count: int = 0


class Passthrough:
    def __init__(self, channel: int, filesystem: Filesystem) -> None:
        self._channel = channel
        self._filesystem = filesystem
        self._opened: dict[int, _Opened] = {}
        self._warned = False

    def handlers(self) -> Handlers:
        return {Op.OPEN: self._open, Op.RELEASE: self._release}

    async def _open(self, request: Request) -> Buffer:
        ino = request.ino
        if ino not in self._opened:
            descriptor = await self._filesystem.borrow_copy(ino)
            if ino not in self._opened:
                self._opened[ino] = self._back(descriptor)
            elif descriptor is not None:  # another open decided in the meantime
                self._filesystem.return_copy(descriptor)
        opened = self._opened[ino]
        opened.count += 1
        return protocol.open_out(opened.backing_id)

    def _back(self, descriptor: int | None) -> _Opened:
        if descriptor is None:
            return _Opened()
        try:
            return _Opened(descriptor, _register(self._channel, descriptor))
        except OSError as error:
            self._filesystem.return_copy(descriptor)
            if not self._warned:
                stacked = error.errno == errno.ELOOP
                why = "the cache folder is on overlayfs or the like" if stacked else reason(error)
                log.warning("reads go through the daemon, since passthrough failed: %s", why)
                self._warned = True
            return _Opened()

    async def _release(self, request: Request) -> Buffer:
        opened = self._opened[request.ino]
        opened.count -= 1
        if not opened.count:
            self._let_go(self._opened.pop(request.ino))
        return b""

    def _let_go(self, opened: _Opened) -> None:
        if opened.backing_id:
            with suppress(OSError):  # the connection is over, and has taken the id with it
                fcntl.ioctl(self._channel, _BACKING_CLOSE, _BACKING_ID.pack(opened.backing_id))
            self._filesystem.return_copy(opened.descriptor)

    def close(self) -> None:
        while self._opened:
            self._let_go(self._opened.popitem()[1])
