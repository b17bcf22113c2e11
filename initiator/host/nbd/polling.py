"""Staying awake for a client that sends one request at a time.

Such a client spends most of each request waiting for us to be woken. So once its requests follow
our replies closely, the event loop polls for the next one instead of sleeping. That costs at most
_WINDOW_NS of processor time a request, and stops with the first request that comes later.
"""

import asyncio
import os
from time import perf_counter_ns

# About two wake-ups of an idle virtual processor.
_WINDOW_NS = 80_000
# Prompt lone requests in a row that it takes. A client with a queue seldom has as many.
_STREAK = 4


class Poller:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._deadline = self._streak = 0
        self._polling = False

    def interrupt(self) -> None:
        """Notes that the client has a queue. Letting that fill makes for cheaper batches."""
        self._deadline = 0

    def answered(self, arrival_ns: int) -> None:
        """Notes that a lone request has been answered on the spot."""
        self._streak = self._streak + 1 if arrival_ns < self._deadline else 0
        self._deadline = perf_counter_ns() + _WINDOW_NS
        if self._streak >= _STREAK and not self._polling:
            self._polling = True
            self._loop.call_soon(self._poll)

    def _poll(self) -> None:
        """A loop that has a callback to run looks at its sockets without waiting."""
        self._polling = perf_counter_ns() < self._deadline
        if self._polling:
            os.sched_yield()  # the client may need this very processor
            self._loop.call_soon(self._poll)
