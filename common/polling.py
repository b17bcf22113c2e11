"""Staying awake for a peer that is about to answer.

With one request at a time, most of each is spent waiting for some process to be woken. So once a
peer's messages follow ours closely, the event loop polls for the next one instead of sleeping.
That costs at most _WINDOW_NS of processor time a message, and stops with the first that is later.
"""

import asyncio
import os
from time import perf_counter_ns

# Two daemons and a client on one machine, each woken from idle. No network is this quick.
_WINDOW_NS = int(os.environ.get("W", 200)) * 1000
# Prompt messages in a row that it takes. A peer with a queue seldom has as many lone ones.
_STREAK = 4


class Poller:
    """One connection's."""

    enabled = False
    """Only in our own processes. A program that uses the API has other work for its loop."""

    def __init__(self) -> None:
        self.heard_ns = 0
        """When bytes last came, in perf_counter_ns()."""
        self._loop = asyncio.get_running_loop()
        self._sent_ns = self._streak = 0
        self._polling = False

    def expect(self) -> None:
        """Notes that the only message under way has gone, so that the peer's is the next thing."""
        prompt = self.heard_ns < self._sent_ns + _WINDOW_NS
        self._streak = self._streak + 1 if prompt else 0
        self._sent_ns = perf_counter_ns()
        if self._streak >= _STREAK and self.enabled and not self._polling:
            self._polling = True
            self._loop.call_soon(self._poll)

    def _poll(self) -> None:
        """A loop that has a callback to run looks at its sockets without waiting."""
        self._polling = self.heard_ns < self._sent_ns > perf_counter_ns() - _WINDOW_NS
        if self._polling:
            os.sched_yield()  # the peer may need this very processor
            self._loop.call_soon(self._poll)
