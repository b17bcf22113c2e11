"""What a disk is to be: the same fields on the control socket and in the state folder."""

import os
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self, cast, get_args

from bassline.common.errors import BusyError, ExistsError, InvalidError
from bassline.common.limits import HOST_MAX_DISK_NAME, HOST_MAX_DISKS, MAX_VOLUME_SIZE
from bassline.common.wire.messages import Message
from bassline.initiator.disks.migration import require_migratable
from bassline.initiator.formats.suffixes import Format
from bassline.initiator.source import Source, parse_source, spelt_like

# To chown(2), the next one means "leave it as it is".
MAX_ID = (1 << 32) - 2


def check_disk_name(name: str) -> str:
    """A name must be one that can be typed, and told from others in a table."""
    if not name or not name.isprintable() or name != name.strip():
        raise InvalidError(f"{name!r} is not a disk name; use printable text, such as web1")
    if len(name.encode()) > HOST_MAX_DISK_NAME:
        raise InvalidError(f"a disk name can have at most {HOST_MAX_DISK_NAME} bytes")
    return name


@dataclass(frozen=True, kw_only=True)
class DiskSpec:
    """Each field is the argument of `bassline disk add` that has the same name.

    --force is not among them. It is for one opening, and a restart must not unseat anybody.
    """

    name: str
    source: Source
    format: Format | None = None
    read_only: bool = False
    migratable: bool = False
    ignore_dependants: bool = field(default=False, compare=False)
    """It is not remembered, since only a new disk is checked."""
    iops: int | None = None
    bandwidth: int | None = None
    socket: Path | None = None
    owner: int | None = None
    group: int | None = None

    def __post_init__(self) -> None:
        if self.format not in (None, *get_args(Format)):
            raise InvalidError(f"the format must be one of {', '.join(get_args(Format))}")
        if any(not 0 < n <= MAX_VOLUME_SIZE for n in (self.iops, self.bandwidth) if n is not None):
            raise InvalidError("a rate limit must be from 1 to 2^63 - 1, or 0 for none")
        if self.migratable:
            require_migratable(self.source, read_only=self.read_only)
        if ids := [n for n in (self.owner, self.group) if n is not None]:
            if self.socket is None:
                raise InvalidError("--owner and --group are for a disk's own socket; add --socket")
            if not all(0 <= n <= MAX_ID for n in ids):
                raise InvalidError(f"a user's or a group's number must be from 0 to {MAX_ID}")

    @classmethod
    def read(cls, message: Message) -> Self:
        source, socket = parse_source(message.need("source", str)), message.get("socket", str)
        return cls(
            name=check_disk_name(message.need("name", str)),
            source=_absolute(str(source)) if isinstance(source, Path) else source,
            format=cast(Format | None, message.get("format", str)),
            read_only=bool(message.get("read_only", bool)),
            migratable=bool(message.get("migratable", bool)),
            ignore_dependants=bool(message.get("ignore_dependants", bool)),
            socket=None if socket is None else _absolute(socket),
            owner=message.get("owner", int),
            group=message.get("group", int),
        ).with_limits(message)

    def with_limits(self, message: Message) -> Self:
        """A limit that the message leaves out stays as it is, and 0 lifts it."""
        iops, bandwidth = message.get("iops", int), message.get("bandwidth", int)
        return replace(
            self,
            iops=self.iops if iops is None else iops or None,
            bandwidth=self.bandwidth if bandwidth is None else bandwidth or None,
        )

    def fields(self) -> dict[str, object]:
        return {
            **{key: value for key, value in vars(self).items() if key != "ignore_dependants"},
            "source": str(self.source),
            "socket": self.socket and str(self.socket),
        }

    def check_force(self) -> None:
        if self.read_only or isinstance(self.source, Path):
            raise InvalidError("--force takes over a volume on a target, for writing")

    def check_beside(self, others: Collection[Self]) -> None:
        """Raises unless one daemon can have it as well as the others."""
        if any(self.name == other.name for other in others):
            raise ExistsError(f"there is a disk {self.name} already; choose another name")
        if len(others) >= HOST_MAX_DISKS:
            raise BusyError(f"a daemon can have {HOST_MAX_DISKS} disks; start another one")
        for other in others:
            if self._clashes_with(other):
                raise BusyError(f"the disk {other.name} has {self.source}; remove that one first")
            if self.socket is not None and self.socket == other.socket:
                raise BusyError(f"the disk {other.name} has {self.socket}; choose another path")

    def _clashes_with(self, other: Self) -> bool:
        """Whether both name one volume, and one of them writes it."""
        if self.source.name != other.source.name or (self.read_only and other.read_only):
            return False
        return spelt_like(self.source, other.source) == self.source


def _absolute(text: str) -> Path:
    """The daemon's working folder is not that of whoever asks, and may differ at its next start."""
    try:
        if os.path.isabs(text) and b"\0" not in os.fsencode(text):
            return Path(text)
    except UnicodeError:
        pass
    raise InvalidError(f"{text!r} is not an absolute path")
