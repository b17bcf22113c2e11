import random
import struct

import pytest
from crc32c import crc32c
from hypothesis import given
from hypothesis import strategies as st

from bassline.common import errors
from bassline.common.errors import ProtocolError
from bassline.common.limits import MAX_LOGIN_PAYLOAD
from bassline.common.wire import frames
from bassline.common.wire.frames import HEADER_SIZE, MAX_PAYLOAD, Codec, Frame, Op
from tests.support.feeding import parse_all


def unsigned(bits):
    return st.integers(0, 2**bits - 1)


FRAMES = st.builds(Frame, *map(unsigned, (8, 16, 64, 64)), st.binary(), *map(unsigned, (8, 16, 32)))
SAMPLE = Frame(Op.WRITE, handle=2, offset=3, length=4, payload=b"123456789", flags=1, tag=7)


def encode(frame, codec=None):
    return (codec or Codec()).header(frame, frame.tag) + frame.payload


def test_a_payloads_digest_agrees_with_a_second_implementation_at_any_size_and_alignment():
    rng = random.Random(0)
    noise = memoryview(rng.randbytes(MAX_PAYLOAD + 64))
    for size in [*range(2100), *(rng.randrange(MAX_PAYLOAD) for _ in range(200))]:
        table, payload = rng.randbytes(rng.choice([0, 12, 1200])), noise[size % 64 :][:size]
        header = Codec().header(Frame(Op.WRITE, payload=payload), 1, table)
        assert struct.unpack_from("<I", header, 32) == (crc32c(table + payload),)


def test_the_layout_never_changes():
    fields = bytes.fromhex(
        "424c 22 01 0000 0200 07000000 09000000 0300000000000000 0400000000000000 839206e3"
    )
    assert encode(SAMPLE) == fields + struct.pack("<I", crc32c(fields)) + b"123456789"


@given(
    st.lists(FRAMES, max_size=5),
    st.binary(max_size=HEADER_SIZE - 1),
    st.lists(st.integers(1, 200), min_size=1),
    st.booleans(),
)
def test_frames_come_out_as_they_went_in_however_they_are_split(sent, trailing, steps, digests):
    codec = Codec()
    codec.digests = digests
    stream = b"".join(encode(frame, codec) for frame in sent) + trailing
    assert parse_all(codec.decode, stream, steps) == (sent, len(trailing))


def test_a_table_travels_in_front_of_the_payload():
    stream = Codec().header(SAMPLE, 7, b"table") + b"123456789"
    assert parse_all(Codec().decode, stream, 1)[0] == [SAMPLE._replace(payload=b"table123456789")]


@pytest.mark.parametrize("digests", [True, False])
def test_any_flipped_bit_is_refused_and_in_a_header_even_without_digests(digests):
    for bit in range(8 * (len(encode(SAMPLE)) if digests else HEADER_SIZE)):
        codec = Codec()
        codec.digests = digests
        damaged = bytearray(encode(SAMPLE, codec))
        damaged[bit // 8] ^= 1 << bit % 8
        with pytest.raises(ProtocolError):
            parse_all(codec.decode, damaged)


@pytest.mark.parametrize("limit", [MAX_LOGIN_PAYLOAD, MAX_PAYLOAD])
def test_a_payload_over_the_limit_is_refused_on_its_header_alone(limit):
    codec, largest = Codec(), Frame(Op.WRITE, payload=bytes(limit))
    codec.max_payload = limit
    assert parse_all(codec.decode, encode(largest)) == ([largest], 0)
    with pytest.raises(ProtocolError, match="is over"):
        parse_all(codec.decode, codec.header(largest, 0, b"x"))


@given(st.sampled_from([b"", b"BL"]), st.binary(min_size=HEADER_SIZE))
def test_arbitrary_bytes_are_a_protocol_error(magic, rest):
    with pytest.raises(ProtocolError):
        parse_all(Codec().decode, magic + rest)


@pytest.mark.parametrize("kind", frames.STATUSES.values())
def test_an_error_keeps_its_class_and_arrives_as_one_harmless_line(kind):
    error = frames.error_of(frames.error_reply(kind("a\nb\x1b\udc80" + "é" * 5000)))
    assert type(error) is kind
    assert str(error).startswith(r"a\nb\x1b\udc80é")


def test_an_unknown_status_is_a_storage_error():
    assert type(frames.error_of(Frame(Op.REPLY, status=999))) is errors.StorageError
