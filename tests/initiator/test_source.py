import os
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bassline.common.address import Address
from bassline.common.errors import InvalidError
from bassline.initiator.source import RemoteSource, parse_source, parse_target


@pytest.mark.parametrize(
    ("text", "source"),
    [
        ("bass://host/a.img", (("host", 13260), "a.img")),
        (" BASS://[::1]:7/vms/a%20b%25.img\n", (("::1", 7), "vms/a b%.img")),
        ("bass://host/100% é", (("host", 13260), "100% é")),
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
    source = RemoteSource(Address("host", 1), os.fsdecode(name))
    assert parse_source(str(source)) == source


@pytest.mark.parametrize("text", ["host/vms", "host:13260/vms/", "bass://host/vms"])
def test_a_target_needs_no_scheme(text):
    assert parse_target(text) == (("host", 13260), "vms")
