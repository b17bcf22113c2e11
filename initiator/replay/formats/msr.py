"""The MSR Cambridge traces: bytes, and Windows' ticks of 100 ns. The response time is not used."""

from bassline.initiator.replay.formats.table import Table
from bassline.initiator.replay.records import Record, read_or_write, whole


def _record(ticks: str, host: str, disk: str, kind: str, offset: str, size: str) -> Record:
    time, space = whole(ticks, "time") * 100, (host.lower(), whole(disk, "disk"))
    return Record(time, read_or_write(kind), space, whole(offset, "offset"), whole(size, "size"))


TABLE = Table(
    ("timestamp|time", "hostname|host", "disknumber|disk", "type|op", "offset", "size|bytes"),
    _record,
    typical=lambda row: len(row) == 7 and not row[1].isdecimal(),
)
