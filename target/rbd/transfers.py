"""Reads and writes in flight on one image.

librbd counts completions on an eventfd and the event loop collects them, so no Python runs on
Ceph's threads. A buffer is kept until its completion has come, even if nobody waits any more.
"""

import asyncio
import errno
import os
from typing import Any

from bassline.common.errors import BasslineError, InvalidError, LinkError, from_os_error, trying_to
from bassline.common.segments import Buffer
from bassline.target.rbd.client import BLOCKLISTED
from bassline.target.rbd.image import Image
from bassline.target.rbd.library import ceph, checked, ffi

# Of reads, and apart from them of changes, so that neither kind waits for the other. OSDs
# work through small writes faster when they have hundreds at hand.
DEPTH = 512
_EVENTFD = 2
_THICK = 1


class Transfers:
    def __init__(self, image: Image) -> None:
        self._image, self._client, self._lib = image, image.client, ceph()
        self._reads, self._changes = asyncio.Semaphore(DEPTH), asyncio.Semaphore(DEPTH)
        self._pending: dict[Any, tuple[asyncio.Future[int], object]] = {}
        self._completions = ffi.new("void *[]", 2 * DEPTH)
        with trying_to(f"open {image.title}"):
            self._fd = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
            image.on_close = self._close
            checked(self._lib.rbd_set_image_notification(image.handle, self._fd, _EVENTFD))
        self._client.loop.add_reader(self._fd, self._collect)

    async def read(self, offset: int, into: bytearray | memoryview) -> None:
        async with self._reads:
            count = await self._start(self._lib.rbd_aio_read, offset, len(into), into)
        if count < 0:
            raise self._failure("read", -count)
        if count != len(into):
            raise InvalidError(f"{self._image.title} has been made shorter in the meantime")

    async def write(self, offset: int, data: Buffer) -> None:
        async with self._changes:
            result = await self._start(self._lib.rbd_aio_write, offset, len(data), data)
        if result < 0:
            raise self._failure("write to", -result)

    async def zero(self, offset: int, length: int, allocate: bool) -> None:
        """Unlike rbd_aio_discard(), this skips no part of a range, however it is aligned."""

        def submit(image: Any, offset: int, length: int, _: object, completion: Any) -> Any:
            flags = _THICK if allocate else 0
            return self._lib.rbd_aio_write_zeroes(image, offset, length, completion, flags, 0)

        async with self._changes:
            result = await self._start(submit, offset, length, b"")
        if result < 0:
            raise self._failure("zero", -result)

    def _start(self, submit: Any, offset: int, length: int, data: Buffer) -> asyncio.Future[int]:
        self._client.require_alive()
        if not (handle := self._image.handle):
            raise InvalidError(f"{self._image.title} is closed")
        outcome: asyncio.Future[int] = self._client.loop.create_future()
        pinned = ffi.from_buffer(data)
        self._lib.rbd_aio_create_completion(ffi.NULL, ffi.NULL, self._completions)
        completion = self._completions[0]
        if (result := submit(handle, offset, length, pinned, completion)) < 0:
            self._lib.rbd_aio_release(completion)
            outcome.set_result(result)
        else:
            self._pending[completion] = outcome, pinned
            self._client.waiting.add(outcome)
            self._image.retain()
        return outcome

    def _collect(self) -> None:
        """The counter is cleared first, so a completion that this misses wakes the loop again."""
        lib, completions = self._lib, self._completions
        os.eventfd_read(self._fd)
        if not self._pending:  # librbd counts a completion after it has queued it
            return
        count = lib.rbd_poll_io_events(self._image.handle, completions, len(completions))
        for completion in completions[0:count]:
            outcome, _ = self._pending.pop(completion)
            if not outcome.done():
                outcome.set_result(lib.rbd_aio_get_return_value(completion))
            lib.rbd_aio_release(completion)
            self._client.waiting.discard(outcome)
            self._image.release()

    def _failure(self, verb: str, number: int) -> BasslineError:
        title = self._image.title
        if number == BLOCKLISTED:
            self._client.lose(f"Ceph has blocklisted this target's {self._client.name}")
        elif number == errno.EROFS and self._image.managed:
            self._client.lose(f"this target has lost its lock on {title}")
        if self._client.lost.done():
            return LinkError(self._client.lost.result())
        return from_os_error(OSError(number, os.strerror(number)), f"{verb} {title}")

    def _close(self) -> None:
        self._client.loop.remove_reader(self._fd)
        os.close(self._fd)
