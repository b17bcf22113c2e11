"""Reading the headers of a tar file: V7, ustar, GNU and pax, with all four kinds of sparse member.

This is not `tarfile`, which takes a damaged or missing header for the archive's end.

- Every member's bytes lie inside the archive, and its runs in order inside its size.
- An archive ends with a block of zeros and has nothing but zeros after it, unless a digest
  vouches for it: some tools write layers that just stop.
"""

import os
import stat
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bassline.common.errors import InvalidError
from bassline.common.limits import MAX_TAR_HEADER
from bassline.initiator.containers.sources import pax
from bassline.initiator.containers.sources.spans import Span, cut_short
from bassline.initiator.containers.tree import Node

_BLOCK = 512
_ZEROS = bytes(_BLOCK)
_HEADER = struct.Struct("100s8s8s8s12s12s8xc100s6s66x8s8s155s12x")
_HARD_LINK = b"1"
_OLD_SPARSE = b"S"
_LABEL = b"V"
_LONG = {b"L": b"path", b"K": b"linkpath"}
_TYPES = {
    **dict.fromkeys((b"0", b"\0", b"7", _HARD_LINK, _OLD_SPARSE), stat.S_IFREG),
    b"2": stat.S_IFLNK,
    b"3": stat.S_IFCHR,
    b"4": stat.S_IFBLK,
    b"5": stat.S_IFDIR,
    b"D": stat.S_IFDIR,
    b"6": stat.S_IFIFO,
}
_WITHOUT_DATA = b"123456"


class Stored(NamedTuple):
    """Where a regular file's bytes are."""

    span: Span
    runs: Sequence[tuple[int, int]] | None
    """Of a sparse file: the offset and length of each part that `span` holds, one after another."""


class Member(NamedTuple):
    path: bytes
    node: Node
    link: bytes | None
    """The path that it is a hard link to."""
    acls: dict[bytes, list[pax.AclEntry]]
    """Those that came as text, which may name users."""


def is_tar(span: Span) -> bool:
    return span.size >= _BLOCK and ((head := span.read(0, _BLOCK)) == _ZEROS or _adds_up(head))


def members(span: Span, *, vouched: bool = False) -> Iterator[Member]:
    reader = _Reader(span)
    try:
        while not (vouched and reader.at >= span.size) and (member := reader.next()):
            yield member
    except ValueError as error:
        raise InvalidError(f"{span.name} is damaged near byte {reader.at}: {error}") from None
    if not vouched and any(piece != bytes(len(piece)) for piece in span.pieces(reader.at)):
        raise InvalidError(
            f"{span.name} goes on after its end at byte {reader.at}: "
            "it is damaged, or several archives in one file"
        )


def _adds_up(block: bytes) -> bool:
    try:
        return _number(block[148:156]) == sum(block) - sum(block[148:156]) + 8 * ord(" ")
    except ValueError:
        return False


def _text(field: bytes) -> bytes:
    return field.partition(b"\0")[0]


def _number(field: bytes) -> int:
    if field[0] == 0x80:
        return int.from_bytes(field[1:])
    if field[0] == 0xFF:
        return int.from_bytes(field, signed=True)
    if (digits := _text(field).strip()).strip(b"01234567"):
        raise ValueError("a number is malformed")
    return int(digits or b"0", 8)


def _below(limit: int, number: int, what: str) -> int:
    if not 0 <= number < limit:
        raise ValueError(f"{what} is out of range")
    return number


