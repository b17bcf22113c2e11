"""A disk that stalls or fails on demand, under a real daemon."""

import os
from contextlib import contextmanager
from pathlib import Path

from tests.support.programs import run


class FaultyDisk:
    """Start a daemon with `env=disk.env`. A call is "fdatasync", "pread" or "pwrite"."""

    def __init__(self, folder):
        self._orders = folder / "faulty-disk"
        self._orders.mkdir()
        library, source = self._orders / "shim.so", Path(__file__).with_suffix(".c")
        run("cc", "-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o", library, source)
        self.env = {"LD_PRELOAD": library, "FAULTY_DISK": self._orders}

    def fail(self, name, call, error, *, once=False):
        (self._orders / f"{name}.{call}").write_text(f"{error} {'once' if once else 'always'}")

    def mend(self, name, call):
        (self._orders / f"{name}.{call}").unlink()

    @contextmanager
    def holding(self, name, call):
        """Calls wait until the block is left. It gives a function that waits for the first."""
        os.mkfifo(fifo := self._orders / f"{name}.{call}")
        held = []
        try:
            yield lambda: held.append(os.open(fifo, os.O_WRONLY))
        finally:
            held.append(os.open(fifo, os.O_RDWR))
            fifo.unlink()
            for fd in held:
                os.close(fd)
