import os
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bassline.common.address import Address
from bassline.common.errors import InvalidError
from bassline.common.limits import MAX_TARGETS
from bassline.initiator.source import RemoteSource, name_from, parse_source, parse_target


@pytest.mark.parametrize(
    ("text", "source"),
    [
        ("bass://host/a.img", ((("host", 13260),), "a.img")),
        (" BASS://[::1]:7/vms/a%20b%25.img\n", ((("::1", 7),), "vms/a b%.img")),
        ("bass://host/100% é", ((("host", 13260),), "100% é")),
        ("disks/a:b%20.img", Path("disks/a:b%20.img")),
    ],
)
def test_a_source_is_a_uri_or_a_path(text, source):
    assert parse_source(text) == source


@pytest.mark.parametrize(
    "text",
    [
        *("", "bass://host", "bass:///a", "bass:/host/a", "nbd://host/a", "bass://me@host/a"),
        *("bass://host/a?b", "bass://host/%2e%2e/a", "bass://host//a", "bass://host/a%00"),
    ],
)
def test_what_is_neither_is_refused(text):
    with pytest.raises(InvalidError):
        parse_source(text)


@given(st.binary(min_size=1).filter(lambda n: n.strip(b".") and not set(n) & set(b"/\0")))
def test_any_file_name_survives_its_uri(name):
    source = RemoteSource((Address("host", 1), Address("::1", 2)), os.fsdecode(name))
    assert parse_source(str(source)) == source


@pytest.mark.parametrize("text", ["host/vms", "host:13260/vms/", "bass://host/vms"])
def test_a_target_needs_no_scheme(text):
    assert parse_target(text) == ((("host", 13260),), "vms")


@pytest.mark.parametrize(
    ("targets", "meant"),
    [
        ("b,a:7", "b:13260,a:7"),
        ("a:1 , [::1],\t[::2]:3", "a:1,[::1]:13260,[::2]:3"),
        ("a,b,A:13260,a:1", "a:13260,b:13260,a:1"),
        (",".join("a" * 100), "a:13260"),
    ],
)
def test_several_targets_keep_their_order_and_count_once(targets, meant):
    assert str(parse_source(f"bass://{targets}/x,y")) == f"bass://{meant}/x%2Cy"
    assert str(parse_target(targets)) == f"bass://{meant}/"


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        *((f"bass://{targets}/v", "empty entry") for targets in ("a,", ",a", "a, ,b", ",")),
        ("bass://a,bass://b/v", "repeats its scheme"),
        ("bass://a/v, bass://b/v", "repeats its scheme"),
        ("bass://a,::1/v", "'::1' is not an address"),
        ("bass://a b/v", "not an address"),
        (f"bass://{','.join(f'a:{n}' for n in range(MAX_TARGETS + 1))}/v", "can name 16 targets"),
    ],
)
def test_a_bad_list_of_targets_is_explained(text, complaint):
    with pytest.raises(InvalidError, match=complaint):
        parse_source(text)


def test_sources_with_a_target_in_common_are_in_one_pool():
    top = parse_source("bass://a,b/vms/top")
    for targets in ("a,b", "b,a", "B", "c,a"):
        assert name_from(top, parse_source(f"bass://{targets}/base")) == "../base"
    with pytest.raises(InvalidError, match="on one target"):
        name_from(top, parse_source("bass://c,a:1/base"))
