"""What a Device owes after a crash, given the requests that it was sent."""

import random

from tests.support import qemu


class Promises:
    """The values that each byte may have after a crash: `flushed`, or one of `since`."""

    def __init__(self, content):
        self.flushed, self.since = bytearray(content), []
        self.sizes = {len(content)}

    async def perform(self, device, verb, *where):
        if verb == "flush":
            await device.flush()
            self._settle(device.size)
        elif verb == "resize":
            self.sizes.add(where[0])
            self.since.append([where[0], bytes(max(device.size - where[0], 0)), False])
            try:
                await device.resize(*where)
            finally:
                self.flushed += bytes(max(where[0] - len(self.flushed), 0))
            self._settle(device.size)
        elif sum(where) <= device.size:  # which a resize that failed can prevent
            offset, length = where
            data = random.Random(offset).randbytes(length) if verb == "write" else bytes(length)
            self.since.append(change := [offset, data, False])
            await getattr(device, verb)(offset, data if verb == "write" else length)
            change[2] = verb != "trim"

    def _settle(self, size):
        doubts = []
        for offset, data, certain in self.since:
            if certain:
                self.flushed[offset : offset + len(data)] = data
            else:
                doubts.append([offset, data, False])
        self.flushed, self.since, self.sizes = self.flushed[:size], doubts, {size}

    def frozen(self):
        return bytes(self.flushed), [change[:2] for change in self.since], set(self.sizes)


def assert_kept(got, flushed, since, sizes):
    assert len(got) in sizes
    expected = bytearray(flushed[: len(got)].ljust(len(got), b"\0"))
    for offset, data in since:
        for at, value in enumerate(data[: max(len(got) - offset, 0)], offset):
            if got[at] == value:
                expected[at] = value
    qemu.assert_same(got, expected)
