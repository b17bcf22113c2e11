"""What Bassline stores in Ceph: a volume's last writer, and a swap that is under way.

Both are JSON, since an image's metadata is text that `rbd image-meta list` shows to people.
"""

import hashlib
import json
from typing import Any, NamedTuple, Self

from bassline.common.errors import ProtocolError, UnsupportedError
from bassline.common.wire.messages import Message
from bassline.target.store import NEVER_WRITTEN, Epoch

KEY = "bassline.epoch"
VERSION = 1
_EPOCH_MAGIC, _SWAP_MAGIC = "BASSEPCH", "BASSSWAP"
_OPTIONAL = "size", "shortened_to", "stopped_ns"


class Record(NamedTuple):
    image: str
    """Its id, since clones and copies inherit an image's metadata."""
    epoch: Epoch
    client: str = ""
    """Through which the writer came."""
    modified_ns: int = 0
    """When a writer last made its first change."""
    modify_timestamp: int = 0
    """RBD's own, which only other programs move, as the writer found it."""
    size: int | None = None
    """As its target last saw it. Only a target that has the managed lock and seals it gives one."""
    shortened_to: int | None = None
    """The size to which another program has cut it under this writer."""
    stopped_ns: int | None = None
    """When the target stopped, if the writer still had the volume."""

    @classmethod
    def decode(cls, stored: str, image_id: str) -> Self:
        """One that is missing, damaged or another image's lets no writer resume."""
        try:
            fields = _decode(stored, _EPOCH_MAGIC)
            if fields["image"] == image_id:
                tokens = bytes.fromhex(fields["writer"]), bytes.fromhex(fields["epoch"])
                epoch = Epoch(*tokens, held=fields.get("held") is True)
                epoch = epoch.with_handover_fields(Message(fields))
                times = int(fields["modified_ns"]), int(fields["modify_timestamp"])
                later = (int(fields[key]) if key in fields else None for key in _OPTIONAL)
                return cls._make((image_id, epoch, str(fields["client"]), *times, *later))
        except (ValueError, KeyError, TypeError, ProtocolError):
            pass
        token = hashlib.sha256(image_id.encode()).digest()[:16]  # nor a reader of another image
        return cls(image_id, NEVER_WRITTEN._replace(token=token))

    def encode(self) -> str:
        tokens = {"writer": self.epoch.writer.hex(), "epoch": self.epoch.token.hex()}
        held = {"held": True} if self.epoch.held else {}
        known = {key: value for key, value in self._asdict().items() if value is not None}
        return _encode(_EPOCH_MAGIC, known | tokens | held | self.epoch.handover_fields())

    def epoch_at(self, modify_timestamp: int) -> Epoch:
        """Another program's writes end the writer's turn, as another writer's would."""
        if modify_timestamp == self.modify_timestamp:
            return self.epoch
        return self.epoch._replace(writer=NEVER_WRITTEN.writer, held=False, dropped=False)


class Intent(NamedTuple):
    """The names of the images in a swap, and the client that makes it."""

    first: str
    second: str
    spare: str
    client: str

    @property
    def names(self) -> tuple[str, str, str]:
        return self.first, self.second, self.spare

    @classmethod
    def decode(cls, stored: bytes) -> Self | None:
        try:
            fields = _decode(stored, _SWAP_MAGIC)
            return cls(*(str(fields[key]) for key in cls._fields))
        except (ValueError, KeyError, TypeError):
            return None

    def encode(self) -> bytes:
        return _encode(_SWAP_MAGIC, self._asdict()).encode()


def _encode(magic: str, fields: dict[str, object]) -> str:
    return json.dumps({"magic": magic, "version": VERSION, **fields}, separators=(",", ":"))


def _decode(stored: str | bytes, magic: str) -> Any:
    if (fields := json.loads(stored))["magic"] != magic:
        raise ValueError(stored)
    if fields["version"] != VERSION:
        raise UnsupportedError("a newer target has written to this pool; upgrade this one")
    return fields
