import pytest

from bassline.common.address import Address
from bassline.common.errors import InvalidError

ADDRESSES = {"a.b": ("a.b", 9), "a:1": ("a", 1), ":1": ("127.0.0.1", 1), "[::1]": ("::1", 9)}


@pytest.mark.parametrize("text", ADDRESSES)
def test_an_address_may_leave_out_its_host_or_its_port(text):
    assert (address := Address.parse(text, 9)) == ADDRESSES[text]
    assert Address.parse(str(address), 0) == address


@pytest.mark.parametrize("text", ["", "10809", "a:65536", "a:b", "::1", "a b", "a..b"])
def test_what_is_no_address_is_refused(text):
    with pytest.raises(InvalidError):
        Address.parse(text, 9)


def test_a_wildcard_is_not_loopback():
    hosts = "localhost", "127.8.0.1", "::1", "0.0.0.0", "::", "0"
    assert [Address(host, 1).is_loopback() for host in hosts] == [True] * 3 + [False] * 3
