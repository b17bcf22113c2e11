"""From a file or a pipe to clean lines, whatever its compression, encoding and line ends."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

from bassline.common.errors import InvalidError, trying_to
from bassline.common.limits import KIB, MAX_TRACE_LINE
from bassline.initiator.replay.scratch import scratch_file

Progress = Callable[[int, int], None]

_CHUNK = 64 * KIB
_SAMPLE_LINES = 64
_MAX_WRAPPINGS = 4
# Four bytes of zstd can stand for 128 KiB, so this much gives at most 8 MiB at a time.
_ZSTD_STEP = 256
_DAMAGE = EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError, UnicodeError
# Not the error that a spreadsheet leaves in a first cell.
_COMMENT = re.compile(r"#(?!N/A|NAME\?|[A-Z/0]+!)")
_ONE_FILE = "the archive must hold one file; unpack the trace, or pipe it to `bassline replay -`"


class Lines:
    """Trimmed lines, without blank ones and comments. `number` is that of the latest."""

    def __init__(self, text: IO[str], tick: Callable[[], None]) -> None:
        self.number = 0
        self.failed = False
        self._text, self._tick = text, tick
        self._rest = self._read()
        self._head = list(islice(self._rest, _SAMPLE_LINES))
        self.sample = [line for _, line in self._head]

    def __iter__(self) -> Iterator[str]:
        try:
            for number, line in chain(self._head, self._rest):
                self.number = number
                yield line
        except ValueError:
            self.failed = True  # the file is at fault, and not the latest line
            raise

    def _read(self) -> Iterator[tuple[int, str]]:
        for number, line in enumerate(iter(partial(self._text.readline, MAX_TRACE_LINE), ""), 1):
            if "\0" in line:
                raise ValueError(
                    f"line {number} is not text; for blktrace's own files, run blkparse first"
                )
            if len(line) == MAX_TRACE_LINE:
                raise ValueError(f"line {number} is too long, at {MAX_TRACE_LINE} characters")
            if not number % 4096:
                self._tick()
            # A mark is left inside files that were joined, and Ctrl-Z at the end of DOS's.
            line = line.lstrip("\ufeff").rstrip("\x1a").strip("\r\n ")
            if line.strip(',;|" \t\xa0') and not _COMMENT.match(line):
                yield number, line


@contextmanager
def open_lines(path: Path, progress: Progress) -> Iterator[Lines]:
    """`-` is standard input. A ValueError in the block becomes an error that names the file."""
    with trying_to(f"read {path}"), ExitStack() as stack:
        file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
        size = os.fstat(file.fileno()).st_size if file.seekable() else 0
        try:
            text = _decode(_unwrap(file))
            yield Lines(text, lambda: progress(file.tell(), size) if size else None)
        except _DAMAGE as error:
            raise InvalidError(f"{path} is damaged or cut short: {error}") from None
        except ValueError as error:
            raise InvalidError(f"{path}: {error}") from None


class _Chunks(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = filter(None, chunks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        rest = self._rest or memoryview(next(self._chunks, b""))
        count = min(len(rest), len(buffer))
        buffer[:count], self._rest = rest[:count], rest[count:]
        return count


def _stream(chunks: Iterator[bytes]) -> IO[bytes]:
    return io.BufferedReader(_Chunks(chunks), _CHUNK)


def _chunks(file: IO[bytes] | io.BufferedIOBase, size: int = _CHUNK) -> Iterator[bytes]:
    return iter(partial(file.read, size), b"")


def _peek(file: IO[bytes]) -> tuple[bytes, IO[bytes]]:
    head = file.read(512)
    return head, _stream(chain([head], _chunks(file)))


def _unwrap(file: IO[bytes]) -> IO[bytes]:
    for _ in range(_MAX_WRAPPINGS):
        head, file = _peek(file)
        if head.startswith(b"\x1f\x8b"):
            chunks = _chunks(gzip.GzipFile(fileobj=file, mode="rb"))
        elif head.startswith(b"BZh"):
            chunks = _chunks(bz2.BZ2File(file))
        elif head.startswith(b"\xfd7zXZ\0"):
            chunks = _chunks(lzma.LZMAFile(file))  # noqa: SIM115 (it owns no descriptor)
        elif head.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")):  # pzstd's is the second
            chunks = _unzstd(file)
        elif head.startswith(b"PK\3\4"):
            chunks = _unzip(file)
        elif head[257:263] in (b"ustar\0", b"ustar "):
            chunks = _untar(file)
        else:
            break
        file = _stream(chunks)
    return file


def _unzstd(file: IO[bytes]) -> Iterator[bytes]:
    """The library's own reader takes a file that is cut short for a whole one."""
    import zstandard

    frame = None
    for data in _chunks(file, _ZSTD_STEP):
        while data:
            frame = frame or zstandard.ZstdDecompressor().decompressobj()
            try:
                yield frame.decompress(data)
            except zstandard.ZstdError as error:
                raise EOFError(error) from None
            data, frame = (frame.unused_data, None) if frame.eof else (b"", frame)
    if frame is not None:
        raise EOFError("it ends inside a frame")


def _is_content(name: str) -> bool:
    """macOS adds a `._` file for each real one."""
    return not name.endswith("/") and not Path(name).name.startswith(("._", ".DS_Store"))


def _unzip(file: IO[bytes]) -> Iterator[bytes]:
    with scratch_file() as copy:  # the list of files is at the end, and a pipe cannot go back
        shutil.copyfileobj(file, copy)
        archive = zipfile.ZipFile(copy)
        if len(names := list(filter(_is_content, archive.namelist()))) != 1:
            raise ValueError(_ONE_FILE)
        try:
            yield from _chunks(archive.open(names[0]))
        except RuntimeError as error:  # a password, or an unknown method
            raise ValueError(f"{error}; unpack it first") from None


def _untar(file: IO[bytes]) -> Iterator[bytes]:
    with tarfile.open(fileobj=file, mode="r|") as archive:
        members = (member for member in archive if member.isfile() and _is_content(member.name))
        if (first := next(members, None)) and (content := archive.extractfile(first)):
            yield from _chunks(content)
        if next(members, None):
            raise ValueError(_ONE_FILE)


def _decode(file: IO[bytes]) -> IO[str]:
    head, file = _peek(file)
    if head.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return io.TextIOWrapper(file, "utf-32")
    if head.startswith((b"\xff\xfe", b"\xfe\xff")):
        return io.TextIOWrapper(file, "utf-16")
    for encoding, high, low in ("utf-16-le", 1, 0), ("utf-16-be", 0, 1):
        if len(head) > 1 and not any(head[high:16:2]) and all(head[low:16:2]):
            return io.TextIOWrapper(file, encoding)
    # Only names can be other than ASCII, and they need only stay distinct: any code page will do.
    return io.TextIOWrapper(file, "utf-8", "surrogateescape")
