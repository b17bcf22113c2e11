import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bassline.common.device import Extent
from bassline.common.errors import ProtocolError
from bassline.common.wire.messages import Message, decode_extents, encode, encode_extents


@given(st.text(), st.integers(), st.booleans())
def test_fields_come_back_and_unknown_ones_are_ignored(name, size, force):
    message = Message.decode(memoryview(encode(name=name, size=size, force=force, later=[1])))
    found = message.need("name", str), message.need("size", int), message.need("force", bool)
    assert found == (name, size, force)
    assert message.get("absent", int) is None


BAD = {
    "nothing": b"",
    "a list": b"[]",
    "broken UTF-8": b'{"size":"\xff"}',
    "deep nesting": b"[" * 100_000,
    "a missing key": b"{}",
    "null": b'{"size":null}',
    "a truth value for a number": b'{"size":true}',
    "a fraction": b'{"size":1.0}',
    "infinity": b'{"size":Infinity}',
    "endless digits": b'{"size":' + b"9" * 100_000 + b"}",
}


@pytest.mark.parametrize("what", BAD)
def test_a_bad_message_is_a_protocol_error(what):
    with pytest.raises(ProtocolError):
        Message.decode(BAD[what]).need("size", int)


@given(st.binary())
def test_arbitrary_bytes_are_a_protocol_error(payload):
    with pytest.raises(ProtocolError):
        Message.decode(payload).need("a key that no random bytes spell", int)


@given(st.integers(0, 2**62), st.lists(st.tuples(st.integers(1, 2**40), st.booleans()), min_size=1))
def test_extents_come_back_unless_they_pass_the_range(start, runs):
    extents, end = [], start
    for length, hole in runs:
        extents.append(Extent(end, length, hole))
        end += length
    assert decode_extents(encode_extents(extents), start, end - start) == extents
    with pytest.raises(ProtocolError):
        decode_extents(encode_extents(extents), start, end - start - 1)


@pytest.mark.parametrize("payload", [b"", bytes(8), struct.pack("<Q?", 0, True)])
def test_no_extent_half_of_one_or_an_empty_one_is_refused(payload):
    with pytest.raises(ProtocolError):
        decode_extents(payload, 0, 100)
