"""What each kernel should do, in plain Python. The choices come from a seed or from a fuzzer."""

import itertools
import os
import random
import re
import struct
from itertools import compress

from bassline.common.kernels import ffi, lib
from tests.support.kernels import exact

PAGE, SUB_BLOCK, ENTRY = 4096, 512, struct.Struct("<QI")


def table_of(pairs):
    """A table and its size, as arguments."""
    return sized(b"".join(ENTRY.pack(*pair) for pair in pairs))


def sized(data):
    return exact(data), len(data)


def pairs_in(table, size):
    return list(ENTRY.iter_unpack(ffi.buffer(table, size)))


def check_summary(table):
    summary = ffi.new("struct table_summary *")
    accepted = lib.table_summarise(*sized(table), summary)
    pairs = [] if len(table) % ENTRY.size else list(ENTRY.iter_unpack(table))
    ranges = [(offset, offset + length) for offset, length in pairs]
    assert accepted == (not len(table) % ENTRY.size and all(a < b < 2**63 for a, b in ranges))
    if accepted:
        assert summary.start == min((start for start, _ in ranges), default=0)
        assert summary.end == max((end for _, end in ranges), default=0)
        assert summary.total == sum(length for _, length in pairs)
        assert summary.ascending == all(a[1] <= b[0] for a, b in itertools.pairwise(ranges))


def distance(rng, most):
    """From nothing to `most`, and often at or beside an edge that matters."""
    unit = rng.choice([1, 1, 12, 64, SUB_BLOCK, PAGE, most])
    return max(0, min(most, unit * rng.randrange(4) + rng.choice([0, 0, -1, 1, rng.randrange(99)])))


def noise(rng, size):
    return random.Random(rng.randrange(256)).randbytes(size)


