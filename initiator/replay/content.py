"""The bytes that a replay writes, and the model that checks them.

No written byte is zero. So in the model, a sparse file, zero can mean that a byte is not known.
"""

import os
import random
from typing import IO

from bassline.common.errors import StorageError
from bassline.common.limits import MIB
from bassline.common.segments import Buffer, chunks
from bassline.initiator.replay.scratch import read_at, write_at

# Longer requests are made in pieces.
PIECE = 4 * MIB

_NO_ZERO = b"\1" + bytes(range(1, 256))
_KNOWN = b"\0" + b"\xff" * 255


class Noise:
    """Random bytes, new for each run, from a random one of four million starts for each write."""

    def __init__(self) -> None:
        self._pool = memoryview(os.urandom(2 * PIECE).translate(_NO_ZERO))

    def take(self, length: int) -> memoryview:
        start = int(random.random() * PIECE)
        return self._pool[start : start + length]


class Model:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.checked_bytes = 0

    def write(self, offset: int, data: Buffer) -> None:
        write_at(self._file, offset, data)

    def forget(self, offset: int, length: int) -> None:
        for at, size in chunks(offset, length, PIECE):
            if read_at(self._file, at, size) != (zeros := bytes(size)):
                write_at(self._file, at, zeros)

    def check(self, offset: int, data: Buffer, when: str) -> None:
        expected, got = read_at(self._file, offset, len(data)), bytes(data)
        self.checked_bytes += len(expected) - expected.count(0)
        if got == expected:
            return
        known = int.from_bytes(expected.translate(_KNOWN))
        if wrong := (int.from_bytes(got) ^ int.from_bytes(expected)) & known:
            at = len(got) - (wrong.bit_length() + 7) // 8
            raise StorageError(
                f"verification failed {when}: byte {offset + at} of the volume is "
                f"{got[at]:#04x}, and {expected[at]:#04x} was written"
            )
