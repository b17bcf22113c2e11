"""Custody: a migratable export's hold on a volume, which outlasts its leases until it lets go."""

from enum import StrEnum
from typing import NamedTuple, Self

from bassline.common.errors import ProtocolError
from bassline.common.wire.messages import Message

# A custody shares one sector with the rest of its volume's record.
_MAX_ID, _MAX_NAME = 16, 40


class Custody(NamedTuple):
    token: bytes
    """Chosen by the export when it starts."""
    host: str = ""
    """Names its machine, if that is known, and `boot` this start of the machine's kernel."""
    boot: str = ""
    name: str = ""
    """The initiator's, for people."""
    released: bool = False

    @classmethod
    def read(cls, message: Message) -> Self:
        token = message.need_token("token")
        host, boot = (message.get(key, str) or "" for key in ("host", "boot"))
        if not all(len(each) <= _MAX_ID and each == _plain(each) for each in (host, boot)):
            raise ProtocolError(f"a host and a boot are named by up to {_MAX_ID} letters or digits")
        name = _plain((message.get("name", str) or "")[:_MAX_NAME])
        return cls(token, host, boot, name, bool(message.get("released", bool)))

    def fields(self) -> dict[str, object]:
        known = {key: value for key, value in self._asdict().items() if value}
        return known | {"token": self.token.hex()}


class Takes(StrEnum):
    """What a migratable export takes, when no other has the volume in custody."""

    RELEASED = "released"
    """Only a volume whose last writer was migratable too."""
    CLOSED = "closed"
    """Also one whose last writer has closed it."""
    ANY = "any"
    """Whatever a writer that is not migratable would get."""


class Bid(NamedTuple):
    """What makes an OPEN migratable."""

    custody: Custody
    takes: Takes = Takes.RELEASED
    wait_ms: int = 0
    """For how long the target asks the holder to let go, before it refuses."""

    @classmethod
    def read(cls, message: Message) -> Self:
        try:
            takes = Takes(message.need("takes", str))
        except ValueError:
            raise ProtocolError("'takes' in a message has an unknown value") from None
        custody = Custody.read(message)._replace(released=False)
        return cls(custody, takes, message.get("wait_ms", int) or 0)

    def fields(self) -> dict[str, object]:
        return self.custody.fields() | {"takes": self.takes.value, "wait_ms": self.wait_ms}

    def succeeds(self, other: Custody) -> bool:
        """Whether `other` is this very custody, or ended with an earlier boot of this machine.

        Neither a cache nor a ring outlives its kernel, so that one has nothing to come back with.
        Only an export that is starting can say so: one that was running has met a clone.
        """
        own = self.custody
        known = self.takes is Takes.CLOSED and all((own.host, own.boot, other.boot))
        rebooted = known and own.host == other.host and own.boot != other.boot
        return rebooted or own.token == other.token


def _plain(text: str) -> str:
    """Only characters that take one byte in JSON, and are safe in a line of a log."""
    return "".join(c if c.isascii() and (c.isalnum() or c in "-._") else "?" for c in text)
