"""strace's syntax: from lines to the calls that succeeded, each at the moment that it returned."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from bassline.initiator.replay.records import SECOND, excerpt, seconds

LINE = re.compile(
    r"\s*(?:\[pid\s+(?P<tagged>\d+)[^\]]*\]\s+|(?P<pid>\d{1,7})(?:<[^>]*>)?\s+)?"  # -f, -Y
    r"(?:(?:(?P<hour>\d\d):(?P<minute>\d\d):)?(?P<second>\d+(?:\.\d+)?)\s+)?"  # -t, -tt, -ttt, -r
    r"(?:\(\+\s*[\d.]+\)\s+)?(?:\[[ \da-f?]+\]\s+)*"  # -r beside -t; -n, -i
    r"(?P<body>(?:[\w?]+\(|<\.\.\. [\w?]+ resumed>|\+\+\+ |--- |\[ Process ).*)"
)
_CALL = re.compile(r"(\w+)\((.*)\)\s+=\s+(\d{1,20})(?:<([^>]*)>)?(?![\dx])")
_ENDED = re.compile(r"\)\s+=\s+\S|<detached \.\.\.>")
_NOTICE = re.compile(r"\S*strace: Process \d+ \w+.*")
# The stacks of -k, the dumps of -e read= and write=, and the table of -C.
_EXTRA = re.compile(r"\s*([>|*] |strace: |% time|-{6}|\d+[.,]\d+\s+\d+[.,]\d+\s|System call usage)")
_UNFINISHED = "<unfinished ...>"
_DAY = 86400 * SECOND
# Seconds below this are the gaps that -r prints, and not a date.
_EPOCH = 10**8 * SECOND
FORKS = "clone", "clone3", "fork", "vfork"


class Call(NamedTuple):
    pid: str
    time: int | None
    name: str
    arguments: str
    result: int
    path: str | None = None
    """What -y says of a result that is a descriptor."""


class Calls:
    def __init__(self, lines: Iterable[str]) -> None:
        self._lines = lines
        self.unfinished: dict[str, str] = {}
        self._now = self._midnight = 0

    def __iter__(self) -> Iterator[Call]:
        """A process's end is given as a call named `exit`."""
        start = ""
        for line in self._lines:
            line, start = start + line, ""
            if line.endswith("tached") and (cut := line.rfind("strace: Process ")) > 0:
                start = "" if _NOTICE.fullmatch(line) and "(" not in line else line[:cut]
                continue  # on standard error, the notice lands in the middle of a call
            if not (match := LINE.match(line)):
                if _EXTRA.match(line):
                    continue
                raise ValueError(f"{excerpt(line)} is not from strace; record with strace -o FILE")
            pid, body, time = (
                match["tagged"] or match["pid"] or "",
                match["body"],
                self._time(match),
            )
            if body.startswith("<..."):
                # On standard error, a process has no number while it is the only one.
                only = next(iter(self.unfinished), "") if not pid else ""
                begun = self.unfinished.pop(pid if pid in self.unfinished else only, None)
                if begun is None:
                    continue
                body = begun + body.partition(">")[2]
            if body.endswith(_UNFINISHED):
                self.unfinished[pid] = body.removesuffix(_UNFINISHED)
            elif body.startswith("+++"):
                self.unfinished.pop(pid, None)
                yield Call(pid, time, "exit", "", 0)
            elif call := _CALL.match(_blank_data(body)):
                yield Call(pid, time, call[1], call[2], int(call[3]), call[4])
            elif body[0] not in "-[" and not _ENDED.search(body):
                raise ValueError(f"{excerpt(body)} has no result; was the trace cut short?")

    def _time(self, match: re.Match[str]) -> int | None:
        if match["second"] is None:
            return None
        time = seconds(match["second"])
        if match["hour"]:
            time += (int(match["hour"]) * 60 + int(match["minute"])) * 60 * SECOND
            if self._midnight + time < self._now - _DAY // 2:
                self._midnight += _DAY
            time += self._midnight
        elif time < _EPOCH:
            time += self._now
        self._now = time
        return time


STRING = re.compile(r'"((?:[^"\\]|\\.)*+)"?')


def _blank_data(body: str) -> str:
    """Data can look like anything, a result included. Paths are kept."""
    if body.startswith(("open", "creat", "unlink", "rename")):
        return body
    return STRING.sub('""', body)
