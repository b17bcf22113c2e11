"""A SOURCE: bass://HOST[:PORT]/VOLUME, or a local path."""

import os
import re
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

from bassline.common.address import TARGET_PORT, Address
from bassline.common.errors import InvalidError
from bassline.common.names import check_volume_name

_URI = re.compile(r"([a-z][a-z0-9+.-]*)://([^/]*)/?(.*)", re.IGNORECASE | re.DOTALL)
_FORM = "bass://HOST[:PORT]/VOLUME"


class RemoteSource(NamedTuple):
    address: Address
    name: str

    def __str__(self) -> str:
        return f"bass://{self.address}/{quote(os.fsencode(self.name))}"


Source = RemoteSource | Path


def parse_source(text: str | os.PathLike[str]) -> Source:
    if not isinstance(text, str):
        return Path(text)
    if (source := _parse_uri(text)) is None:
        if not text or "\0" in text:
            raise InvalidError(f"{text!r} is not a source; write {_FORM} or a path")
        return Path(text)
    if not source.name:
        raise InvalidError(f"{text} names no volume; write {_FORM}")
    check_volume_name(source.name)
    return source


def parse_target(text: str) -> RemoteSource:
    """A target, with or without `bass://`. The name is a folder in its pool, or empty."""
    if text.startswith(("/", ".")):
        raise InvalidError(f"{text} is a path, and only a target has a list; write bass://HOST")
    source = _parse_uri(text) or _parse_uri(f"bass://{text.strip()}")
    assert source is not None
    return source._replace(name=source.name.rstrip("/"))


def _parse_uri(text: str) -> RemoteSource | None:
    if not (match := _URI.fullmatch(text.strip())):
        if text.lower().startswith("bass:"):
            raise InvalidError(f"{text} lacks its two slashes; write {_FORM}")
        return None
    scheme, host, path = match.groups()
    if scheme.lower() != "bass" or not host:
        raise InvalidError(f"{text} is not a source; write {_FORM} or a path")
    if "?" in path or "#" in path:
        raise InvalidError(f"in a volume's name write ? as %3F and # as %23: {text}")
    name = os.fsdecode(unquote_to_bytes(os.fsencode(path)))
    return RemoteSource(Address.parse(host, TARGET_PORT), name)
