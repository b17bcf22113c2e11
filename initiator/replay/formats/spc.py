"""The Storage Performance Council's format, as in the UMass traces. More columns may follow."""

from bassline.initiator.replay.formats.table import Table
from bassline.initiator.replay.records import SECTOR, Record, read_or_write, seconds, whole


def _record(unit: str, sector: str, size: str, opcode: str, time: str) -> Record:
    offset, length = whole(sector, "sector") * SECTOR, whole(size, "size")
    return Record(seconds(time), read_or_write(opcode), whole(unit, "volume"), offset, length)


TABLE = Table(
    ("asu|volume", "lba|sector", "size|bytes", "opcode|op|rw", "timestamp|time|seconds"),
    _record,
    # Any other size may be a count of sectors.
    typical=lambda row: whole(row[2], "size") % SECTOR == 0,
)