class _Reader:
    def __init__(self, span: Span) -> None:
        self.at = 0
        self._span = span
        self._global: dict[bytes, bytes] = {}

    def _take(self, length: int) -> bytes:
        data = self._span.read(self.at, _below(MAX_TAR_HEADER, length, "a header's size"))
        self.at += length + -length % _BLOCK
        return data

    def next(self) -> Member | None:
        fields: dict[bytes, bytes] = {}
        sparse: list[int] = []
        while (block := self._take(_BLOCK)) != _ZEROS:
            if not _adds_up(block):
                raise ValueError("a header's checksum is wrong")
            kind, size = block[156:157], _number(block[124:136])
            if kind in _LONG:
                fields.setdefault(_LONG[kind], _text(self._take(size)))
            elif kind == b"g":
                self._global.update(pax.records(self._take(size)))
                _below(256, len(self._global), "the number of global records")
            elif kind in b"xX":
                for key, value in pax.records(self._take(size)):
                    fields[key] = value
                    if key in (b"GNU.sparse.offset", b"GNU.sparse.numbytes", b"GNU.sparse.map"):
                        sparse += map(pax.whole_number, value.split(b","))
            elif kind == _LABEL:
                self._take(size)
            else:
                return self._member(block, self._global | fields, sparse)
        if fields:
            raise ValueError("a header is missing")
        return None

    def _member(self, block: bytes, fields: dict[bytes, bytes], sparse: list[int]) -> Member:
        name, mode, uid, gid, size, mtime, kind, link, magic, major, minor, prefix = _HEADER.unpack(
            block
        )

        def number(key: bytes, field: bytes, limit: int) -> int:
            text = fields.get(key)
            return _below(limit, pax.whole_number(text) if text else _number(field), key.decode())

        if kind not in _TYPES:
            raise ValueError(f"members of type {kind.decode('latin-1')!r} cannot be read")
        if magic == b"ustar\0" and prefix[0]:
            name = _text(prefix) + b"/" + name
        path = fields.get(b"GNU.sparse.name") or fields.get(b"path") or _text(name)
        link = fields.get(b"linkpath") or _text(link)
        if b"\0" in path + link:
            raise ValueError("a name has a zero byte in it")
        type_bits = stat.S_IFDIR if kind in b"0\0" and path.endswith(b"/") else _TYPES[kind]
        time = fields.get(b"mtime")
        node = Node(
            type_bits | _number(mode) & 0o7777,
            number(b"uid", uid, 1 << 32),
            number(b"gid", gid, 1 << 32),
            pax.nanoseconds(time) if time else _number(mtime) * 10**9,
        )
        if type_bits == stat.S_IFLNK:
            node.mode, node.target = stat.S_IFLNK | 0o777, link
        elif type_bits in (stat.S_IFCHR, stat.S_IFBLK):
            node.rdev = os.makedev(
                number(b"SCHILY.devmajor", major, 1 << 12),
                number(b"SCHILY.devminor", minor, 1 << 20),
            )
        if kind not in _WITHOUT_DATA:
            size, stored = self._data(block, fields, sparse, number(b"size", size, 1 << 63))
            if type_bits == stat.S_IFREG:
                node.size, node.content = size, stored
        xattrs = pax.xattrs_in(fields)
        acls = dict(pax.acls_in(fields)) if fields else {}
        node.mode = pax.masked(node.mode, acls.get(pax.ACCESS_ACL, []))
        node.xattrs = xattrs if xattrs or acls else None
        return Member(path, node, link if kind == _HARD_LINK else None, acls)

    def _data(
        self, block: bytes, fields: dict[bytes, bytes], sparse: list[int], length: int
    ) -> tuple[int, Stored]:
        """Passes over a member's data, and gives the size of its file."""
        size = None
        if block[156:157] == _OLD_SPARSE:
            size, sparse = _number(block[483:495]), self._old_map(block)
        elif text := fields.get(b"GNU.sparse.realsize") or fields.get(b"GNU.sparse.size"):
            size = pax.whole_number(text)
            if fields.get(b"GNU.sparse.major") == b"1":
                start, sparse = self.at, self._leading_map()
                length -= self.at - start
        if self.at + _below(1 << 63, length, "size") > self._span.size:
            raise cut_short(self._span.name)
        span = Span(self._span.file, self._span.offset + self.at, length, self._span.name)
        self.at += length + -length % _BLOCK
        if size is None:
            return length, Stored(span, None)
        return size, Stored(span, _runs(sparse, length, _below(1 << 63, size, "size")))

    def _old_map(self, block: bytes) -> list[int]:
        numbers: list[int] = []
        table, more = block[386:482], block[482]
        while True:
            numbers += (
                _number(table[at : at + 12]) for at in range(0, len(table), 12) if table[at]
            )
            if not more:
                return numbers
            block = self._take(_BLOCK)
            table, more = block[:504], block[504]

    def _leading_map(self) -> list[int]:
        """A count and then that many pairs, a number to a line."""
        numbers: list[int] = []
        rest = b""
        while not numbers or len(numbers) <= 2 * numbers[0]:
            *lines, rest = (rest + self._take(_BLOCK)).split(b"\n")
            if not lines:
                raise ValueError("a sparse file's map is malformed")
            numbers += map(pax.whole_number, lines)
        return numbers[1:]


def _runs(numbers: list[int], stored: int, size: int) -> list[tuple[int, int]]:
    runs = list(zip(numbers[::2], numbers[1::2], strict=False))
    end = 0
    for offset, length in runs:
        if not end <= offset <= (end := offset + length) <= size:
            raise ValueError("a sparse file's map is out of order")
    if sum(numbers[1::2]) != stored:
        raise ValueError("a sparse file's map does not match its data")
    return runs
