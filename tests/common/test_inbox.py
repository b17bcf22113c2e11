import random
import struct

from hypothesis import given
from hypothesis import strategies as st

from bassline.common.inbox import Inbox
from bassline.common.limits import KIB
from tests.support.feeding import feed, parse_all

LENGTH = struct.Struct("<I")
SIZES = st.integers(0, 100) | st.integers(15 * KIB, 17 * KIB) | st.integers(140 * KIB, 200 * KIB)


class Payloads:
    size = None

    def __call__(self, inbox):
        if self.size is None and (header := inbox.unpack(LENGTH)) is not None:
            (self.size,) = header
        if self.size is None or (payload := inbox.take(self.size)) is None:
            return None
        self.size = None
        return payload


def framed(payloads):
    return b"".join(LENGTH.pack(len(payload)) + payload for payload in payloads)


@given(st.lists(SIZES, max_size=8), st.lists(SIZES.map(lambda n: n + 300), min_size=1))
def test_payloads_stay_whole_however_they_arrive_and_whatever_follows(sizes, steps):
    payloads = [random.Random(size).randbytes(size) for size in sizes]
    assert parse_all(Payloads(), framed(payloads) + b"end", steps) == (payloads, 3)


def test_bytes_that_nobody_parses_yet_are_all_kept():
    inbox, data = Inbox(), random.Random(0).randbytes(500 * KIB)
    list(feed(inbox, data))
    assert inbox.skip(5) == 5
    assert inbox.take(len(data) - 6) == data[5:-1]
    assert (inbox.skip(9), len(inbox)) == (1, 0)


def test_payloads_that_just_overflow_it_do_not_make_it_grow():
    inbox, parse = Inbox(), Payloads()
    capacity = len(inbox.space())
    for _ in feed(inbox, framed([bytes(capacity + KIB)])):
        parse(inbox)
    assert len(inbox.space()) == capacity


def test_clear_drops_half_a_payload():
    inbox = Inbox()
    list(feed(inbox, b"half"))
    assert inbox.take(1000 * KIB) is None
    inbox.clear()
    assert len(inbox) == 0
    assert len(inbox.space()) < 200 * KIB
