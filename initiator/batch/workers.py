"""Threads that work a bounded way ahead of their caller."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

T = TypeVar("T")


class Workers(Generic[T]):
    """Results come back in the order of the jobs."""

    def __init__(self, threads: int) -> None:
        self._pool = ThreadPoolExecutor(threads, "batch")
        self._jobs: deque[Future[T]] = deque()
        self._depth = 2 * threads

    def give(self, job: Callable[[], T]) -> list[T]:
        """With the oldest result, if enough jobs are waiting."""
        self._jobs.append(self._pool.submit(job))
        return [self._jobs.popleft().result()] if len(self._jobs) > self._depth else []

    def rest(self) -> Iterator[T]:
        while self._jobs:
            yield self._jobs.popleft().result()

    def map(self, jobs: Iterable[Callable[[], T]]) -> Iterator[T]:
        for job in jobs:
            yield from self.give(job)
        yield from self.rest()

    def close(self) -> None:
        """Once it returns, no job uses a descriptor any more."""
        self._pool.shutdown(cancel_futures=True)
