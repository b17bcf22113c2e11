"""An NBD client that sends whatever it is told to. Its numbers come from the specification."""

import itertools
import socket
import struct
from typing import NamedTuple

EXPORT_NAME, ABORT, LIST, STARTTLS, INFO, GO = 1, 2, 3, 5, 6, 7
STRUCTURED_REPLY, LIST_META_CONTEXT, SET_META_CONTEXT = 8, 9, 10
ACK, SERVER, REP_INFO, META_CONTEXT = 1, 2, 3, 4
UNSUP, POLICY, INVALID, TLS_REQD, UNKNOWN, TOO_BIG = (2**31 + n for n in (1, 2, 3, 5, 6, 9))
READ, WRITE, DISC, FLUSH, TRIM, CACHE, WRITE_ZEROES, BLOCK_STATUS = range(8)
FUA, NO_HOLE, DF, REQ_ONE, FAST_ZERO = 1, 2, 4, 8, 16
EPERM, EIO, EINVAL, ENOSPC, ENOTSUP = 1, 5, 22, 28, 95
NONE_CHUNK, DATA_CHUNK, STATUS_CHUNK, ERROR_CHUNK = 0, 1, 5, 2**15 + 1

HELLO = (3).to_bytes(4)


def string(text):
    return len(text).to_bytes(4) + text


def option(number, data=b""):
    return b"IHAVEOPT" + number.to_bytes(4) + string(data)


def export(name=b"", *wanted):
    """The data of INFO and GO."""
    return string(name) + struct.pack(f">H{len(wanted)}H", len(wanted), *wanted)


def queries(*wanted, name=b""):
    return string(name) + len(wanted).to_bytes(4) + b"".join(map(string, wanted))


def request(command, offset=0, length=0, flags=0, cookie=0):
    return struct.pack(">IHHQQI", 0x25609513, flags, command, cookie, offset, length)


def option_replies(read, number):
    """Each (type, data) up to the ACK or the error."""
    replies = []
    while not replies or SERVER <= replies[-1][0] <= META_CONTEXT:
        magic, answered, kind, length = struct.unpack(">QIII", read(20))
        assert (magic, answered) == (0x3E889045565A9, number)
        replies.append((kind, bytes(read(length))))
    return replies


class Reply(NamedTuple):
    cookie: int
    error: int
    data: bytes = b""
    chunk: int | None = None
    """The type of a structured reply."""


class RawClient:
    def __init__(self, path):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.connect(bytes(path))
        self.socket.settimeout(60)
        self._cookies, self._asked = itertools.count(2**63), {}

    def receive(self, size):
        view = memoryview(data := bytearray(size))
        while view:
            if not (count := self.socket.recv_into(view)):
                raise EOFError
            view = view[count:]
        return data

    def is_dropped(self):
        """Waits for the next byte, and is true if the end comes in its place."""
        try:
            return not self.socket.recv(1)
        except ConnectionResetError:
            return True

    def greet(self, hello=HELLO):
        assert self.receive(18) == b"NBDMAGICIHAVEOPT\0\3"
        self.socket.sendall(hello)
        return self

    def negotiate(self, number, data=b""):
        self.socket.sendall(option(number, data))
        return option_replies(self.receive, number)

    def start_tls(self, context):
        assert self.negotiate(STARTTLS) == [(ACK, b"")]
        self.socket = context.wrap_socket(self.socket, server_hostname="localhost")
        return self

    def go(self, name=b"", *, structured=False):
        if structured:
            assert self.negotiate(STRUCTURED_REPLY) == [(ACK, b"")]
            self.negotiate(SET_META_CONTEXT, queries(b"base:allocation", name=name))
        assert self.negotiate(GO, export(name))[-1] == (ACK, b"")
        return self

    def pack(self, command, offset=0, length=0, flags=0):
        """A request's header, whose reply `reply()` will then understand."""
        self._asked[cookie := next(self._cookies)] = command, offset, length
        return request(command, offset, length, flags, cookie)

    def send(self, command, offset=0, length=0, flags=0, data=b""):
        self.socket.sendall(self.pack(command, offset, length or len(data), flags))
        if data:
            self.socket.sendall(data)

    def reply(self):
        if (magic := int.from_bytes(self.receive(4))) == 0x67446698:
            error, cookie = struct.unpack(">IQ", self.receive(12))
            command, _, length = self._asked.pop(cookie)
            return Reply(cookie, error, self.receive(length * (command == READ and not error)))
        flags, kind, cookie, length = struct.unpack(">HHQI", self.receive(16))
        assert (magic, flags) == (0x668E33EF, 1)
        offset, data = self._asked.pop(cookie)[1], self.receive(length)
        if kind == ERROR_CHUNK:
            assert int.from_bytes(data[4:6]) == length - 6
            return Reply(cookie, int.from_bytes(data[:4]), data[6:], kind)
        if kind == DATA_CHUNK:
            assert int.from_bytes(data[:8]) == offset
            del data[:8]
        return Reply(cookie, 0, data, kind)

    def ask(self, *arguments, **more):
        self.send(*arguments, **more)
        return self.reply()

    def do(self, *arguments, **more):
        """A request that must succeed, and its data."""
        reply = self.ask(*arguments, **more)
        assert not reply.error, reply
        return reply.data

    def status(self, offset, length, flags=0):
        """Each extent's (length, state)."""
        return list(struct.iter_unpack(">II", self.do(BLOCK_STATUS, offset, length, flags)[4:]))

    def close(self):
        self.socket.close()
