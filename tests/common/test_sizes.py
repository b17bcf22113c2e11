import pytest

from bassline.common.errors import InvalidError
from bassline.common.sizes import format_size, parse_size

SIZES = {"4096": 4096, "64k": 65536, "1.5G": 3 << 29, "10GiB": 10 << 30, "10 GB": 10**10}
SIZES |= {" 2\u00a0Mi ": 2 << 20, "512 bytes": 512, ".5t": 1 << 39, "0": 0}


@pytest.mark.parametrize("text", SIZES)
def test_sizes_read_as_people_type_them(text):
    assert parse_size(text) == SIZES[text]


@pytest.mark.parametrize("text", ["", "G", "-1", "+1G", "1.5", "1,5G", "1e9", "8E", "9" * 5000])
def test_a_doubtful_size_is_refused(text):
    with pytest.raises(InvalidError):
        parse_size(text)


def test_sizes_are_shown_in_the_largest_unit():
    sizes = 0, 1023, 1536, (1 << 20) - 1, 10 << 30
    assert list(map(format_size, sizes)) == ["0 B", "1023 B", "1.5 KiB", "1 MiB", "10 GiB"]
