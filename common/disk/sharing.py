"""One descriptor for each file that is being read, however many times it has been opened.

Reads name their own offsets and readers all hold the same locks, so they lose nothing by sharing.
Each reader still opens the file first: that is what checks its rights.
"""

import os
import threading
from collections import Counter
from collections.abc import Hashable

_lock = threading.Lock()
_descriptors: dict[Hashable, int] = {}
_readers: Counter[Hashable] = Counter()


def share(key: Hashable, fd: int) -> int:
    """Takes a descriptor over, and gives the one to use until unshare()."""
    with _lock:
        _readers[key] += 1
        shared = _descriptors.setdefault(key, fd)
    if shared != fd:
        os.close(fd)
    return shared


def unshare(key: Hashable) -> None:
    with _lock:
        _readers[key] -= 1
        if _readers[key]:
            return
        del _readers[key]
        fd = _descriptors.pop(key)
    os.close(fd)
