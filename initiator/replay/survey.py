"""What a trace does to pages, whatever it is replayed on.

The shares follow Table 1 of the BASS paper. A write is partial if it covers only a part of its
first or last page, and also uncached if nothing touched that page in the hour before.
"""

import struct
from array import array
from collections.abc import Iterator
from itertools import groupby
from typing import IO

from bassline.initiator.cache.pages import PAGE
from bassline.initiator.replay.records import READ, SECOND, WRITE
from bassline.initiator.replay.scratch import read_at, write_at
from bassline.initiator.replay.text import Progress
from bassline.initiator.replay.trace import Trace

_CACHED_SECONDS = 3600
_RANGE = struct.Struct("=QQ")


class Survey:
    def __init__(self, trace: Trace, touched: IO[bytes], needed: IO[bytes], progress: Progress):
        """Takes two empty files. `touched` gets each page's last second of use, counted from 1."""
        self.partial = self.partial_uncached = self.needed_bytes = 0
        self._needed = needed
        total = sum(trace.counts)
        for done, (time, kind, offset, length) in enumerate(trace):
            if not done % 4096:
                progress(done, total)
            if kind not in (READ, WRITE):
                continue
            now, end = time // SECOND + 1, offset + length
            first, count = offset // PAGE, (end - 1) // PAGE - offset // PAGE + 1
            before = array("Q", read_at(touched, 8 * first, 8 * count))
            write_at(touched, 8 * first, array("Q", [now]).tobytes() * count)
            if kind == READ:
                page = first
                for used, run in groupby(before, bool):
                    pages = len(list(run))
                    if not used:
                        self._need(page, pages)
                    page += pages
            elif edges := {edge // PAGE - first for edge in (offset, end) if edge % PAGE}:
                self.partial += 1
                self.partial_uncached += any(
                    not before[edge] or now - before[edge] > _CACHED_SECONDS for edge in edges
                )
                for edge in edges:
                    if not before[edge]:
                        self._need(first + edge, 1)

    def needed(self) -> Iterator[tuple[int, int]]:
        """The ranges that must hold data beforehand: first read, or first written in part."""
        self._needed.seek(0)
        while batch := self._needed.read(1024 * _RANGE.size):
            yield from _RANGE.iter_unpack(batch)

    def _need(self, page: int, count: int) -> None:
        self._needed.write(_RANGE.pack(page * PAGE, count * PAGE))
        self.needed_bytes += count * PAGE
