"""Store: where a target keeps its volumes. The rest of the target knows no other storage."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import NamedTuple

from bassline.common.device import Device


class VolumeInfo(NamedTuple):
    name: str
    size: int
    allocated: int
    identity: Hashable
    """The same for every name of one volume."""


class Epoch(NamedTuple):
    """Who last opened a volume for writing. Both are random 16-byte tokens."""

    writer: bytes
    """Chosen by that initiator, which shows it to resume."""
    token: bytes
    """New at each such opening, so that a reader can tell whether there has been one."""


NEVER_WRITTEN = Epoch(bytes(16), bytes(16))


class StoredVolume(ABC):
    """An open volume.

    Its device promises more than others do: changes that overlap take effect, and return, in the
    order they were made, and once a flush has failed, every later one fails.
    """

    device: Device
    descriptor: int | None = None
    """If the volume is read-only and in the page cache: a file that holds exactly its bytes."""

    @abstractmethod
    async def read_epoch(self) -> Epoch: ...

    @abstractmethod
    async def write_epoch(self, epoch: Epoch) -> None:
        """Durably."""

    @property
    @abstractmethod
    def modified_ns(self) -> int:
        """When any program had last changed the contents, as of the opening or the last flush.

        0 if the store cannot tell.
        """


class Store(ABC):
    """Names have passed check_volume_name(). No method may block the event loop."""

    @abstractmethod
    async def volumes(self) -> list[VolumeInfo]:
        """Sorted by name."""

    @abstractmethod
    async def info(self, name: str) -> VolumeInfo: ...

    @abstractmethod
    async def create(self, name: str, size: int) -> None:
        """Durably makes a volume that reads as zeros."""

    @abstractmethod
    async def remove(self, name: str) -> None: ...

    @abstractmethod
    async def swap(self, a: str, b: str) -> None:
        """Durably exchanges the names of two volumes in one folder.

        Whoever had either of them open must find another epoch under that name afterwards.
        """

    @abstractmethod
    async def open(self, name: str, *, writable: bool) -> StoredVolume:
        """Raises BusyError if a program other than this target is in the way."""
