"""The CloudPhysics traces as CSV: one disk, with SCSI operation codes in hexadecimal."""

from bassline.initiator.replay.formats.table import Table
from bassline.initiator.replay.records import (
    FLUSH,
    READ,
    SECTOR,
    WRITE,
    Record,
    excerpt,
    seconds,
    whole,
)

_OPERATIONS = {
    **dict.fromkeys(("08", "28", "a8", "88"), READ),
    **dict.fromkeys(("0a", "2a", "aa", "8a"), WRITE),
    **dict.fromkeys(("35", "91"), FLUSH),
}


def _record(_version: str, time: str, code: str, size: str, sector: str) -> Record:
    if (kind := _OPERATIONS.get(code.lower().removeprefix("0x").zfill(2))) is None:
        raise ValueError(f"{excerpt(code)} is no SCSI read (28), write (2a) or flush (35) in hex")
    return Record(seconds(time), kind, None, whole(sector, "sector") * SECTOR, whole(size, "size"))


TABLE = Table(
    ("version", "time|timestamp", "op", "size", "lbn"),
    _record,
    typical=lambda row: (
        len(row) == 5 and row[0] in ("1", "2") and whole(row[3], "size") % SECTOR == 0
    ),
)
