"""The trace formats. A new one is a module with these two functions, and a row in FORMATS."""

from collections.abc import Iterable, Iterator
from typing import Protocol

from bassline.initiator.replay.formats import (
    alibaba,
    blkparse,
    cloudphysics,
    fio,
    headed,
    mobigen,
    msr,
    spc,
    strace,
    table,
)
from bassline.initiator.replay.records import Record


class TraceFormat(Protocol):
    def recognise(self, sample: list[str]) -> int:
        """How many of the first lines speak for this format."""

    def parse(self, lines: Iterable[str]) -> Iterator[Record]:
        """The records in the order to replay them. A ValueError is about the latest line."""


FORMATS: dict[str, TraceFormat] = {
    "alibaba": alibaba.TABLE,
    "blkparse": blkparse,
    "cloudphysics": cloudphysics.TABLE,
    "csv": headed,
    "fio": fio,
    "mobigen": mobigen,
    "msr": msr.TABLE,
    "spc": spc.TABLE,
    "strace": strace,
}


def recognise(sample: list[str]) -> str:
    scores = {name: format.recognise(sample) for name, format in FORMATS.items()}
    best = max(scores.values())
    names = [name for name, score in scores.items() if score == best]
    if len(names) > 1 and "csv" in names:  # a format that has that very header knows its units
        names.remove("csv")
    if best and len(names) == 1:
        return names[0]
    if best:
        raise ValueError(f"it could be {' or '.join(names)}; say which with --format")
    if any(sum(map(str.isdecimal, row)) >= 3 for row in table.rows(sample)):
        raise ValueError(
            "its columns match no known format, so their units and the read/write code are "
            "ambiguous; add a header such as `time_us,device,op,offset,bytes`, "
            "or give --format if it has a known layout"
        )
    raise ValueError(f"this is no known kind of trace; --format takes {', '.join(FORMATS)}")
