"""A command that returns to the shell once it is ready, and goes on running."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path


def fork_until_ready() -> Callable[[Path], None]:
    """Only the child returns, with a function that takes a log file and lets the parent exit.

    Until then the child has the terminal, and the parent exits as the child does.
    """
    waiting, ready = os.pipe()
    if child := os.fork():
        os.close(ready)
        if os.read(waiting, 1):
            sys.exit(0)
        sys.exit(abs(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])))
    os.close(waiting)

    def leave_terminal(log: Path) -> None:
        os.setsid()
        os.chdir("/")
        with open(os.devnull) as nothing, log.open("w") as file:
            for source, fd in ((nothing, 0), (file, 1), (file, 2)):
                os.dup2(source.fileno(), fd)
        with open(ready, "wb", buffering=0) as parent, suppress(BrokenPipeError):
            parent.write(b"1")

    return leave_terminal
