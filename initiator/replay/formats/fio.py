"""fio's iologs. Version 3 starts each line with microseconds; version 2 has `wait` lines."""

import re
from collections.abc import Iterable, Iterator

from bassline.initiator.replay.records import FLUSH, READ, TRIM, WRITE, Record, excerpt, whole

_HEADER = re.compile(r"\s*fio\s+version\s+(\d+)\s+iolog", re.IGNORECASE)
_KINDS = {
    "read": READ,
    "write": WRITE,
    "trim": TRIM,
    **dict.fromkeys(("sync", "datasync", "sync_file_range"), FLUSH),
}
_FILE_ACTIONS = "add", "open", "close", "unlink"


def recognise(sample: list[str]) -> int:
    if _HEADER.match(sample[0]):
        return len(sample) + 1
    return sum(
        len(words) in (4, 5) and words[-3] in _KINDS and not words[-4].isdecimal()
        for words in (line.lower().split() for line in sample if "," not in line)
    )


def parse(lines: Iterable[str]) -> Iterator[Record]:
    version, start, now = None, 0, 0
    for line in lines:
        if header := _HEADER.match(line):  # fio appends, so a log can hold several runs
            if (version := header[1]) not in ("2", "3"):
                raise ValueError(f"only versions 2 and 3 of the iolog are known, not {version}")
            start = now
            continue
        words = line.split()
        if words[-1].lower() in _FILE_ACTIONS:
            continue
        if stamped := version == "3" or (version is None and words[0].isdecimal()):
            now = start + whole(words.pop(0), "time") * 1000
        if len(words) < 4:
            raise ValueError(f"expected FILE ACTION OFFSET LENGTH, not {excerpt(line)}")
        file, action = " ".join(words[:-3]), words[-3].lower()
        if action == "wait":
            now += 0 if stamped else whole(words[-2], "wait") * 1000
        elif action not in _KINDS:
            raise ValueError(f"{excerpt(action)} is not an action of fio's")
        else:
            time = now if stamped or now else None
            if _KINDS[action] == FLUSH:  # whose numbers mean nothing, and can be -1 as unsigned
                yield Record(time, FLUSH)
            else:
                offset, length = whole(words[-2], "offset"), whole(words[-1], "length")
                yield Record(time, _KINDS[action], file, offset, length)
