import os
import random

import pytest

from bassline.common.limits import MIB


@pytest.fixture
def export(lab):
    """An empty 64 MiB volume behind a target and a cache that is smaller than it."""
    (volume := lab.pool / "v").touch()
    os.truncate(volume, 64 * MIB)
    export = lab.export(lab.target().uri("v"), "--cache-size", "8M")
    export.volume = volume
    return export


@pytest.fixture
def image(lab):
    """A sparse file of the volume's size, with data in two places."""
    with (path := lab.dir / "image").open("wb") as file:
        file.truncate(64 * MIB)
        for offset, length in (MIB, 12 * MIB), (63 * MIB, MIB):
            file.seek(offset)
            file.write(random.Random(offset).randbytes(length))
    return path
