"""The `bassline-target` command on a disk that takes 10 ms for each read."""

import asyncio
from unittest.mock import patch

from bassline.common.batch import Answer, Tags
from bassline.common.disk.device import FileDevice
from bassline.target.cli import main

DELAY_MS = 10
_read = FileDevice.read_batch


async def _read_late(self: FileDevice, table: bytes, tags: Tags, answer: Answer) -> None:
    await asyncio.sleep(DELAY_MS / 1000)
    await _read(self, table, tags, answer)


if __name__ == "__main__":
    with patch.object(FileDevice, "read_batch", _read_late):
        main()
