"""Volumes of one session, watched and read as one."""

from collections.abc import Sequence

from bassline.common.device import Figures
from bassline.common.errors import BasslineError, ProtocolError
from bassline.common.segments import Buffer
from bassline.common.wire.frames import Op
from bassline.initiator.remote.attachment import Attachment
from bassline.initiator.remote.connection import Connection
from bassline.initiator.remote.journal import Request
from bassline.initiator.remote.volume import RemoteVolume


class VolumeGroup:
    """An open volume goes offline only with its connection, so one look at that covers them all."""

    def __init__(self, volumes: Sequence[RemoteVolume]) -> None:
        self._volumes = volumes
        self._carrier: Connection | None = None
        """The last connection on which every volume was seen to be attached."""

    @property
    def online(self) -> bool:
        if self._carrier is not None and self._carrier.alive:
            return True
        # Volumes resume in order, so the last is the likeliest to be still away.
        if not all(volume.online for volume in reversed(self._volumes)):
            return False
        self._carrier = self._volumes[0].attachment.connection
        return True

    @property
    def outage(self) -> BasslineError | None:
        if self.online:
            return None
        return next((volume.outage for volume in self._volumes if volume.outage), None)

    async def wait_online(self) -> None:
        while not self.online:
            if (outage := self.outage) is not None:
                raise outage.with_traceback(None)
            for volume in reversed(self._volumes):
                await volume.wait_online()

    def figures(self) -> Figures:
        """Those of the volume that is worst off. The counters are the session's anyway."""
        if self.online:
            return self._volumes[0].figures()
        return max(self._volumes, key=_trouble).figures()

    async def read(self, parts: list[tuple[Attachment, int, int]], total: int) -> Buffer:
        """The bytes at each part's offset and length, end to end. They must fit in a frame."""
        data = (await parts[0][0].call(Request(Op.READ_ACROSS, 0, total), parts)).payload
        if len(data) != total:
            raise ProtocolError("the target answered a read with the wrong number of bytes")
        return data


def _trouble(volume: RemoteVolume) -> tuple[bool, bool, bool]:
    return volume.attachment.ended, volume.outage is not None, not volume.online
