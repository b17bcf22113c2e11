import os

import pytest

from bassline.initiator.disks.ring.file import RingFile


@pytest.fixture
def open_ring(tmp_path):
    """Opens one file again and again, as the next process would find it."""
    opened = []

    def open_(name="a"):
        is_new = not (path := tmp_path / f"{name}.ring").exists()
        fd = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        if is_new:
            RingFile.format(fd)
        try:
            opened.append(RingFile(fd, path))
        finally:
            os.close(fd)
        return opened[-1]

    yield open_
    for ring in opened:
        if not ring._map.closed:
            ring.close(remove=False)
