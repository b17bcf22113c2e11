"""Alibaba's block traces (io_traces.csv): bytes, and microseconds since 1970."""

from bassline.initiator.replay.formats.table import Table
from bassline.initiator.replay.records import Record, read_or_write, whole


def _record(device: str, opcode: str, offset: str, length: str, time: str) -> Record:
    place = whole(device, "device"), whole(offset, "offset"), whole(length, "length")
    return Record(whole(time, "time") * 1000, read_or_write(opcode), *place)


TABLE = Table(
    # Its own schema has the second spelling.
    ("deviceid", "opcode", "offset", "length", "timestamp|timestmap"),
    _record,
    typical=lambda row: len(row) == 5 and 10**15 <= whole(row[4], "time") < 10**16,
)
