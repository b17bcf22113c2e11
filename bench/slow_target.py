"""The `bassline-target` command on a disk that takes 10 ms for each read."""

import asyncio
from unittest.mock import patch

from bassline.common.disk.device import FileDevice
from bassline.common.segments import Buffer, Segments
from bassline.target.cli import main

DELAY_MS = 10
_read = FileDevice._read_segments


async def _read_late(self: FileDevice, segments: Segments) -> Buffer:
    await asyncio.sleep(DELAY_MS / 1000)
    return await _read(self, segments)


if __name__ == "__main__":
    with patch.object(FileDevice, "_read_segments", _read_late):
        main()
