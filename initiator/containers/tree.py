"""A file system in memory, but for its files' bytes: what every source becomes before a build.

Names are bytes, since they need not be text. A hard link is the same Node under two names.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

from bassline.common.segments import Buffer


@dataclass(slots=True, eq=False)
class Node:
    mode: int
    """With the file's type."""
    uid: int = 0
    gid: int = 0
    mtime_ns: int = 0
    size: int = 0
    """Of a regular file."""
    rdev: int = 0
    target: bytes = b""
    """Of a symbolic link."""
    xattrs: dict[bytes, bytes] | None = None
    """ACLs too, in the kernel's own encoding."""
    children: dict[bytes, "Node"] = field(default_factory=dict)
    content: object = None
    """Whatever its Tree needs to find a regular file's bytes."""


class Tree(Protocol):
    """It blocks, so a build runs it on a thread."""

    root: Node

    def contents(self, files: Iterable[Node]) -> Iterator[tuple[Node, Iterable[Buffer | int]]]:
        """Each file with its bytes, in the order given. A number stands for that many zeros.

        A file's pieces add up to its size, and must be used up before the next file is asked for.
        """


Progress = Callable[[int, int], None]
"""Takes the bytes that are done, and the total."""
