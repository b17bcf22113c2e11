"""The handshake and the request parser, without a socket."""

import io
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bassline.common.errors import ProtocolError
from bassline.initiator.host.nbd.handshake import Handshake, Step
from bassline.initiator.host.nbd.protocol import decode_request
from tests.support import rawnbd as nbd
from tests.support.feeding import parse_all
from tests.support.memory import MemoryDevice
from tests.support.offering import offering
from tests.support.rawnbd import HELLO, export, option, queries

ALLOCATION = b"base:allocation"
STRUCTURED = nbd.STRUCTURED_REPLY, b""


def handshake(*, read_only=False, tls=False):
    return Handshake(offering(MemoryDevice(bytes(1000), read_only=read_only)), tls=tls)


def last_answer(*options, shake=None):
    stream = HELLO + b"".join(option(*each) for each in options)
    (*_, (raw, step)), _ = parse_all((shake or handshake()).advance, stream)
    replies = nbd.option_replies((source := io.BytesIO(raw)).read, options[-1][0])
    assert not source.read()
    return replies, step


def flags_of(replies):
    return {bit for bit in range(16) if int.from_bytes(replies[0][1][10:]) >> bit & 1}


@pytest.mark.parametrize("step", [1, 7, None])
def test_a_handshake_reads_the_same_however_it_is_split_and_leaves_trailing_bytes(step):
    stream = HELLO + option(nbd.LIST) + option(99, bytes(70_000)) + option(nbd.GO, export())
    answers, left = parse_all(handshake().advance, stream + b"trailing", step)
    assert answers == parse_all(handshake().advance, stream)[0]
    assert [step for _, step in answers] == [Step.NEGOTIATE, Step.NEGOTIATE, Step.TRANSMIT]
    assert left == 8


@pytest.mark.parametrize(("number", "step"), [(nbd.INFO, Step.NEGOTIATE), (nbd.GO, Step.TRANSMIT)])
@pytest.mark.parametrize("name", [b"", b"disk"])
def test_info_and_go_give_size_block_sizes_and_name(number, step, name):
    replies, next_step = last_answer((number, export(name, 1, 3, 999)))
    assert replies[0][1][:10] == struct.pack(">HQ", 0, 1000)
    assert replies[1:] == [
        (nbd.REP_INFO, struct.pack(">HIII", 3, 1, 4096, 32 << 20)),
        (nbd.REP_INFO, b"\0\1disk"),
        (nbd.ACK, b""),
    ]
    assert next_step is step


def test_the_flags_offer_what_the_export_can_do():
    go, writable = (nbd.GO, export()), {0, 2, 3, 5, 6, 8, 10, 11}
    assert flags_of(last_answer(go)[0]) == writable
    assert flags_of(last_answer(STRUCTURED, go)[0]) == writable | {7}
    assert flags_of(last_answer(go, shake=handshake(read_only=True))[0]) == {0, 1, 2, 3, 8, 10}


def test_list_names_the_export():
    assert last_answer((nbd.LIST,))[0] == [(nbd.SERVER, nbd.string(b"disk")), (nbd.ACK, b"")]


@pytest.mark.parametrize("size", [0, 5, 70_000])
@pytest.mark.parametrize("tls", [False, True])
def test_abort_is_acknowledged_whatever_data_it_has(size, tls):
    answer = last_answer((nbd.ABORT, bytes(size)), shake=handshake(tls=tls))
    assert answer == ([(nbd.ACK, b"")], Step.HANG_UP)


@pytest.mark.parametrize(
    ("number", "wanted", "found"),
    [
        (nbd.LIST_META_CONTEXT, [], True),
        (nbd.LIST_META_CONTEXT, [b"base:"], True),
        (nbd.LIST_META_CONTEXT, [b"qemu:"], False),
        (nbd.SET_META_CONTEXT, [], False),
        (nbd.SET_META_CONTEXT, [b"base:"], False),
        (nbd.SET_META_CONTEXT, [b"x:y", ALLOCATION, ALLOCATION], True),
    ],
)
def test_wildcards_list_contexts_but_only_names_select_them(number, wanted, found):
    replies, _ = last_answer(STRUCTURED, (number, queries(*wanted)), shake=(shake := handshake()))
    assert [data[4:] for _, data in replies[:-1]] == [ALLOCATION] * found
    assert shake.allocation == (found and number == nbd.SET_META_CONTEXT)


@pytest.mark.parametrize("data", [queries(), b"short", bytes(70_000)], ids=len)
def test_a_later_selection_replaces_the_first_even_if_it_fails(data):
    first = nbd.SET_META_CONTEXT, queries(ALLOCATION)
    last_answer(STRUCTURED, first, (nbd.SET_META_CONTEXT, data), shake=(shake := handshake()))
    assert not shake.allocation


def test_nothing_is_negotiated_before_tls_and_tls_starts_once():
    for number in (nbd.LIST, nbd.INFO, nbd.GO, nbd.STRUCTURED_REPLY, nbd.SET_META_CONTEXT, 99):
        assert last_answer((number,), shake=handshake(tls=True))[0][0][0] == nbd.TLS_REQD
    assert last_answer((nbd.STARTTLS,), shake=handshake(tls=True))[1] is Step.START_TLS
    twice = last_answer((nbd.STARTTLS,), (nbd.STARTTLS,), shake=handshake(tls=True))
    assert twice[0][0][0] == nbd.INVALID
    with pytest.raises(ProtocolError, match="skipped TLS"):
        parse_all(handshake(tls=True).advance, HELLO + option(nbd.EXPORT_NAME))


@given(st.lists(st.tuples(st.integers(2, 12), st.binary(max_size=24)), min_size=1), st.booleans())
def test_any_option_gets_one_well_formed_answer(options, tls):
    assert last_answer(*options, shake=handshake(tls=tls))[0]


@given(st.sampled_from([b"", HELLO, HELLO + b"IHAVEOPT\0\0\0"]), st.binary(), st.integers(1, 9))
def test_any_bytes_have_the_same_outcome_however_they_are_split(start, rest, step):
    def outcome(parse, step):
        try:
            return parse_all(parse, start + rest, step)
        except ProtocolError as error:
            return str(error)

    assert outcome(handshake().advance, step) == outcome(handshake().advance, None)
    assert outcome(decode_request, step) == outcome(decode_request, None)


FIELDS = st.tuples(*(st.integers(0, 2**bits - 1) for bits in (16, 16, 64, 64, 32)))


@given(st.lists(FIELDS), st.binary(max_size=27), st.sampled_from([1, 5, None]))
def test_requests_come_out_as_they_went_in(requests, trailing, step):
    stream = b"".join(nbd.request(c, at, n, flags, cookie) for flags, c, cookie, at, n in requests)
    decoded, left = parse_all(decode_request, stream + trailing, step)
    assert ([request[1:] for request in decoded], left) == (requests, len(trailing))
