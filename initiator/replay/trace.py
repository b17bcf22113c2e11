"""A trace, read once into a temporary file of packed requests.

So a pipe can be replayed twice, a bad line stops the run before anything is written, and parsing is
no part of what is measured.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from bassline.common.errors import trying_to
from bassline.initiator.replay.formats import FORMATS, recognise
from bassline.initiator.replay.layout import Layout
from bassline.initiator.replay.records import FLUSH, READ, WRITE, Record, check_range
from bassline.initiator.replay.scratch import scratch_file, scratch_folder
from bassline.initiator.replay.text import Progress, open_lines

# Nanoseconds since the first request, kind, offset on the volume, and length.
Request = tuple[int, int, int, int]

_PACKED = struct.Struct("=qBIQQ")
_BATCH = 1024 * _PACKED.size


class Trace:
    def __init__(self, format: str, spool: IO[bytes]) -> None:
        self.format = format
        self.layout = Layout()
        self.counts = [0, 0, 0, 0]
        self.bytes = [0, 0, 0, 0]
        self.timed = False
        self._spool = spool
        self._origin: int | None = None

    def add(self, record: Record) -> None:
        time, kind, space, offset, length = record
        if kind == FLUSH:
            number = offset = length = 0
        elif not length:
            return
        else:
            check_range(offset, length)
            number = self.layout.add(space, offset, length)
        if self._origin is None:
            self._origin = time or 0
        self.timed |= time is not None
        if (elapsed := max((time or 0) - self._origin, 0)) >> 63:
            raise ValueError("its time is centuries after that of the first request")
        self.counts[kind] += 1
        self.bytes[kind] += length
        self._spool.write(_PACKED.pack(elapsed, kind, number, offset, length))

    def __iter__(self) -> Iterator[Request]:
        """One pass at a time."""
        self._spool.seek(0)
        place = self.layout.place
        while batch := self._spool.read(_BATCH):
            for time, kind, number, offset, length in _PACKED.iter_unpack(batch):
                yield time, kind, place(number, offset) if length else 0, length


@contextmanager
def load_trace(
    path: Path,
    format: str | None = None,
    *,
    sync: bool = True,
    progress: Progress = lambda done, total: None,
) -> Iterator[Trace]:
    """Without `sync`, the trace's flushes are left out."""
    with trying_to(f"use {scratch_folder()} for scratch files (set TMPDIR)"):
        spool = scratch_file()
    with spool:
        with open_lines(path, progress) as lines:
            if not lines.sample:
                raise ValueError("it is empty")
            trace = Trace(format or recognise(lines.sample), spool)
            try:
                for record in FORMATS[trace.format].parse(lines):
                    if sync or record.kind != FLUSH:
                        trace.add(record)
            except ValueError as error:
                if lines.failed:
                    raise
                raise ValueError(f"line {lines.number} (read as {trace.format}): {error}") from None
            if not trace.counts[READ] + trace.counts[WRITE]:
                raise ValueError(f"read as {trace.format}, it has no reads or writes of storage")
        trace.layout.settle()
        yield trace
