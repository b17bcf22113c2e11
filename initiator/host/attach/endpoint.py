"""A running export, as its client sees it: where it is, NBD's handshake, and its state."""

import os
import socket
import struct
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from bassline.common.address import Address
from bassline.common.errors import InvalidError, LinkError, ProtocolError, reason
from bassline.common.limits import LOGIN_SECONDS, NBD_MAX_OPTION
from bassline.common.wire import messages
from bassline.common.wire.messages import Message
from bassline.initiator.host.nbd import protocol as nbd
from bassline.initiator.host.sockets import NBD_PORT, nbd_uri
from bassline.initiator.host.state import ExportState
from bassline.initiator.source import Source, parse_source

# magic, option, kind, length
_OPTION_REPLY = struct.Struct(">QIII")
# kind, size, flags
_EXPORT_INFO = struct.Struct(">HQH")
_FORMS = "nbd://HOST[:PORT][/NAME] or nbd+unix:///[NAME]?socket=PATH"


class Endpoint(NamedTuple):
    where: Path | Address
    name: str = ""

    def __str__(self) -> str:
        return nbd_uri(self.where, self.name)

    def is_served_at(self, uri: str) -> bool:
        ours, theirs = self.where, _parse_uri(uri).where
        if isinstance(ours, Path):
            return isinstance(theirs, Path) and ours.resolve() == theirs.resolve()
        return isinstance(theirs, Address) and ours.port == theirs.port


class Terms(NamedTuple):
    size: int
    read_only: bool


def parse_origin(text: str) -> Source | Endpoint:
    """A source that needs an export, or an export that is running."""
    scheme, separator, _ = text.strip().lower().partition("://")
    if separator and scheme.startswith("nbd"):
        return _parse_uri(text.strip())
    if isinstance(source := parse_source(text), Path):
        return Endpoint(source.absolute()) if source.is_socket() else source
    return source


def _parse_uri(text: str) -> Endpoint:
    scheme, _, rest = text.partition("://")
    rest, _, query = rest.partition("?")
    host, _, name = rest.partition("/")
    options = dict(option.partition("=")[::2] for option in query.split("&"))
    name, path = (
        unquote(part, errors="surrogateescape") for part in (name, options.get("socket", ""))
    )
    if scheme.lower().startswith("nbds"):
        raise InvalidError("the kernel speaks NBD without TLS; attach the bass:// source instead")
    if "\0" not in name + path:
        if scheme.lower() == "nbd" and host:
            return Endpoint(Address.parse(host, NBD_PORT), name)
        if scheme.lower() == "nbd+unix" and path and not host:
            return Endpoint(Path(path).absolute(), name)
    raise InvalidError(f"{text} is not an export; write {_FORMS}")


def negotiate(endpoint: Endpoint) -> tuple[socket.socket, Terms]:
    """A connection that is ready for requests."""
    try:
        with ExitStack() as on_failure:
            connection = on_failure.enter_context(_dial(endpoint.where))
            terms = _shake_hands(connection, endpoint)
            connection.settimeout(None)
            on_failure.pop_all()
            return connection, terms
    except OSError as error:
        raise LinkError(f"cannot reach an export at {endpoint}: {reason(error)}") from error


def _dial(where: Path | Address) -> socket.socket:
    if isinstance(where, Address):
        connection = socket.create_connection(where, LOGIN_SECONDS)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection
    with ExitStack() as on_failure:
        connection = on_failure.enter_context(socket.socket(socket.AF_UNIX))
        connection.settimeout(LOGIN_SECONDS)
        connection.connect(bytes(where))
        on_failure.pop_all()
        return connection


def _shake_hands(connection: socket.socket, endpoint: Endpoint) -> Terms:
    def take(size: int) -> bytes:
        data = b""
        while len(data) < size:
            if not (more := connection.recv(size - len(data))):
                raise LinkError(f"{endpoint} hung up during the handshake")
            data += more
        return data

    if take(len(nbd.GREETING))[:-2] != nbd.GREETING[:-2]:
        raise ProtocolError(f"{endpoint} does not speak NBD")
    name = os.fsencode(endpoint.name)
    go = len(name).to_bytes(4) + name + bytes(2)
    flags = nbd.CLIENT_FLAGS.pack(nbd.FLAG_FIXED_NEWSTYLE)
    connection.sendall(flags + nbd.OPTION.pack(nbd.IHAVEOPT, nbd.OPT_GO, len(go)) + go)
    terms = None
    while True:
        _, _, kind, length = _OPTION_REPLY.unpack(take(_OPTION_REPLY.size))
        data = take(min(length, NBD_MAX_OPTION))
        if kind == nbd.REP_ACK and terms is not None:
            return terms
        if kind != nbd.REP_INFO or length > NBD_MAX_OPTION:
            raise ProtocolError(f"{endpoint} refused: {data.decode(errors='replace') or kind}")
        if length == _EXPORT_INFO.size:
            info, size, features = _EXPORT_INFO.unpack(data)
            if info == nbd.INFO_EXPORT:
                terms = Terms(size, bool(features & nbd.FLAG_READ_ONLY))


class Watch:
    """One export's `latest` state. Once it has `ended`, that is the export's last word.

    `disk` is the NBD name, which says which disk of `bassline serve` is meant.
    """

    def __init__(self, control: Path, disk: str = "") -> None:
        self.ended, self._unread = False, b""
        try:
            with ExitStack() as on_failure:
                self._channel = on_failure.enter_context(_dial(control))
                self._channel.sendall(messages.encode(command="watch", disk=disk) + b"\n")
                while not self._receive():
                    if self.ended:
                        raise ConnectionResetError("it hung up")
                on_failure.pop_all()
        except (OSError, ProtocolError) as error:
            why = reason(error) if isinstance(error, OSError) else "the reply makes no sense"
            raise LinkError(
                f"cannot watch an export at {control}: {why}; give its --control socket"
            ) from error
        self._channel.setblocking(False)

    def fileno(self) -> int:
        return self._channel.fileno()

    def catch_up(self) -> None:
        try:
            while not self.ended:
                self._receive()
        except BlockingIOError:
            return
        except ConnectionError:
            self.ended = True

    def close(self) -> None:
        self._channel.close()

    def _receive(self) -> bool:
        self.ended = not (more := self._channel.recv(65536))
        *lines, self._unread = (self._unread + more).split(b"\n")
        if lines:
            if (refusal := (news := Message.decode(lines[-1])).get("error", str)) is not None:
                raise LinkError(refusal)
            self.latest = ExportState.read(news)
        return bool(lines)
