"""blkparse's default text, in which a request appears once for each stage that was captured.

Each device is replayed from the best stage that it has, which is known only at the end: a dm or md
device issues nothing to a driver, and `blktrace -a` can leave any stage out.
"""

import re
import struct
from collections import Counter
from collections.abc import Iterable, Iterator

from bassline.initiator.replay.records import (
    FLUSH,
    READ,
    SECTOR,
    TRIM,
    WRITE,
    Record,
    check_range,
    excerpt,
    seconds,
    whole,
)
from bassline.initiator.replay.scratch import scratch_file

# Best first: issued to the driver, queued, inserted, completed.
_STAGES = {action: rank for rank, action in enumerate("DQIC")}
_REQUEUED = "R"

_EVENT = re.compile(r"\s*(\d+,\d+)\s+\d+\s+\d+\s+(\d+[.,]\d+)\s+\d+\s+([A-Za-z]{1,2})\s+(\w+)(.*)")
_HEADING = re.compile(r"\s*(Input file .* added|(CPU\d+|Total) \(.*\):\s*$)", re.IGNORECASE)
# With over a hundred CPUs, the list of input files breaks off within a line, and the first
# event follows there. The rest of the list comes last.
_LIST_BROKEN_OFF = re.compile(r"I.*?(?=[ \d]{2}\d,\d+\s+\d+\s+\d+\s+\d+\.\d{9}\s)")
_REMARK = re.compile(
    r"""\s*(
        # blkparse's totals, and the heading that -s gives each process
        (Reads?|Writes?|PC|IO\ unplugs|(Allocation|Dispatch|Completion)\ wait)\b
        | Throughput\ | Events\ | Skips: | Trace\ started | .*\(\d+(,\ \.\.\.)?\)\s*$
        | .*\ added$ | (added|dded|ded|ed|d)$
        # its warnings
        | \(\d+,\d+\):\ skipping | \w+\ not\ found\ for | sector\ alias | discarded\ traces
        | (Bad\ (fs|pc)|Unknown)\ action | cpu\ \d+\ trace\ info
        # blktrace's own totals
        | ===\ | (CPU\s*\d+|Total):\s+\d+\ events | You\ have\ \d+ | Consider\ using
    )""",
    re.IGNORECASE | re.VERBOSE,
)
# An F before the operation is a flush, and one after it is FUA.
_FLAGS = re.compile(r"(F?)([RWDN]|Z[A-Z]{1,2})?(F?)[ABSMEU]*")
_RANGE = re.compile(r"\s+(\d+)\s+\+\s+(\d+)(\s|$)")
# No sectors, or a SCSI command that is passed through.
_NO_RANGE = re.compile(r"\s+(\d+\s+)?[\[(]")
_FAILED = re.compile(r"\[-?[1-9]\d*\]\s*$")
_KINDS = {"R": READ, "W": WRITE, "D": TRIM, "ZA": WRITE}

# The device's number, the stage, and a record's time, kind, offset and length.
_SPOOLED = struct.Struct("=IBQBQQ")


def recognise(sample: list[str]) -> int:
    return sum(bool(_EVENT.match(line) or _HEADING.match(line)) for line in sample)


def parse(lines: Iterable[str]) -> Iterator[Record]:
    numbers: dict[str, int] = {}
    best: dict[int, int] = {}
    with scratch_file() as spool:
        for device, stage, (time, kind, _, offset, length) in _staged_records(lines):
            number = numbers.setdefault(device, len(numbers))
            if stage <= best.get(number, stage):
                spool.write(_SPOOLED.pack(number, stage, time, kind, offset, length))
                if kind != FLUSH:
                    best[number] = stage
        if not best:
            raise ValueError(
                "the trace ends without a D, Q, I or C event that has sectors; a summary alone "
                "cannot be replayed, so give all that blkparse prints"
            )
        spool.seek(0)
        while batch := spool.read(1024 * _SPOOLED.size):
            for number, stage, time, kind, offset, length in _SPOOLED.iter_unpack(batch):
                if stage == best.get(number):
                    yield Record(time, kind, number, offset, length)


def _staged_records(lines: Iterable[str]) -> Iterator[tuple[str, int, Record]]:
    """Each with its device and stage. A request that the driver hands back counts once."""
    requeued: Counter[tuple[str, ...]] = Counter()
    for line in lines:
        cut = _LIST_BROKEN_OFF.match(line)
        if not (event := _EVENT.match(line, cut.end() if cut else 0)):
            if _HEADING.match(line) or _REMARK.match(line):
                continue
            raise ValueError(f"{excerpt(line)} is not in blkparse's default format")
        device, stamp, action, letters, rest = event.groups()
        action, sectors = action.upper(), _RANGE.match(rest)
        if sectors and action in (_REQUEUED, "D"):
            request = device, sectors[1], sectors[2]
            if action == _REQUEUED:
                requeued[request] += 1
            elif request in requeued:
                requeued -= Counter([request])
                continue
        if action in _STAGES and not (action == "C" and _FAILED.search(rest)):
            if not (sectors or _NO_RANGE.match(rest)):
                raise ValueError(f"expected SECTOR + COUNT, not {excerpt(rest.strip())}")
            for record in _records(seconds(stamp), letters, sectors):
                yield device, _STAGES[action], record


def _records(time: int, letters: str, sectors: re.Match[str] | None) -> Iterator[Record]:
    if not (flags := _FLAGS.fullmatch(letters.upper())):
        raise ValueError(f"{excerpt(letters)} does not say whether it reads or writes")
    if flags[1]:
        yield Record(time, FLUSH)
    if sectors and flags[2] in _KINDS:
        offset, length = whole(sectors[1], "sector") * SECTOR, whole(sectors[2], "count") * SECTOR
        check_range(offset, length)  # while its line is still the latest
        yield Record(time, _KINDS[flags[2]], None, offset, length)
        if flags[3]:
            yield Record(time, FLUSH)
