"""Any table whose header says what its columns are, such as the SYSTOR '17 traces.

A column's name is taken without case, spaces or punctuation, and may end in a unit.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple, Self

from bassline.common.limits import KIB
from bassline.initiator.replay.formats.table import MAX_PREAMBLE, is_data, rows
from bassline.initiator.replay.records import (
    FLUSH,
    READ,
    SECOND,
    SECTOR,
    TRIM,
    WRITE,
    Record,
    excerpt,
    seconds,
    whole,
)

_SIZE_UNITS = {
    **dict.fromkeys(("b", "byte", "bytes"), 1),
    **dict.fromkeys(("sector", "sectors", "lba", "lbn"), SECTOR),
    "kib": KIB,
}
_TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), SECOND),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 10**6),
    **dict.fromkeys(("us", "\N{MICRO SIGN}s", "\N{GREEK SMALL LETTER MU}s", "usec"), 1000),
    "microseconds": 1000,
    **dict.fromkeys(("ns", "nsec", "nanoseconds"), 1),
}
# A time since 1970 shows its unit by its number of digits.
_UNIT_BY_DIGITS = {13: 10**6, 16: 1000, 19: 1}
_IN_SIZE, _IN_TIME = "|".join(_SIZE_UNITS), "|".join(_TIME_UNITS)
# The groups of each are its unit.
_NAMES = {
    "operation": r"(?:io|req|request)?(?:type|op|opcode|optype|operation|rw|rwbs|direction)",
    "offset": rf"(?:io|start)?(?:(byte|sector)?offset(?:in)?({_IN_SIZE})?|(sector|lba|lbn))",
    "size": rf"(?:io|req|request|transfer)?(?:size|length|len)(?:in)?({_IN_SIZE})?"
    r"|(?:n|nr|num)?(bytes|sectors)|(byte|sector)count",
    "time": rf"(?:issue|start|arrival)?(?:timestamp|time|ts)(?:in)?({_IN_TIME})?|(seconds)",
    "response": "response",
}
_REQUIRED = "operation", "offset", "size"
_SPACE = re.compile(r"(lun|asu|dev|device|disk|volume|host|file)(id|name|number|no)?|path")
_KINDS = {
    **dict.fromkeys(("r", "read", "ra", "rm", "rs"), READ),
    **dict.fromkeys(("w", "write", "wm", "ws", "wsm"), WRITE),
    **dict.fromkeys(("flush", "sync", "fsync", "fdatasync"), FLUSH),
    **dict.fromkeys(("trim", "discard", "unmap"), TRIM),
}


class _Header(NamedTuple):
    places: dict[str, int]
    units: dict[str, str]
    spaces: list[int]
    """The columns that together tell one device or file from another."""
    doubts: list[str]

    @classmethod
    def read(cls, row: list[str]) -> Self | None:
        names = [re.sub(r"[\W_]", "", cell.lower()) for cell in row]
        header = cls({}, {}, [at for at, name in enumerate(names) if _SPACE.fullmatch(name)], [])
        for column, pattern in _NAMES.items():
            found = [(at, m) for at, name in enumerate(names) if (m := re.fullmatch(pattern, name))]
            if found:
                header.places[column], match = found[0]
                header.units[column] = next(filter(None, match.groups()), "")
            if len(found) > 1 and column in _REQUIRED:
                rivals = " or ".join(excerpt(row[at]) for at, _ in found)
                header.doubts.append(f"the {column} could be {rivals}; rename all but one")
        return header if all(column in header.places for column in _REQUIRED) else None

    def record(self, row: list[str]) -> Record | None:
        """None for a request that SYSTOR saw no response to, and so gives no operation."""
        row = row + [""] * (max(*self.places.values(), *self.spaces) + 1 - len(row))
        cells = {column: row[at] for column, at in self.places.items()}
        if not cells["operation"] and "response" in cells and is_data(row):
            return None
        if (kind := _KINDS.get(cells["operation"].lower())) is None:
            code = excerpt(cells["operation"])
            raise ValueError(f"{code} does not say whether it reads or writes; make it R or W")
        time = _nanoseconds(cells["time"], self.units["time"]) if "time" in cells else None
        if kind == FLUSH:
            return Record(time, FLUSH)
        offset_unit, size_unit = (_SIZE_UNITS.get(self.units[c], 1) for c in ("offset", "size"))
        size = whole(cells["size"], "size") * size_unit
        if offset_unit == SECTOR and not self.units["size"] and size % SECTOR:
            raise ValueError(f"the size {size} has no unit; name its column `bytes` or `sectors`")
        space = tuple(row[at] for at in self.spaces)
        return Record(time, kind, space, whole(cells["offset"], "offset") * offset_unit, size)


def recognise(sample: list[str]) -> int:
    score, header = 0, None
    with suppress(ValueError):
        for row in rows(sample):
            if not is_data(row) and (found := _Header.read(row)):
                score, header = score + 1, found
            elif header is not None:
                with suppress(ValueError):
                    header.record(row)
                    score += 1
    return score


def parse(lines: Iterable[str]) -> Iterator[Record]:
    header, preamble = None, MAX_PREAMBLE
    for row in rows(lines):
        if not is_data(row) and (found := _Header.read(row)):  # also where files were joined
            if found.doubts:
                raise ValueError(found.doubts[0])
            header = found
        elif header is not None:
            if (record := header.record(row)) is not None:
                yield record
        elif not (preamble := preamble - 1):
            break
    if header is None:
        raise ValueError("no header up to here names an operation, an offset and a size")


def _nanoseconds(text: str, unit: str) -> int:
    if re.match(r"\d{4}-\d\d-\d\d", text):
        moment = datetime.fromisoformat(text)
        since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.fromtimestamp(0, UTC)
        return since // timedelta(microseconds=1) * 1000
    if not (long := re.fullmatch(r"(\d{11,19})(?:[.,]\d*)?", text)):
        return seconds(text) * _TIME_UNITS.get(unit, SECOND) // SECOND
    if not (step := _TIME_UNITS.get(unit) or _UNIT_BY_DIGITS.get(len(long[1]))):
        raise ValueError(
            f"the time {text} has no unit; name its column time_ms, time_us or time_ns"
        )
    return int(long[1]) * step
