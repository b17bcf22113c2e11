"""strace's output: follows descriptors through opens, seeks, copies and forks to their files."""

import posixpath
import re
from collections.abc import Iterable, Iterator

from bassline.initiator.replay.formats.files import File, OpenFile, is_storage
from bassline.initiator.replay.formats.strace_lines import FORKS, LINE, STRING, Call, Calls
from bassline.initiator.replay.records import FLUSH, READ, WRITE, Record, excerpt, whole

_Descriptors = dict[int, OpenFile]

_DESCRIPTOR = re.compile(r"\s*(\d{1,10})(?:<([^>]*)>)?")
_ARGUMENT = re.compile(r"(?:<[^<>]*>|[^,])+")
_PATH = re.compile(r"(?:<([^<>]*)>, )?" + STRING.pattern)
_TRANSFER = re.compile(r"(p?)(read|write)(?:64|v|(v2))?")
_SYNCS = "fsync", "fdatasync", "sync", "syncfs"
_NOT_FILES = "socket", "accept", "eventfd", "epoll_create", "timerfd_create", "memfd_create"


def recognise(sample: list[str]) -> int:
    return sum(bool(LINE.match(line)) for line in sample)


def parse(lines: Iterable[str]) -> Iterator[Record]:
    calls = Calls(lines)
    system = _System(calls)
    for call in calls:
        try:
            yield from system.perform(call)
        except IndexError:
            raise ValueError(f"this {call.name} lacks an argument") from None


class _System:
    def __init__(self, calls: Calls) -> None:
        self._calls = calls
        self._files: dict[str, File] = {}
        # With -y a file is known by its full path, but unlink and rename show what they were given.
        self._full_paths: dict[str, str] = {}
        self._first: _Descriptors = {}
        self._processes: dict[str, _Descriptors] = {}

    def perform(self, call: Call) -> Iterator[Record]:
        name, table = call.name, self._descriptors(call.pid)
        if transfer := _TRANSFER.fullmatch(name):
            offset = None
            if transfer[1] and (last := _split(call)[-2 if transfer[3] else -1]) != "-1":
                offset = whole(last, "offset")
            opened = self._find(table, call.arguments, seekable=offset is not None)
            kind = READ if transfer[2] == "read" else WRITE
            yield from opened.transfer(call.time, kind, call.result, offset)
        elif name in _SYNCS:
            yield Record(call.time, FLUSH)
        elif name in ("copy_file_range", "splice"):
            source, source_offset, sink, sink_offset = (_split(call)[at] for at in range(4))
            yield from self._move(table, call, READ, source, source_offset)
            yield from self._move(table, call, WRITE, sink, sink_offset)
        elif name in ("sendfile", "sendfile64"):
            sink, source, source_offset = (_split(call)[at] for at in range(3))
            yield from self._move(table, call, READ, source, source_offset)
            yield from self._move(table, call, WRITE, sink, "NULL")
        else:
            self._keep_track(table, call)

    def _keep_track(self, table: _Descriptors, call: Call) -> None:
        name, arguments = call.name, call.arguments
        if name in ("open", "openat", "openat2", "creat"):
            table[call.result] = self._open(call)
        elif name == "close":
            table.pop(_descriptor(arguments)[0], None)
        elif name.startswith("dup") or (name.startswith("fcntl") and "F_DUPFD" in arguments):
            table[call.result] = self._find(table, arguments)
        elif name == "lseek":
            self._find(table, arguments).position = call.result
        elif name == "_llseek":
            self._find(table, arguments).position = whole(_split(call)[2].strip("[]"), "offset")
        elif name.startswith("ftruncate") and (file := self._find(table, arguments).file):
            file.size = whole(_split(call)[1], "size")
        elif name.startswith("unlink"):
            self._files.pop(self._resolve(call)[0], None)
        elif name.startswith("rename"):
            paths = self._resolve(call)
            self._files[paths[1]] = self._files.pop(paths[0], File())
        elif name in FORKS and str(call.result) not in self._processes:
            self._processes[str(call.result)] = _inherit(table, arguments)
        elif name == "exit":
            del self._processes[call.pid]
        elif name.startswith(("pipe", "socketpair")):  # their numbers may have been closed by exec
            for end in re.findall(r"(?:\[|, )(\d{1,10})", arguments[arguments.find("[") :])[:2]:
                table[int(end)] = OpenFile(None)
        elif name.startswith(_NOT_FILES):
            table[call.result] = OpenFile(None)

    def _descriptors(self, pid: str) -> _Descriptors:
        if pid not in self._processes:
            # A child can run before its fork returns. With no fork in sight, it is a thread.
            table = self._first
            for parent, begun in self._calls.unfinished.items():
                if begun.startswith(FORKS):
                    table = _inherit(self._processes.get(parent, self._first), begun)
            self._processes[pid] = table
        return self._processes[pid]

    def _open(self, call: Call) -> OpenFile:
        folder, given = _PATH.findall(call.arguments)[0]
        flags = "O_TRUNC" if call.name == "creat" else call.arguments.rpartition('"')[2]
        path = self._full_paths[given] = _plain(call.path) or _join(folder, given)
        file = File() if "O_TMPFILE" in flags else self._file(path)
        if file and "O_TRUNC" in flags:
            file.size = 0
        return OpenFile(file, flags, path=_plain(call.path))

    def _resolve(self, call: Call) -> list[str]:
        return [
            _join(folder, given) if folder else self._full_paths.get(given) or _join("", given)
            for folder, given in _PATH.findall(call.arguments)
        ]

    def _file(self, path: str) -> File | None:
        return self._files.setdefault(path, File()) if is_storage(path) else None

    def _find(self, table: _Descriptors, argument: str, *, seekable: bool = False) -> OpenFile:
        """One that was never seen to be opened is a file only if -y or an offset shows it."""
        number, path = _descriptor(argument)
        opened = table.get(number)
        if path and (opened is None or opened.path != path):
            file = self._file(path) if path.startswith("/") else None
            if opened is None or opened.file is not file:
                opened = table[number] = OpenFile(file)
            opened.path = path
        elif opened is None:
            opened = table[number] = OpenFile(None, "unknown")
        if seekable and opened.flags == "unknown":
            opened.file, opened.flags = File(), ""
        return opened

    def _move(
        self, table: _Descriptors, call: Call, kind: int, descriptor: str, pointer: str
    ) -> Iterator[Record]:
        offset = None if pointer == "NULL" else whole(pointer[1:].partition("]")[0], "offset")
        return self._find(table, descriptor).transfer(call.time, kind, call.result, offset)


def _inherit(table: _Descriptors, arguments: str) -> _Descriptors:
    return table if "CLONE_FILES" in arguments else dict(table)


def _split(call: Call) -> list[str]:
    return [argument.strip() for argument in _ARGUMENT.findall(call.arguments)]


def _descriptor(argument: str) -> tuple[int, str | None]:
    if not (match := _DESCRIPTOR.match(argument)):
        raise ValueError(f"expected a descriptor, not {excerpt(argument)}")
    return int(match[1]), _plain(match[2])


def _plain(path: str | None) -> str | None:
    """Without what -yy adds for a device, and the kernel for a file that has lost its name."""
    return path and path.partition("<")[0].removesuffix(" (deleted)")


def _join(folder: str, path: str) -> str:
    return posixpath.normpath(posixpath.join(folder, path))
