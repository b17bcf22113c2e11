"""Open files, for the formats that record system calls."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count

from bassline.initiator.replay.records import FLUSH, WRITE, Record

_NOT_STORAGE = re.compile(
    r"/(proc|sys)/|/memfd:|/dev/(?!sd|vd|xvd|nvme|nbd|loop|md|dm-|mmcblk|mapper/|disk/|block/)"
)


def is_storage(path: str) -> bool:
    return not _NOT_STORAGE.match(path)


@dataclass
class File:
    space: int = field(default_factory=count().__next__)
    size: int = 0
    """As far as the trace has shown."""


@dataclass
class OpenFile:
    """What duplicated and inherited descriptors share."""

    file: File | None
    """None for a terminal, a pipe and the like."""
    flags: str = ""
    position: int = 0
    path: str | None = None

    def transfer(
        self, time: int | None, kind: int, length: int, offset: int | None = None
    ) -> Iterator[Record]:
        """A read or write that moved `length` bytes, at `offset` or else at the position."""
        if self.file is None or length <= 0:
            return
        start = self.position if offset is None else offset
        if kind == WRITE and "O_APPEND" in self.flags:
            start = self.file.size
        if offset is None:
            self.position = start + length
        self.file.size = max(self.file.size, start + length)
        yield Record(time, kind, self.file.space, start, length)
        if kind == WRITE and ("O_SYNC" in self.flags or "O_DSYNC" in self.flags):
            yield Record(time, FLUSH)
