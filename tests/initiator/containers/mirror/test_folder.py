import os
import sys
from contextlib import closing
from pathlib import Path

import pytest

from bassline.common.errors import DeniedError
from bassline.common.limits import KIB, MIB
from bassline.initiator.containers.mirror import folder as module
from bassline.initiator.containers.mirror.folder import CacheFolder
from tests.support.programs import require_root

SAMPLE = Path(__file__).with_name("ledger-v1.bin")
PART = [(0, os.urandom(100 * KIB))]
WRITER = """
import os, pathlib, sys
from bassline.initiator.containers.mirror.folder import CacheFolder
folder = CacheFolder(pathlib.Path(sys.argv[1]), 1 << 20)
for n in range(200):
    assert folder.store(f"{os.getpid()}-{n}", [(0, os.urandom(50_000))], 50_000)
"""


@pytest.fixture
def folder(tmp_path):
    with closing(CacheFolder(tmp_path / "cache", MIB)) as folder:
        yield folder


def space(folder):
    return sum(p.stat().st_blocks * 512 for p in folder.path.iterdir() if p.name != "ledger")


def test_the_least_recently_used_go_first_whoever_used_them(folder):
    with closing(CacheFolder(folder.path.parent, MIB)) as other:
        for name in "abcdefghijklmnop":
            assert folder.store(name, PART, 100 * KIB)
            other.load("a", [(0, 1)])
    names = "".join(sorted(path.name for path in folder.path.glob("?")))
    assert names == "a" + "bcdefghijklmnop"[-len(names) + 1 :]
    assert 8 <= len(names) <= 10


def test_processes_keep_to_one_limit(folder, lab):
    writers = [lab.spawn(sys.executable, "-c", WRITER, folder.path.parent) for _ in range(3)]
    assert [writer.wait() for writer in writers] == [0, 0, 0]
    folder.shrink()
    assert MIB // 2 < space(folder) == folder.used <= MIB
    assert not folder.evictions


def test_the_ledger_is_as_specified_and_holds_for_one_boot(folder, monkeypatch):
    folder.store("a", PART, 100 * KIB)
    (folder.path / "ledger").write_bytes(SAMPLE.read_bytes())
    monkeypatch.setattr(module, "_boot_id", lambda: bytes(range(16)))
    with closing(CacheFolder(folder.path.parent, MIB)) as same_boot:
        same_boot.shrink()
        assert same_boot.used == 8192
    folder.shrink()
    assert folder.used == space(folder)


def test_it_is_private_and_leaves_its_neighbours_alone(folder):
    (neighbour := folder.path.parent / "notes").write_bytes(os.urandom(2 * MIB))
    folder.path.chmod(0o777)
    with closing(CacheFolder(folder.path.parent, MIB)) as again:
        for n in range(20):
            again.store(str(n), PART, 100 * KIB)
    assert neighbour.exists()
    assert not any(path.stat().st_mode & 0o077 for path in [folder.path, *folder.path.iterdir()])


def test_a_folder_that_someone_else_made_is_refused(folder):
    require_root()
    os.chown(folder.path, 12345, 12345)
    with pytest.raises(DeniedError, match="another user"):
        CacheFolder(folder.path.parent, MIB)
