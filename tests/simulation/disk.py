"""A pool's file: a Disk with a page cache that can lie, a limit to its room, and bad blocks.

The failure model, beside that of power loss:

- When the kernel fails to write the dirty pages, each is either dropped, and shows older bytes, or
  stays in the cache as clean. Writes to such a page are read back but never reach the disk.
- A failure is reported once to each opening, and to a later one only if nobody has heard of it.
- A page of zeros is a hole. Writing anything else there takes room.
- A bad block cannot be read, nor written in part. Writing all of it mends it.
- A power loss may set the times back to any since the last opening, but both of them together.
"""

from bassline.common.errors import NoSpaceError, StorageError
from tests.support.powerloss import Disk

PAGE = 4096
_HOLE = bytes(PAGE)


class PoolDisk(Disk):
    def __init__(self, content, power, *, name):
        super().__init__(content, power, name=name)
        self.medium = name
        self.modified = self.changed = self._clock = 1
        self.lying, self.bad = set(), set()
        """Page numbers."""
        self.capacity = None
        """In pages."""
        self.failures = self.failures_heard = 0
        self.on_write = lambda offset, data: None
        self._earlier_times = [(1, 1)]
        self._dirty_again = set()

    # Faults.

    def fail_writeback(self):
        if not self._unsynced:
            return
        self.failures += 1
        self.durable[:] = self.survivor()
        spans = {(at // PAGE, (at + len(data) - 1) // PAGE) for _, at, data in self._unsynced}
        self._unsynced.clear()
        kept = self.power.rng.choice([0, 0.5, 1])
        for number in sorted({n for first, last in spans for n in range(first, last + 1)}):
            if self.power.rng.random() < kept:
                self.lying.add(number)
            else:
                self._drop(number)

    def fill_up(self, spare=0):
        self.capacity = self._used() + spare

    def overwrite(self, content, *, modified=None):
        """As another program does, which may then set the time back."""
        self.content[:] = self.durable[:] = content
        self.lying.clear()
        self._unsynced.clear()
        self._touch()
        self.modified = modified or self.modified
        self._earlier_times = [(self.modified, self.changed)]

    def lose_unsynced(self):
        super().lose_unsynced()
        self.lying.clear()
        self.failures_heard = self.failures
        self.modified, self.changed = self.power.rng.choice(self._earlier_times)
        self.sync_times()

    # What the target does.

    def drop_cache(self):
        """Only pages that the kernel calls clean go."""
        for number in sorted(self.lying - self._dirty_again):
            self._drop(number)

    def sync(self, version):
        self._dirty_again.clear()
        if "flush" in self.failing:
            self.fail_writeback()
            self.failures_heard = self.failures
            self.raise_if_failing("flush")
        super().sync(version)

    def sync_times(self):
        self._earlier_times = [(self.modified, self.changed)]

    def require_readable(self, offset, length):
        if any(
            number * PAGE < offset + length and offset < (number + 1) * PAGE for number in self.bad
        ):
            raise StorageError(f"cannot read a bad block of {self.name}")

    def put_what_fits(self, offset, data):
        """Gives the offset, length and error of each part that failed."""
        if self.capacity is None and not (self.bad or self.lying):
            self.put(offset, data)
            return []
        failed, data = [], memoryview(data)
        while data:
            part, data = data[: PAGE - offset % PAGE], data[PAGE - offset % PAGE :]
            try:
                self._put_in_page(offset, bytes(part))
            except _RefusedError as refusal:
                failed.append((offset, len(part), refusal.args[0]))
            offset += len(part)
        return failed

    def put(self, offset, data):
        self.on_write(offset, data)
        self._touch()
        super().put(offset, data)

    def resize(self, size):
        self._touch()
        super().resize(size)
        self.lying = {number for number in self.lying if number * PAGE < size}

    def _put_in_page(self, offset, data):
        number = offset // PAGE
        page = self.content[number * PAGE : (number + 1) * PAGE]
        if number in self.bad and len(data) < len(page):
            raise _RefusedError(StorageError(f"cannot patch a bad block of {self.name}"))
        takes_room = self.capacity is not None and any(data) and not any(page)
        if takes_room and self._used() >= self.capacity:
            raise _RefusedError(NoSpaceError(f"there is no room for {self.name}"))
        self.bad.discard(number)
        if number in self.lying:
            self._dirty_again.add(number)
            self._touch()
            self.content[offset : offset + len(data)] = data
        else:
            self.put(offset, data)

    def _drop(self, number):
        page = slice(number * PAGE, (number + 1) * PAGE)
        self.content[page] = self.durable[page]
        self.lying.discard(number)

    def _used(self):
        pages = (self.content[at : at + PAGE] for at in range(0, len(self.content), PAGE))
        return sum(not _HOLE.startswith(page) for page in pages)

    def _touch(self):
        self._clock += 1
        self.modified = self.changed = self._clock
        self._earlier_times.append((self._clock, self._clock))


class _RefusedError(Exception):
    pass
