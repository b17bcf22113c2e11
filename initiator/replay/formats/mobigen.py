"""MobiGen: `thread microseconds call arguments... result`, from one Android process.

Lines are grouped by thread, and threads share descriptors, so nothing can be interpreted until all
are sorted by time. Paths are cut short, so each `open` stands for a file of its own.
"""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing

from bassline.common.errors import StorageError
from bassline.common.limits import MAX_TRACE_REQUEST
from bassline.initiator.replay.formats.files import File, OpenFile, is_storage
from bassline.initiator.replay.records import FLUSH, READ, WRITE, Record, excerpt, whole

# Time, name, descriptor, offset, result, and the flags of an open (None if it opens no storage).
_Call = tuple[int, str, int, int | None, int, str | None]

_ARGUMENTS = {
    **dict.fromkeys(("read", "write", "fsync", "fdatasync", "close"), 2),
    **dict.fromkeys(("pread", "pwrite", "open"), 3),
}
_IGNORED = {"access", "fstat", "fstat64", "lstat", "lstat64", "stat", "stat64", "unlink"}
_IGNORED |= {"mkdir", "rmdir", "rename", "chmod", "fcntl64", "ftruncate"}
_SEPARATORS = str.maketrans(',;"', "   ")


def recognise(sample: list[str]) -> int:
    return sum(
        len(words) in (5, 6)
        and (words[0] + words[1]).isdecimal()
        and (words[2] in _IGNORED or words[2] == "open" or len(words) == _width(words[2]))
        for words in (line.lower().translate(_SEPARATORS).split() for line in sample)
    )


def parse(lines: Iterable[str]) -> Iterator[Record]:
    files: dict[int, OpenFile] = {}
    for time, name, descriptor, offset, result, flags in _by_time(_calls(lines)):
        if name == "open":
            files[result] = OpenFile(None if flags is None else File(), flags or "")
        elif name == "close":
            files.pop(descriptor, None)
        elif name.endswith("sync"):
            yield Record(time * 1000, FLUSH)
        else:
            if descriptor not in files:
                files[descriptor] = OpenFile(File())
            kind = READ if name.endswith("read") else WRITE
            yield from files[descriptor].transfer(time * 1000, kind, result, offset)


def _width(name: str) -> int:
    return 3 + _ARGUMENTS.get(name, 0)


def _calls(lines: Iterable[str]) -> Iterator[_Call]:
    for index, line in enumerate(lines):
        words = line.translate(_SEPARATORS).split()
        name = words[2].lower() if len(words) > 2 else ""
        if name in _IGNORED or (index == 0 and not any(map(str.isdecimal, words))):
            continue
        if name not in _ARGUMENTS or not (
            len(words) == _width(name) or (name == "open" and len(words) > _width(name))
        ):
            raise ValueError(f"{excerpt(line)} is not a call that MobiGen records")
        time, result = whole(words[1], "time"), whole(words[-1].removeprefix("-"), "result")
        if words[-1].startswith("-"):
            continue
        if result > MAX_TRACE_REQUEST:  # here, while the line is still known
            raise ValueError(f"no call gives a result as large as {result}")
        if name == "open":
            flags = ascii(words[-2].upper()) if is_storage("/" + words[3].lstrip("/")) else None
            yield time, name, 0, None, result, flags
        else:
            offset = whole(words[4], "offset") if len(words) == 6 else None
            yield time, name, whole(words[3], "descriptor"), offset, result, None


def _by_time(calls: Iterator[_Call]) -> Iterator[_Call]:
    """A database without a name sorts in a few megabytes, and spills to a temporary file."""
    try:
        with closing(sqlite3.connect("")) as database:
            database.execute("CREATE TABLE calls (time, name, descriptor, start, result, flags)")
            database.executemany("INSERT INTO calls VALUES (?, ?, ?, ?, ?, ?)", calls)
            yield from database.execute("SELECT * FROM calls ORDER BY time, rowid")
    except sqlite3.OperationalError as error:
        raise StorageError(f"cannot sort the trace: {error}; set TMPDIR to another disk") from None
