import pytest

from bassline.common.errors import InvalidError
from bassline.common.textfile import read_secret

LINES = "0123456789abcdef", "fedcba9876543210"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", " \n\n\t"])
def test_a_secret_is_the_same_however_it_was_saved(lab, encoding, newline):
    (path := lab.secret()).write_bytes((newline.join(LINES) + newline).encode(encoding))
    assert read_secret(path) == "\n".join(LINES).encode()


@pytest.mark.parametrize(("content", "cause"), [(" \n", "is empty"), ("x" * 5000, "is larger")])
def test_what_cannot_be_a_secret_is_refused(lab, content, cause):
    with pytest.raises(InvalidError, match=cause):
        read_secret(lab.secret(content))


def test_a_weak_or_public_secret_draws_a_warning_that_does_not_show_it(lab, caplog):
    (path := lab.secret("hunter2")).chmod(0o644)
    assert read_secret(path) == b"hunter2"
    assert "short enough to guess" in caplog.text
    assert "chmod o-r" in caplog.text
    assert "hunter2" not in caplog.text
