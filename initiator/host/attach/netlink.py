"""The part of the nbd driver's netlink interface that nbd-client has no options for."""

import errno
import os
import socket
import struct
from collections.abc import Iterator
from contextlib import suppress

from bassline.common.errors import trying_to

_NETLINK_GENERIC, _SOL_NETLINK, _ADD_MEMBERSHIP = 16, 270, 1
_REQUEST_AND_ACK, _ERROR, _NESTED = 1 | 4, 2, 1 << 15
_CONTROLLER, _GET_FAMILY = 16, 3
_FAMILY_ID, _FAMILY_NAME, _FAMILY_GROUPS, _GROUP_ID = 1, 2, 7, 2
# From linux/nbd-netlink.h.
_RECONFIGURE, _LINK_DEAD = 3, 4
_INDEX, _SIZE_BYTES, _SOCKETS, _DEAD_CONN_TIMEOUT, _SOCK_ITEM, _SOCK_FD = 1, 2, 7, 8, 1, 1

# length, type, flags, sequence, port; then command and version, or in an error its number
_HEADER = struct.Struct("=IHHII")
_COMMAND = struct.Struct("=BBxx")
_ATTRIBUTE = struct.Struct("=HH")
_U16, _U32, _U64, _ERRNO = map(struct.Struct, ("=H", "=I", "=Q", "=i"))
_LONGEST = 65536


class Driver:
    """Raises FileNotFoundError without the driver, which the kernel first tries to load."""

    def __init__(self) -> None:
        family = _call(_CONTROLLER, _GET_FAMILY, _attribute(_FAMILY_NAME, b"nbd\0"))
        (self._family,) = _U16.unpack(family[_FAMILY_ID])
        group = next(_attributes(family[_FAMILY_GROUPS]))[1]
        self._events = _open()
        self._events.bind((0, 0))
        self._events.setsockopt(_SOL_NETLINK, _ADD_MEMBERSHIP, dict(_attributes(group))[_GROUP_ID])
        self._events.setblocking(False)

    def fileno(self) -> int:
        """Readable when `dead_links` has news."""
        return self._events.fileno()

    def dead_links(self) -> set[int]:
        """The devices that have lost their connection since this was last asked."""
        dead: set[int] = set()
        with suppress(BlockingIOError):
            while True:
                body = self._events.recv(_LONGEST)[_HEADER.size :]
                if body[0] == _LINK_DEAD:
                    dead.update(_U32.unpack(dict(_attributes(body[_COMMAND.size :]))[_INDEX]))
        return dead

    def set_patience(self, index: int, seconds: int) -> None:
        """How long requests wait for a new connection."""
        self._reconfigure(index, _attribute(_DEAD_CONN_TIMEOUT, _U64.pack(seconds)))

    def set_size(self, index: int, size: int) -> None:
        self._reconfigure(index, _attribute(_SIZE_BYTES, _U64.pack(size)))

    def replace_connection(self, index: int, connection: socket.socket) -> None:
        """The kernel takes its own reference, and only in place of a dead connection."""
        item = _attribute(
            _SOCK_ITEM | _NESTED, _attribute(_SOCK_FD, _U32.pack(connection.fileno()))
        )
        self._reconfigure(index, _attribute(_SOCKETS | _NESTED, item))

    def _reconfigure(self, index: int, change: bytes) -> None:
        with trying_to(f"reconfigure /dev/nbd{index}"):
            _call(self._family, _RECONFIGURE, _attribute(_INDEX, _U32.pack(index)) + change)


def _open() -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_GENERIC)


def _call(family: int, command: int, attributes: bytes) -> dict[int, bytes]:
    body, reply = _COMMAND.pack(command, 1) + attributes, {}
    with _open() as channel:
        channel.send(_HEADER.pack(_HEADER.size + len(body), family, _REQUEST_AND_ACK, 1, 0) + body)
        while message := channel.recv(_LONGEST):
            length, kind, *_ = _HEADER.unpack_from(message)
            if kind != _ERROR:
                reply = dict(_attributes(message[_HEADER.size + _COMMAND.size : length]))
            elif number := -_ERRNO.unpack_from(message, _HEADER.size)[0]:
                raise OSError(number, os.strerror(number))
            else:
                return reply
    raise OSError(errno.EPROTO, os.strerror(errno.EPROTO))


def _attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def _attributes(data: bytes) -> Iterator[tuple[int, bytes]]:
    while data:
        length, kind = _ATTRIBUTE.unpack_from(data)
        yield kind & ~_NESTED, data[_ATTRIBUTE.size : length]
        data = data[length + -length % 4 :]
