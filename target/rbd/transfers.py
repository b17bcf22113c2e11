"""Reads and writes in flight on one image.

librbd counts completions on an eventfd and the event loop collects them, so no Python runs on
Ceph's threads. A buffer is kept until its completion has come, even if nobody waits any more.
"""

import asyncio
import errno
import os
from collections.abc import Sequence
from typing import Any

from bassline.common.budget import Budget
from bassline.common.errors import BasslineError, InvalidError, LinkError, from_os_error, trying_to
from bassline.common.segments import Buffer
from bassline.target.rbd.client import BLOCKLISTED
from bassline.target.rbd.image import Image
from bassline.target.rbd.library import ceph, checked, ffi

# Of reads, and apart from them of changes, so that neither kind waits for the other. OSDs
# work through small writes faster when they have many at hand, and gain no more past this.
DEPTH = 2048
_EVENTFD = 2
_THICK = 1

Parts = Sequence[tuple[int, Buffer]]
"""Offsets, each with its data or the place for it."""


class _Batch:
    """Requests that share a future. It gives the first error's number, or else their total."""

    __slots__ = ("buffers", "left", "outcome", "result")

    def __init__(self, outcome: asyncio.Future[int]) -> None:
        self.outcome = outcome
        self.buffers: list[object] = []
        self.left = self.result = 0

    def add(self, result: int) -> None:
        if self.result >= 0:
            self.result = result if result < 0 else self.result + result


class Transfers:
    def __init__(self, image: Image) -> None:
        self._image, self._client, self._lib = image, image.client, ceph()
        self._reads, self._changes = Budget(DEPTH), Budget(DEPTH)
        self._pending: dict[Any, _Batch] = {}
        self._completions = ffi.new("void *[]", 2 * DEPTH)
        with trying_to(f"open {image.title}"):
            self._fd = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
            image.on_close = self._close
            checked(self._lib.rbd_set_image_notification(image.handle, self._fd, _EVENTFD))
        self._client.loop.add_reader(self._fd, self._collect)

    async def read(self, parts: Parts) -> None:
        if (count := await self._run(self._reads, self._lib.rbd_aio_read, parts)) < 0:
            raise self._failure("read", -count)
        if count != sum(len(into) for _, into in parts):
            raise InvalidError(f"{self._image.title} has been made shorter in the meantime")

    async def write(self, parts: Parts) -> None:
        if (result := await self._run(self._changes, self._lib.rbd_aio_write, parts)) < 0:
            raise self._failure("write to", -result)

    async def zero(self, offset: int, length: int, allocate: bool) -> None:
        """Unlike rbd_aio_discard(), this skips no part of a range, however it is aligned."""

        def submit(image: Any, offset: int, _size: int, _data: object, completion: Any) -> Any:
            flags = _THICK if allocate else 0
            return self._lib.rbd_aio_write_zeroes(image, offset, length, completion, flags, 0)

        if (result := await self._run(self._changes, submit, [(offset, b"")])) < 0:
            raise self._failure("zero", -result)

    async def _run(self, depth: Budget, submit: Any, parts: Parts) -> int:
        """Returns when all have ended, even if one has failed, unless the client is lost."""
        await depth.take(len(parts))
        try:
            batch = self._start(submit, parts)
            return await batch.outcome if batch.left else batch.result
        finally:
            depth.give(len(parts))

    def _start(self, submit: Any, parts: Parts) -> _Batch:
        self._client.require_alive()
        if not (handle := self._image.handle):
            raise InvalidError(f"{self._image.title} is closed")
        batch, created = _Batch(self._client.loop.create_future()), self._completions
        for offset, data in parts:
            batch.buffers.append(pinned := ffi.from_buffer(data))
            self._lib.rbd_aio_create_completion(ffi.NULL, ffi.NULL, created)
            if (result := submit(handle, offset, len(data), pinned, created[0])) < 0:
                self._lib.rbd_aio_release(created[0])
                batch.add(result)
                break
            self._pending[created[0]] = batch
            batch.left += 1
        if batch.left:
            self._client.waiting.add(batch.outcome)
            self._image.retain()
        return batch

    def _collect(self) -> None:
        """The counter is cleared first, so a completion that this misses wakes the loop again."""
        lib, completions = self._lib, self._completions
        os.eventfd_read(self._fd)
        if not self._pending:  # librbd counts a completion after it has queued it
            return
        count = lib.rbd_poll_io_events(self._image.handle, completions, len(completions))
        for completion in completions[0:count]:
            batch = self._pending.pop(completion)
            batch.add(lib.rbd_aio_get_return_value(completion))
            lib.rbd_aio_release(completion)
            batch.left -= 1
            if not batch.left:
                if not batch.outcome.done():
                    batch.outcome.set_result(batch.result)
                self._client.waiting.discard(batch.outcome)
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
