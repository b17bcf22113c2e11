"""Temporary files, for whatever grows with a trace and so must stay out of memory."""

import os
import tempfile
from typing import IO


def scratch_folder() -> str:
    """Not /tmp by default, which is often memory."""
    usual = "/var/tmp" if os.access("/var/tmp", os.W_OK) else tempfile.gettempdir()
    return os.environ.get("TMPDIR") or usual


def scratch_file() -> IO[bytes]:
    return tempfile.TemporaryFile(dir=scratch_folder())


def read_at(file: IO[bytes], offset: int, length: int) -> bytes:
    """Zeros where nothing was written."""
    return os.pread(file.fileno(), length, offset).ljust(length, b"\0")


def write_at(file: IO[bytes], offset: int, data: bytes | bytearray | memoryview) -> None:
    while data:
        written = os.pwrite(file.fileno(), data, offset)
        offset, data = offset + written, data[written:]
