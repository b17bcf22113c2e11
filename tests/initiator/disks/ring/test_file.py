"""A ring's file, as the next process finds it."""

import gzip
import os
import random
import sys
from collections import deque
from pathlib import Path

import pytest

from bassline.common.errors import InvalidError, UnsupportedError
from bassline.common.limits import KIB, RING_MAX_SIZE
from bassline.common.segments import ENTRY
from bassline.initiator.disks.ring import file
from bassline.initiator.disks.ring.file import Kind


def found_by(open_ring):
    ring = open_ring()
    try:
        return list(ring.records()), (claim := ring.claim()) and claim.need("number", int)
    finally:
        ring.close(remove=False)


def killed_at_each_line(open_ring, action, *arguments, **options):
    """Gives the action's result, and what a kill at each of its lines would have left."""
    states = []

    def trace(frame, event, _):
        if frame.f_code.co_filename == file.__file__:
            states.append(found_by(open_ring))
            return trace
        return None

    sys.settrace(trace)
    try:
        return action(*arguments, **options), states
    finally:
        sys.settrace(None)


@pytest.mark.parametrize("seed", range(3))
def test_a_kill_anywhere_leaves_the_state_before_a_change_or_after_it(open_ring, seed):
    ring, rng = open_ring(), random.Random(seed)
    records, marks, number, wraps = deque(), [], None, 0
    ring.resize(16 * KIB)
    for step in range(400):
        before, choice = (list(records), number), rng.random()
        if choice < 0.65:
            data = rng.randbytes(rng.randint(1, 3000))
            record = Kind.WRITE, ENTRY.pack(step, len(data)), data
            for wrap in False, True:
                fits, states = killed_at_each_line(open_ring, ring.append, *record, wrap=wrap)
                if fits:
                    records.append(record)
                    marks.append((ring.appended, ring.end, record))
                    wraps += wrap
                    break
        elif choice < 0.85 and marks:
            *mark, last = rng.choice(marks[-6:])  # flushes end in any order
            _, states = killed_at_each_line(open_ring, ring.trim, *mark)
            while last in records:
                records.popleft()
        elif choice < 0.95:
            _, states = killed_at_each_line(
                open_ring, ring.resize, rng.choice([0, 8, 16, 24]) * KIB
            )
        else:
            _, states = killed_at_each_line(open_ring, ring.set_claim, {"number": (number := step)})
        after = list(records), number
        assert all(state in (before, after) for state in states)
        assert found_by(open_ring) == after
        assert ring.is_empty == (not records)
    assert wraps > 3


def test_memory_is_taken_and_given_back_as_the_size_says(open_ring):
    ring = open_ring()
    for size in 1024 * KIB, 64 * KIB, 0:
        ring.resize(size)
        assert ring.path.stat().st_blocks * 512 == 4 * KIB + size


@pytest.mark.parametrize("at", [4096, 4100, 4104, 4108, 4115, 4130])
def test_a_damaged_record_is_never_given_out(open_ring, at):
    (ring := open_ring()).resize(4 * KIB)
    ring.append(Kind.WRITE, ENTRY.pack(0, 100), bytes(100))
    with ring.path.open("r+b") as raw:
        os.pwrite(raw.fileno(), bytes([os.pread(raw.fileno(), 1, at)[0] ^ 2]), at)
    with pytest.raises(InvalidError, match="damaged"):
        next(open_ring().records())


def test_a_ring_of_a_later_version_is_refused(open_ring):
    with open_ring().path.open("r+b") as raw:
        os.pwrite(raw.fileno(), b"\2", 8)
    with pytest.raises(UnsupportedError, match="newer Bassline"):
        open_ring()


@pytest.mark.skipif(sys.byteorder != "little", reason="a ring never leaves its host")
def test_a_ring_of_version_1_opens(open_ring, tmp_path):
    sample = gzip.decompress(Path(__file__).with_name("v1.ring.gz").read_bytes())
    (tmp_path / "a.ring").write_bytes(sample)
    os.truncate(tmp_path / "a.ring", 4096 + RING_MAX_SIZE)
    assert found_by(open_ring) == (
        [
            (Kind.WRITE, ENTRY.pack(7, 3) + ENTRY.pack(2, 2), b"newer"),
            (Kind.ZERO, ENTRY.pack(100, 200), b""),
            (Kind.ALLOCATED_ZERO, ENTRY.pack(300, 400), b""),
            (Kind.TRIM, ENTRY.pack(4096, 8192), b""),
        ],
        2,
    )
    assert not open_ring().is_of_this_boot
