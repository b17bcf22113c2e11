"""`python -m bench.counted FILE MODULE ARGUMENTS...` runs a daemon and counts its Python calls.

The count, over all threads, is always in FILE. A coroutine counts each time that it is resumed.
The turns spent polling do not: their number depends on the time that the peer takes.
"""

import mmap
import runpy
import sys
import threading
from pathlib import Path
from types import FrameType

_SIZE = 8


def calls_in(file: Path) -> int:
    return int.from_bytes(file.read_bytes(), sys.byteorder)


def main() -> None:
    (file := Path(sys.argv.pop(1))).write_bytes(bytes(_SIZE))
    with file.open("r+b") as opened:
        count = memoryview(mmap.mmap(opened.fileno(), _SIZE)).cast("Q")

    def note(frame: FrameType, event: str, _argument: object) -> None:
        if event == "call" and frame.f_code.co_name != "_poll":
            count[0] += 1

    threading.setprofile(note)
    sys.setprofile(note)
    runpy.run_module(sys.argv.pop(1), run_name="__main__")


if __name__ == "__main__":
    main()
