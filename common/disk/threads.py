"""The threads that wait for disks, so that the event loop never does."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

from bassline.common.errors import from_os_error

T = TypeVar("T")
Args = TypeVarTuple("Args")

# Threads start only when none is idle. A volume occupies about ten at most, so dozens of stuck
# disks still leave threads for the healthy ones.
_POOL = ThreadPoolExecutor(512, "disk")


async def blocking(attempt: str, function: Callable[[*Args], T], *args: *Args) -> T:
    """Calls `function` on a thread. An OSError becomes "cannot `attempt`: why"."""
    try:
        return await asyncio.get_running_loop().run_in_executor(_POOL, function, *args)
    except OSError as error:
        raise from_os_error(error, attempt) from error
