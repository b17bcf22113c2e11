"""A SOURCE: bass://HOST[:PORT]/VOLUME, with one target or several, or a local path."""

import os
import posixpath
import re
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

from bassline.common.address import Targets, join_targets, parse_targets, unordered
from bassline.common.errors import DeniedError, InvalidError
from bassline.common.names import check_volume_name

_URI = re.compile(r"([a-z][a-z0-9+.-]*)://([^/]*)/?(.*)", re.IGNORECASE | re.DOTALL)
_FORM = "bass://HOST[:PORT]/VOLUME"


class RemoteSource(NamedTuple):
    targets: Targets
    name: str

    def __str__(self) -> str:
        return f"bass://{join_targets(self.targets)}/{quote(os.fsencode(self.name))}"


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
    if re.search(r",\s*bass://", text, re.IGNORECASE):
        raise InvalidError(f"{text} repeats its scheme; write bass://HOST,HOST/VOLUME")
    if "?" in path or "#" in path:
        raise InvalidError(f"in a volume's name write ? as %3F and # as %23: {text}")
    name = os.fsdecode(unquote_to_bytes(os.fsencode(path)))
    return RemoteSource(parse_targets(host), name)


def same_pool(a: RemoteSource, b: RemoteSource) -> bool:
    """All targets of a source serve one pool, so one in common is enough."""
    return not unordered(a.targets).isdisjoint(unordered(b.targets))


def spelt_like(model: Source, source: Source) -> Source:
    """`source` with the targets of `model` if they are in one pool, so that the two compare."""
    if isinstance(model, Path) or isinstance(source, Path) or not same_pool(model, source):
        return source
    return source._replace(targets=model.targets)


def with_suffix(source: Source, suffix: str) -> Source:
    """A neighbour whose name is the source's with something added."""
    if isinstance(source, Path):
        return source.with_name(source.name + suffix)
    return source._replace(name=source.name + suffix)


def follow(source: Source, name: str) -> Source:
    """What a name in an image stands for: it is relative to that image, and stays in its pool."""
    if isinstance(source, Path):
        path = source.parent / name
        # Or a chain of names with ".." in each would make ever longer paths.
        return Path(os.path.realpath(path.parent), path.name) if ".." in path.parts else path
    joined = posixpath.normpath(posixpath.join(posixpath.dirname(source.name), name))
    if joined.startswith("/") or ".." in joined.split("/"):
        raise outside_the_pool(source, name)
    return source._replace(name=check_volume_name(joined))


def outside_the_pool(image: Source, name: str) -> DeniedError:
    return DeniedError(
        f"{image} names {name}, which is not a name inside its pool; copy that file into the pool, "
        "and give the image its relative name with `qemu-img rebase -u -b NAME -F FORMAT IMAGE`"
    )


def name_from(source: Source, other: Source) -> str:
    """The relative name that leads from an image to another: the reverse of follow()."""
    if isinstance(source, Path) and isinstance(other, Path):
        there = os.path.join(os.path.realpath(other.parent), other.name)
        return os.path.relpath(there, os.path.realpath(source.parent))
    if isinstance(source, Path) or isinstance(other, Path) or not same_pool(source, other):
        raise InvalidError(f"{source} and {other} must be on one target, or both local")
    return posixpath.relpath(f"/{other.name}", posixpath.dirname(f"/{source.name}"))
