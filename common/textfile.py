"""Small files that people write by hand: secrets and settings."""

import codecs
import logging
import os
from pathlib import Path

from bassline.common.errors import InvalidError, quoted, trying_to
from bassline.common.limits import KIB

log = logging.getLogger(__name__)

_MAX_SECRET = 4 * KIB
_WEAK_SECRET = 16


def read_small_file(path: Path, limit: int) -> bytes:
    """The file's bytes; as UTF-8 without the mark, if a byte-order mark says that it is text."""
    with trying_to(f"read {path}"), path.open("rb") as file:
        content = file.read(limit + 1)
    if len(content) > limit:
        raise InvalidError(f"{path} is larger than {limit} bytes; is it the right file?")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        try:
            return content.decode("utf-16").encode()
        except UnicodeError:
            return content
    return content.removeprefix(codecs.BOM_UTF8)


def read_secret(path: Path) -> bytes:
    """A shared secret: the file's lines that are not blank, trimmed and joined by line feeds."""
    lines = read_small_file(path, _MAX_SECRET).splitlines()
    secret = b"\n".join(filter(None, map(bytes.strip, lines)))
    if not secret:
        raise InvalidError(
            f"{path} is empty; give it the other side's secret, "
            "or a new one from `openssl rand -hex 32`"
        )
    if len(secret) < _WEAK_SECRET:
        log.warning(
            "the secret in %s is short enough to guess; `openssl rand -hex 32` makes one", path
        )
    if path.is_file() and os.stat(path).st_mode & 0o004:
        log.warning("every user can read the secret in %s; run `chmod o-r %s`", path, quoted(path))
    return secret