def check_disk(rng, disk, model):
    """One batch of writes, then one of reads."""
    pairs, at = [], distance(rng, len(model) // 3)
    for _ in range(rng.randrange(12)):
        at += distance(rng, 3 * PAGE)
        if (length := min(distance(rng, len(model) // 2) or 1, len(model) - at)) > 0:
            pairs.append((at, length))
            at += length
    parts = [noise(rng, length) for _, length in pairs]
    assert lib.disk_write(disk, *table_of(pairs), *sized(b"".join(parts))) == 0
    for (offset, length), part in zip(pairs, parts, strict=True):
        model[offset : offset + length] = part
    assert os.pread(disk.fd, len(model) + 1, 0) == model

    pairs = [(offset // 2, length) for offset, length in reversed(pairs)] + [(len(model) - 1, 1)]
    expected = b"".join(model[offset : offset + length] for offset, length in pairs)
    data, size = sized(bytes(len(expected)))
    assert lib.disk_read(disk, *table_of(pairs), data, size) == 0
    assert ffi.buffer(data)[:] == expected


def runs(flags):
    """The (offset, length) of each run of non-zero bytes."""
    return [(run.start(), len(run[0])) for run in re.finditer(rb"[^\0]+", flags)]


class PageMapModel:
    """A page map over a pretend disk, with a byte for each of its bits. Nothing is ever evicted."""

    def __init__(self, pages, rng, size, whole_pages):
        self.rng, self.size, self.whole_pages = rng, size, whole_pages
        self.page_map = lib.page_map_new(pages, size, whole_pages)
        self.disk = bytearray(noise(rng, size))
        self.content, self.valid, self.dirty = (bytearray(size) for _ in range(3))
        self.comparing = True
        self.written, self.tentative = set(), set()
        """Pages, by their offsets, until a flush."""

    def close(self):
        lib.page_map_resize(self.page_map, 0)
        lib.page_map_free(self.page_map)

    def step(self):
        usual = [self.write, self.write, self.discard, self.fetch, self.send]
        self.rng.choice([*usual, *usual, self.flush, self.widen, self.doubt])()
        start, end = self._range()
        data, size = sized(bytes(end - start))
        assert lib.page_map_read(self.page_map, start, data, size) == (
            0 not in self.valid[start:end]
        )
        assert 0 in self.valid[start:end] or ffi.buffer(data)[:] == self.content[start:end]
        held = runs(self.valid)
        data, size = sized(bytes(self.valid.count(1)))
        assert lib.page_map_gather(self.page_map, *table_of(held), data, size)
        assert ffi.buffer(data)[:] == b"".join(self.content[at : at + n] for at, n in held)
        assert lib.page_map_dirty_bytes(self.page_map) == self.dirty.count(1)
        assert lib.page_map_dirty_pages(self.page_map) == len(self._dirty_pages(0, self.size))
        numbers = ffi.new("uint64_t[]", room := self.size // PAGE + 1)
        count = lib.page_map_list_unclean(self.page_map, start, end - start, numbers, room)
        assert list(numbers[0:count]) == self._dirty_pages(start, end)
        self._look_up_batch()

    def _look_up_batch(self):
        """Ranges in any order, some of them cut to what is valid."""
        spans = [self._range() for _ in range(self.rng.randrange(4))]
        spans += [(at, at + n) for at, n in runs(self.valid)[: self.rng.randrange(3)]]
        spans = spans[:: self.rng.choice([1, -1])]
        table = table_of([(start, end - start) for start, end in spans])
        held = [0 not in self.valid[start:end] for start, end in spans]
        found = b"".join(self.content[slice(*span)] for span in compress(spans, held))
        assert lib.page_map_count_held(self.page_map, *table) == len(found)
        data, marks, rest = (sized(bytes(n)) for n in (len(found), len(spans), table[1]))
        size = lib.page_map_gather_held(self.page_map, *table, *data, *marks, *rest)
        assert (ffi.buffer(data[0])[:], ffi.buffer(marks[0])[:]) == (found, bytes(held))
        missed = [(a, z - a) for (a, z), hit in zip(spans, held, strict=True) if not hit]
        assert pairs_in(rest[0], size) == missed
        below = sized(b"".join(self.disk[slice(*span)] for span in spans))
        assert lib.page_map_patch(self.page_map, *table, *below)
        patched = bytearray(self.disk)
        for at, length in runs(self.dirty):
            patched[at : at + length] = self.content[at : at + length]
        assert ffi.buffer(below[0])[:] == b"".join(patched[slice(*span)] for span in spans)
        dirty = any(self._dirty_pages(*span) for span in spans)
        assert lib.page_map_any_unclean(self.page_map, *table) == dirty
        assert lib.count_pages(*table) == sum(len(self._pages(*span)) for span in spans)

    def _range(self):
        start = PAGE * self.rng.randrange(self.size // PAGE + 1) + distance(self.rng, PAGE)
        start = min(start, self.size - 1)
        return start, start + (distance(self.rng, self.size - start) or 1)

    def _pages(self, start, end):
        return [(at, min(at + PAGE, self.size)) for at in range(start - start % PAGE, end, PAGE)]

    def _dirty_pages(self, start, end):
        return [low // PAGE for low, high in self._pages(start, end) if 1 in self.dirty[low:high]]

    def write(self):
        start, end = self._range()
        data = self.content[start:end] if self.rng.randrange(2) else noise(self.rng, end - start)
        data = bytearray(data)
        for _ in range(self.rng.randrange(6)):
            data[distance(self.rng, len(data) - 1)] ^= 1 << self.rng.randrange(8)
        if self.whole_pages or self.rng.randrange(2):
            taken = lib.page_map_write(self.page_map, start, *sized(data))
        else:
            cut = self.rng.randrange(len(data))
            parts = [(start + cut, len(data) - cut), (start, cut)][: 1 + bool(cut)]
            swapped = sized(data[cut:] + data[:cut])
            assert lib.page_map_write_all(self.page_map, *table_of(parts), *swapped) == len(parts)
            taken = len(data)
        for low, high in self._pages(start, end):
            if self.whole_pages:
                if (start > low or end < high) and 0 in self.valid[low:high]:
                    end = max(low, start)
                    break
                self.dirty[low:high] = b"\1" * (high - low)
        assert taken == end - start
        for at, byte in enumerate(data[:taken], start):
            blind = not self.comparing or at - at % PAGE in self.tentative
            self.dirty[at] |= blind or not self.valid[at] or self.content[at] != byte
            self.content[at], self.valid[at] = byte, 1
        pages = self._pages(start, end) if taken else []
        self.written |= {low for low, high in pages if 1 in self.dirty[low:high]}

    def doubt(self):
        self.comparing = bool(self.rng.randrange(3))
        lib.page_map_set_comparing(self.page_map, self.comparing)

    def flush(self):
        """What comes while it runs is not covered."""
        flush, covered, self.written = lib.page_map_begin_flush(self.page_map), self.written, set()
        self.write()
        lib.page_map_end_flush(self.page_map, flush, drained := bool(self.rng.randrange(3)))
        if self.comparing:
            self.tentative = set()
        if not (self.comparing and drained):
            self.written |= covered

    def widen(self):
        (start, end), before = self._range(), self.dirty[:]
        for low, high in self._pages(start, end):
            changed = low in self.written or 1 in self.dirty[low:high]
            if changed and low not in self.tentative and 0 not in self.valid[low:high]:
                self.dirty[low:high] = self.valid[low:high]
        assert lib.page_map_widen(self.page_map, start, end - start) == (self.dirty != before)

    def _with_gaps(self):
        """The dirty bytes, and the gaps that are sent with them."""
        sent = self.dirty[:]
        for (offset, length), (after, _) in itertools.pairwise(runs(self.dirty)):
            gap, page = slice(offset + length, after), after - after % PAGE
            is_small = gap.start > page and after - gap.start <= ENTRY.size
            if is_small and page not in self.tentative and 0 not in self.valid[gap]:
                sent[gap] = self.valid[gap]
        return sent

    def discard(self):
        (start, end), keep_dirty = self._range(), bool(self.rng.randrange(2))
        lib.page_map_discard(self.page_map, start, end - start, keep_dirty)
        if not keep_dirty:
            self.dirty[start:end] = bytes(end - start)
        self.valid[start:end] = self.dirty[start:end]
        gone = {low for low, high in self._pages(start, end) if 1 not in self.valid[low:high]}
        self.written -= gone
        self.tentative -= gone

    def fetch(self):
        start, end = self._range()
        pages, holes = self._pages(start, end), bytearray(self.size)
        for at in range(pages[0][0], pages[-1][1], SUB_BLOCK):
            if 0 in (block := self.valid[at : at + SUB_BLOCK]):
                holes[at : at + len(block)] = b"\1" * len(block)
        wanted, shared = table_of([(start, end - start)]), ffi.new("bool *", True)
        missing, room = sized(bytes(len(pages) * 4 * ENTRY.size))
        size = lib.page_map_begin_fetch(self.page_map, *wanted, missing, room, shared)
        assert (pairs_in(missing, size), shared[0]) == (runs(holes), False)
        self.write()  # whose bytes are newer than those on their way
        data = sized(b"".join(self.disk[at : at + length] for at, length in runs(holes)))
        failed = not self.rng.randrange(4)
        data, tentative = (ffi.NULL, 0) if failed else data, not self.rng.randrange(3)
        assert lib.page_map_end_fetch(self.page_map, missing, size, *data, tentative)
        lib.page_map_unpin(self.page_map, *wanted)
        for low, high in pages if tentative and not failed else []:
            if 1 in holes[low:high]:
                self.dirty[low:high] = self._with_gaps()[low:high]
                self.tentative.add(low)
        for offset, length in [] if failed else runs(holes):
            for at in range(offset, offset + length):
                if not self.valid[at]:
                    self.content[at], self.valid[at] = self.disk[at], 1

    def send(self):
        sent = self._with_gaps()
        numbers = ffi.new("uint64_t[]", count := lib.page_map_dirty_pages(self.page_map))
        assert lib.page_map_list_dirty(self.page_map, numbers, count) == count
        assert list(numbers) == self._dirty_pages(0, self.size)
        table, room = sized(bytes(count * PAGE // 2 * ENTRY.size))
        packed = lib.page_map_begin_send(self.page_map, numbers, count, table, room, count * PAGE)
        size = packed.table_size
        assert (packed.pages, pairs_in(table, size)) == (count, runs(sent))
        assert packed.data_size == sent.count(1)
        self.dirty = bytearray(self.size)
        self.write()  # which must stay dirty however the send ends
        lib.page_map_end_send(self.page_map, table, size, failed := not self.rng.randrange(3))
        for offset, length in runs(sent) if failed else []:
            self.dirty[offset : offset + length] = b"\1" * length


def check_pages(rng, steps):
    """Two page maps in one budget, which must not see each other's pages."""
    pages = lib.pages_new(32, 32)
    sizes = 3 * PAGE, 3 * PAGE + 1 + distance(rng, PAGE - 1)
    models = [PageMapModel(pages, rng, size, not rng.randrange(4)) for size in sizes]
    for _ in range(steps):
        rng.choice(models).step()
        mine, others = models
        assert lib.page_map_allowance(mine.page_map) == 32 - lib.page_map_dirty_pages(
            others.page_map
        )
    for model in models:
        model.close()
    lib.pages_free(pages)
