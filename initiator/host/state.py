"""What an export tells those who watch it, so that they can judge the export that follows it.

A client that outlives an export still believes that its acknowledged writes will be flushed, and
that what it has read is current. It may be handed to the next export only if both are still true.
An export that has taken over this one's ring has shown both. Without a ring, as after a clean stop,
the marks must show it, and whatever they cannot counts as false.
"""

import asyncio
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self

from bassline.common.device import Device
from bassline.common.errors import BasslineError, trying_to
from bassline.common.wire.frames import Frame, Op
from bassline.common.wire.messages import Message
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.ring import Ringed
from bassline.initiator.host.control import Replies
from bassline.initiator.remote.attachment import Attachment
from bassline.initiator.source import RemoteSource, Source

_LOOK_SECONDS = 0.25


class Mark(NamedTuple):
    """A point in a volume's history. Only a volume on a target has an epoch."""

    epoch: str | None = None
    modified_ns: int | None = None


class ExportState(NamedTuple):
    run: str
    """Different for each export process."""
    uri: str
    volume: str
    size: int
    read_only: bool
    durable: bool
    """Whether all that this export has acknowledged is on the disk."""
    found: Mark
    """The volume as it was before this export had it."""
    left: Mark
    """The volume as it is now."""
    origin: str | None = None
    """Which pool's volume a reader of several targets has, since its epoch may not tell."""
    ring: str | None = None
    """The id of the ring that has what is not on the disk."""

    @classmethod
    def read(cls, message: Message) -> Self:
        def mark(key: str) -> Mark:
            fields = Message(message.need(key, dict))
            return Mark(fields.get("epoch", str), fields.get("modified_ns", int))

        return cls(
            message.need("run", str),
            message.need("uri", str),
            message.need("volume", str),
            message.need("size", int),
            message.need("read_only", bool),
            message.need("durable", bool),
            mark("found"),
            mark("left"),
            message.get("origin", str),
            message.get("ring", str),
        )

    def fields(self) -> dict[str, object]:
        return {**self._asdict(), "found": self.found._asdict(), "left": self.left._asdict()}

    def objection_to(self, successor: "ExportState") -> str | None:
        """Why the volume that `successor` serves may not be the one that this export left."""
        if (successor.volume, successor.read_only) != (self.volume, self.read_only):
            return "the new export has another volume, format or --read-only"
        if successor.size < self.size:
            return "the volume has shrunk"
        if self.ring is not None and self.ring == successor.ring:
            return None
        if not self.durable:
            return "the new export has not replayed the old one's ring, so writes may be lost"
        if None not in (self.origin, successor.origin) and self.origin != successor.origin:
            return "nothing shows that the new export's target serves the same pool"
        left, found = self.left, successor.found
        if Mark() in (left, found):
            return "nothing shows that the volume has had no other writer"
        if left.epoch != found.epoch or left.modified_ns not in (None, found.modified_ns):
            return "the volume may have had another writer between the two exports"
        return None


class StateFeed:
    """Make it, `look_before` the volume is opened, and `begin` after."""

    def __init__(self, opener: Opener, source: Source, format: str | None) -> None:
        self._opener, self._source, self._format = opener, source, format
        self._run = secrets.token_hex(16)
        self._found = Mark()
        self._origin: str | None = None
        self._flushed = self._in_doubt = False
        self._watchers: set[asyncio.Event] = set()

    async def look_before(self) -> None:
        """A writer's lease starts a new epoch, so the one before takes a reader's lease to see."""
        if not isinstance(source := self._source, RemoteSource):
            return
        connection = await self._opener.session(*source.targets).connect(source.name)
        with suppress(BasslineError):  # the real opening will say what is wrong
            reply = await connection.ask(Op.OPEN, name=source.name, write=False, lease=self._run)
            await connection.call(Frame(Op.CLOSE, reply.need("handle", int)))
            self._found = Mark(reply.need("epoch", str), reply.need("modified_ns", int))

    def begin(self, device: Device, uri: str) -> None:
        self._device, self._uri = device, uri
        now = self._mark()
        if isinstance(self._source, Path):
            self._found = now
        elif now.modified_ns not in (None, self._found.modified_ns):  # changed since the look
            self._found = Mark()
        if isinstance(source := self._source, RemoteSource) and len(source.targets) > 1:
            attachment = self._attachment(source)
            self._origin = attachment.origin if attachment and device.read_only else None
        self._identify()

    @contextmanager
    def changing_files(self) -> Iterator[None]:
        """For a snapshot, in which the volume is let go of and its name passes to another file."""
        self._in_doubt = True
        try:
            yield
        finally:
            with suppress(BasslineError):
                # A local chain fails for good if its file has had another writer meanwhile.
                if self._device.outage is None or not isinstance(self._source, Path):
                    self._identify()
                    self._in_doubt = False
            for watcher in self._watchers:
                watcher.set()

    def _identify(self) -> None:
        name = (source := self._source).name
        if isinstance(source, Path):
            with trying_to(f"look at {source}"):  # the path may come to name another file
                name = f"{source.absolute()}:{source.stat().st_ino}"
        self._volume = f"{self._format or ''}:{name}"

    async def confirm_flush(self) -> None:
        """Says that the last flush has succeeded, with no request to come after it."""
        self._flushed = True
        for watcher in self._watchers:
            watcher.set()
        with suppress(TimeoutError):
            async with asyncio.timeout(1):
                while self._watchers:
                    await asyncio.sleep(0.005)

    async def watch(self) -> Replies:
        """The state whenever it has changed, and None each time that it has not."""
        self._watchers.add(news := asyncio.Event())
        told = None
        try:
            while True:
                news.clear()
                last, now = self._flushed, self._describe()
                yield None if now == told else now.fields()
                if last:
                    return
                told = now
                with suppress(TimeoutError):
                    await asyncio.wait_for(news.wait(), _LOOK_SECONDS)
        finally:
            self._watchers.discard(news)

    def _describe(self) -> ExportState:
        device, volume, left = self._device, self._volume, self._mark()
        at_rest = self._flushed or device.read_only
        if left.epoch is not None and not at_rest:
            left = Mark(left.epoch)  # our own next write would make the time wrong
        durable = at_rest or self._opener.settings.cache == "writethrough"
        facts = self._run, self._uri, volume, device.size, device.read_only, durable
        ring = ringed.ring.id if (ringed := device.find(Ringed)) else None
        return ExportState(*facts, self._found, left, self._origin, ring)

    def _mark(self) -> Mark:
        if self._in_doubt:
            return Mark()
        if isinstance(source := self._source, Path):
            with suppress(OSError):
                if source.is_file():  # a block device's node does not record writes
                    return Mark(None, source.stat().st_ctime_ns)
            return Mark()
        attachment = self._attachment(source)
        return Mark(attachment.epoch, attachment.history.modified_ns) if attachment else Mark()

    def _attachment(self, source: RemoteSource) -> Attachment | None:
        attachments = self._opener.session(*source.targets).attachments
        return next((a for a in attachments if a.name == source.name and not a.ended), None)
