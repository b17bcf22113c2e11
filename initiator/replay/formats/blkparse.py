"""blkparse's default text. A request appears once for each stage; D is its issue to the driver."""

import re
from collections.abc import Iterable, Iterator

from bassline.initiator.replay.records import (
    FLUSH,
    READ,
    SECTOR,
    TRIM,
    WRITE,
    Record,
    excerpt,
    seconds,
    whole,
)

_EVENT = re.compile(r"\s*(\d+,\d+)\s+\d+\s+\d+\s+(\d+[.,]\d+)\s+\d+\s+([A-Za-z]{1,2})\s+(\w+)(.*)")
_SUMMARY = re.compile(
    r"\s*(Input file |Reads? |Writes? |PC |IO unplugs|Allocation wait|Dispatch wait|Completion wait"
    r"|Throughput |Events |Skips: |Trace started|[^(]*\(.*\):\s*$)",
    re.IGNORECASE,
)
# An F before the operation is a flush, and one after it is FUA.
_FLAGS = re.compile(r"(F?)([RWDN]|Z[A-Z])?(F?)[ABSME]*")
_RANGE = re.compile(r"\s+(\d+)\s+\+\s+(\d+)(\s|$)")
# No sectors, or a SCSI command that is passed through.
_NO_RANGE = re.compile(r"\s+(\d+\s+)?[\[(]")
_KINDS = {"R": READ, "W": WRITE, "D": TRIM, "ZA": WRITE}


def recognise(sample: list[str]) -> int:
    return sum(bool(_EVENT.match(line)) for line in sample)


def parse(lines: Iterable[str]) -> Iterator[Record]:
    issued = False
    for line in lines:
        if not (event := _EVENT.match(line)):
            if _SUMMARY.match(line):
                continue
            raise ValueError(f"{excerpt(line)} is not in blkparse's default format")
        device, stamp, action, letters, rest = event.groups()
        if action.upper() != "D":
            continue
        issued, time = True, seconds(stamp)
        if not (flags := _FLAGS.fullmatch(letters.upper())):
            raise ValueError(f"{excerpt(letters)} does not say whether it reads or writes")
        if flags[1]:
            yield Record(time, FLUSH)
        if not (sectors := _RANGE.match(rest)):
            if not _NO_RANGE.match(rest):
                raise ValueError(f"expected SECTOR + COUNT, not {excerpt(rest.strip())}")
        elif flags[2] in _KINDS:
            offset, length = whole(sectors[1], "sector"), whole(sectors[2], "count")
            yield Record(time, _KINDS[flags[2]], device, offset * SECTOR, length * SECTOR)
            if flags[3]:
                yield Record(time, FLUSH)
    if not issued:
        raise ValueError("the trace ends without a D event; trace the disk under a dm or md device")
