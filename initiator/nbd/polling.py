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


class Poller:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._deadline = 0
        self._polling = False

    def answered(self, arrival_ns: int) -> None:
        """Notes that a lone request has been answered on the spot."""
        prompt, self._deadline = arrival_ns < self._deadline, perf_counter_ns() + _WINDOW_NS
        if prompt and not self._polling:
            self._polling = True
            self._loop.call_soon(self._poll)

    def _poll(self) -> None:
        """A loop that has a callback to run looks at its sockets without waiting."""
        self._polling = perf_counter_ns() < self._deadline
        if self._polling:
            os.sched_yield()  # the client may need this very processor
            self._loop.call_soon(self._poll)
