"""What an export can be asked through its control socket.

Commands that change the disk's shape run one at a time, and each to a point where it can stop.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar

from bassline.common.eager import Job, detach
from bassline.common.errors import BasslineError, BusyError, InvalidError, UnsupportedError
from bassline.common.sizes import format_size
from bassline.common.wire.messages import Message
from bassline.initiator.cache.policies import WriteThrough
from bassline.initiator.formats.work import Work
from bassline.initiator.host.control import Handler, Replies
from bassline.initiator.host.state import StateFeed
from bassline.initiator.host.status import Monitor

if TYPE_CHECKING:
    from bassline.initiator.formats.qcow2.chain import Chain

log = logging.getLogger(__name__)

T = TypeVar("T")

_PROGRESS_SECONDS = 0.25


class Commands:
    def __init__(self, monitor: Monitor, feed: StateFeed, patience: float) -> None:
        self._monitor, self._feed, self._patience = monitor, feed, patience
        self._device = monitor.server.device
        self._resizing = asyncio.Lock()
        self._running: tuple[str, Work, asyncio.Future[Any]] | None = None
        self._stopping = False
        self.handlers: dict[str, Handler] = {
            "status": self._status,
            "resize": self._resize,
            "snapshot": self._snapshot,
        }
        self.feeds: dict[str, Callable[[Message], Replies]] = {
            "watch": lambda _: feed.watch(),
            "merge": self._merge,
        }

    async def stop(self) -> None:
        """Returns when nothing that changes the disk is running, or will be."""
        self._stopping = True
        if self._running is not None:
            _, work, outcome = self._running
            work.stopping = True
            with suppress(BasslineError):
                await outcome

    def _begin(self, title: str, make: Callable[[Work], Job[T]]) -> tuple[Work, asyncio.Future[T]]:
        if self._stopping:
            raise BusyError("the export is stopping; give the image itself once it has")
        if self._running is not None and not self._running[2].done():
            raise BusyError(f"a {self._running[0]} is under way; try again after it")
        outcome = detach(make(work := Work()))

        def log_failure(_: object) -> None:  # whoever asked may have left
            if (error := outcome.exception()) is not None:
                log.warning("the %s of %s did not finish: %s", title, self._device.name, error)

        outcome.add_done_callback(log_failure)
        self._running = title, work, outcome
        return work, outcome

    def _chain(self) -> Chain:
        from bassline.initiator.formats.qcow2.chain import Chain

        device = self._device.lower if isinstance(self._device, WriteThrough) else self._device
        if not isinstance(device, Chain):
            raise UnsupportedError(
                f"{device.name} is not exported as qcow2; "
                "put an image over it with `bassline image create --backing`, and export that"
            )
        return device

    async def _status(self, request: Message) -> Mapping[str, object]:
        return self._monitor.report()

    async def _resize(self, request: Message) -> Mapping[str, object]:
        device = self._device
        async with self._resizing:
            if (size := request.need("size", int)) < device.size:
                raise InvalidError(f"a live export can only grow from {format_size(device.size)}")
            await asyncio.shield(self._begin("resize", lambda _: device.resize(size))[1])
        log.info("%s now has %s", device.name, format_size(device.size))
        return {"size": device.size}

    async def _snapshot(self, request: Message) -> Mapping[str, object]:
        from bassline.initiator.formats.qcow2.snapshot import take_snapshot

        chain, name = self._chain(), request.need("name", str)

        async def job(work: Work) -> Mapping[str, object]:
            with self._feed.changing_files():
                taken = await take_snapshot(chain, name, patience=self._patience, progress=work)
            log.info("%s has the snapshot %s", chain.name, taken.snapshot)
            return taken._asdict()

        return await asyncio.shield(self._begin("snapshot", job)[1])

    async def _merge(self, request: Message) -> Replies:
        from bassline.initiator.formats.qcow2.merge import Order, merge

        chain = self._chain()
        order = Order(
            request.get("base", str), request.get("into", str), bool(request.get("delete", bool))
        )

        async def job(work: Work) -> Mapping[str, object]:
            merged = await merge(chain, order, patience=self._patience, progress=work)
            log.info("merged %d layers into %s", len(merged.unneeded), merged.into)
            return merged._asdict()

        work, outcome = self._begin("merge", job)
        try:
            while not outcome.done():
                yield {"done": work.done, "total": work.total or chain.size}
                await asyncio.wait([outcome], timeout=_PROGRESS_SECONDS)
            yield outcome.result()
        finally:
            work.stopping = True  # if whoever asked has left
