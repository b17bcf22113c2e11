"""The records of pax headers: times, xattrs and ACLs as GNU tar, bsdtar and Go write them.

Whatever is malformed raises ValueError.
"""

import base64
import re
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

ACCESS_ACL = b"system.posix_acl_access"
_ACL_KEYS = {b"SCHILY.acl.access": ACCESS_ACL, b"SCHILY.acl.default": b"system.posix_acl_default"}
_SCHILY = b"SCHILY.xattr."
_LIBARCHIVE = b"LIBARCHIVE.xattr."

_RECORD = re.compile(rb"(\d{1,10}) ([^=]+)=")
_TIME = re.compile(rb"(-?)(\d{1,20})(?:\.(\d*))?")
_ACL_ENTRY = re.compile(rb"(user|group|mask|other|[ugmo]):(?:([^:]*):)?([-rwx]{1,3})(?::(\d+))?")

# The kernel's tags, which also give the order of the entries.
_TAGS = {b"u": 0x01, b"g": 0x04, b"m": 0x10, b"o": 0x20}
_NAMED_USER, _NAMED_GROUP = 0x02, 0x08
_NO_ID = 0xFFFFFFFF
_ACL_VERSION = 2


class AclEntry(NamedTuple):
    tag: int
    who: int | bytes
    rights: int


def records(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = 0
    while at < len(data) and data[at]:
        match = _RECORD.match(data, at)
        if not match or (at := at + int(match[1])) <= match.end() or data[at - 1 : at] != b"\n":
            raise ValueError("a pax record is malformed")
        yield match[2], data[match.end() : at - 1]


def whole_number(text: bytes) -> int:
    if not text.isdigit() or len(text) > 20:
        raise ValueError("a number is malformed")
    return int(text)


def nanoseconds(text: bytes) -> int:
    if not (match := _TIME.fullmatch(text)):
        raise ValueError("a time is malformed")
    return int(match[1] + match[2] + (match[3] or b"")[:9].ljust(9, b"0"))


def xattrs_in(fields: dict[bytes, bytes]) -> dict[bytes, bytes]:
    found = {}
    for key, value in fields.items():
        if key.startswith(_LIBARCHIVE):
            found[unquote_to_bytes(key.removeprefix(_LIBARCHIVE))] = base64.b64decode(value + b"==")
        elif key.startswith(_SCHILY):
            name = key.removeprefix(_SCHILY)
            if _LIBARCHIVE + name not in fields:  # bsdtar writes both, and escapes more
                found[name.replace(b"%3D", b"=").replace(b"%25", b"%")] = value
    if label := fields.get(b"RHT.security.selinux"):
        found.setdefault(b"security.selinux", label + b"\0")
    return found


def acls_in(fields: dict[bytes, bytes]) -> Iterator[tuple[bytes, list[AclEntry]]]:
    """Each ACL that says more than the mode does, under the name of its xattr."""
    for key, name in _ACL_KEYS.items():
        lines = re.split(rb"[,\n]", re.sub(rb"#.*", b"", fields.get(key, b"")))
        entries = [_acl_entry(line) for line in map(bytes.strip, lines) if line]
        if len(entries) > (3 if name == ACCESS_ACL else 0):
            yield name, entries


def _acl_entry(line: bytes) -> AclEntry:
    if not (match := _ACL_ENTRY.fullmatch(line)):
        raise ValueError("an ACL is malformed")
    kind, name, letters, number = match.groups()
    tag = _TAGS[kind[:1]]
    rights = sum(bit for letter, bit in zip(b"rwx", (4, 2, 1), strict=True) if letter in letters)
    if not name:
        return AclEntry(tag, _NO_ID, rights)
    who = number or name
    if tag << 1 not in (_NAMED_USER, _NAMED_GROUP) or (who.isdigit() and int(who) >= _NO_ID):
        raise ValueError("an ACL is malformed")
    return AclEntry(tag << 1, int(who) if who.isdigit() else who, rights)


def masked(mode: int, access: list[AclEntry]) -> int:
    """Linux shows an ACL's mask as the group's bits, and bsdtar stores the group's own there."""
    for entry in access:
        if entry.tag == _TAGS[b"m"]:
            return mode & ~0o070 | entry.rights << 3
    return mode


def encode_acl(entries: list[AclEntry], number_of: Callable[[str, bytes], int]) -> bytes:
    """As the kernel's xattr. `number_of` takes "user" or "group", and a name."""
    numbered = sorted(
        (tag, who, rights)
        if isinstance(who, int)
        else (tag, number_of("user" if tag == _NAMED_USER else "group", who), rights)
        for tag, who, rights in entries
    )
    packed = (struct.pack("<HHI", tag, rights, who) for tag, who, rights in numbered)
    return struct.pack("<I", _ACL_VERSION) + b"".join(packed)
