"""The threads that wait for disks, so that the event loop never does.

This is not a ThreadPoolExecutor for two reasons. Its hand-over passes through several locks, and
so through twice the context switches; and at exit it waits for a thread on a stuck disk.
"""

import asyncio
import errno
import resource
import threading
from collections import deque
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, TypeVar, TypeVarTuple

from bassline.common.errors import BasslineError, BusyError, from_os_error

T = TypeVar("T")
Args = TypeVarTuple("Args")
_Call = tuple[asyncio.Future[Any], str, Callable[..., Any], tuple[Any, ...]]

# A thread starts only when none is idle. Beyond this many, a call first waits to see whether the
# others are merely a burst. If they are stuck it gets one all the same, so no number of stuck disks
# holds up a healthy one. Each volume occupies about ten at most, which bounds them.
_PROMPT_THREADS = 512
_STUCK_SECONDS = 0.1

_calls: SimpleQueue[_Call] = SimpleQueue()
_threads: list[threading.Thread] = []
# An item for each idle thread: unlike a number, a deque can be changed without a lock.
_idle: deque[None] = deque()
# And one for each call that has found no thread.
_unserved: deque[None] = deque()


def submit(attempt: str, function: Callable[[*Args], T], *args: *Args) -> asyncio.Future[T]:
    """Calls `function` on a thread, starting now. An OSError becomes "cannot `attempt`: why"."""
    try:
        _idle.pop()
    except IndexError:
        if len(_threads) >= _PROMPT_THREADS or not _start_thread():
            _unserved.append(None)
            asyncio.get_running_loop().call_later(_STUCK_SECONDS, _serve_one_more)
    outcome: asyncio.Future[T] = asyncio.get_running_loop().create_future()
    _calls.put((outcome, attempt, function, args))
    return outcome


async def blocking(attempt: str, function: Callable[[*Args], T], *args: *Args) -> T:
    """submit() as a coroutine, which starts when it is awaited."""
    return await submit(attempt, function, *args)


def explain(error: OSError, attempt: str) -> BasslineError:
    if error.errno != errno.EMFILE:
        return from_os_error(error, attempt)
    return BusyError(
        f"cannot {attempt}: the process that holds it has its limit of "
        f"{resource.getrlimit(resource.RLIMIT_NOFILE)[0]} open files; "
        "raise its `ulimit -n`, or LimitNOFILE under systemd"
    )


def _start_thread() -> bool:
    thread = threading.Thread(target=_work, name="disk", daemon=True)
    try:
        thread.start()
    except RuntimeError:  # the system's limit, and a call must then wait for those there are
        if not _threads:
            raise
        return False
    _threads.append(thread)
    return True


def _take_unserved() -> bool:
    try:
        _unserved.pop()
    except IndexError:
        return False
    return True


def _serve_one_more() -> None:
    if _take_unserved() and not _start_thread():
        _unserved.append(None)


def _work() -> None:
    while True:
        _call(*_calls.get())


def _call(
    outcome: asyncio.Future[T], attempt: str, function: Callable[..., T], args: tuple[Any, ...]
) -> None:
    result = None
    failure: BaseException | None = None
    try:
        result = function(*args)
    except OSError as error:
        failure = explain(error, attempt)
        failure.__cause__ = error
    except BaseException as error:
        failure = error
    if not (_unserved and _take_unserved()):
        _idle.append(None)
    try:
        outcome.get_loop().call_soon_threadsafe(settle, outcome, result, failure)
    except RuntimeError:  # the loop has closed
        return


def settle(outcome: asyncio.Future[Any], result: object, failure: BaseException | None) -> None:
    if outcome.cancelled():
        return
    if failure is None:
        outcome.set_result(result)
    else:
        outcome.set_exception(failure)
