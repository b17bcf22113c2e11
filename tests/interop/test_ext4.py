import os
import random
import select
from contextlib import contextmanager

from tests.support.programs import attempt, require, require_root, run


@contextmanager
def as_a_file(lab, export):
    (folder := lab.dir / "fuse").mkdir()
    with open("/proc/self/mounts") as mounts:
        (changes := select.poll()).register(mounts, select.POLLPRI)
        bridge = lab.spawn("nbdfuse", folder / "disk", export.uri)
        while not os.path.ismount(folder):
            assert bridge.process.poll() is None, bridge.log
            changes.poll(1000)
    try:
        yield folder / "disk"
    finally:
        attempt("umount", "--lazy", folder)
    assert bridge.wait() == 0


@contextmanager
def mounted(disk, folder):
    folder.mkdir()
    run("mount", "-o", "loop", disk, folder)
    try:
        yield folder
    finally:
        run("umount", folder)


def test_ext4_is_clean_and_whole_in_the_pool(lab, export):
    require_root("/dev/fuse", "/dev/loop-control")
    require("fusermount3")
    rng = random.Random(0)
    files = {f"file{number}": rng.randbytes(rng.randrange(100_000)) for number in range(300)}
    with as_a_file(lab, export) as disk:
        run("mkfs.ext4", "-q", disk)
        with mounted(disk, lab.dir / "ext4") as root:
            for name, content in files.items():
                (root / name).write_bytes(content)
            run("sync", "--file-system", root)
            for name in list(files)[::3]:
                (root / name).unlink()
                del files[name]
            for name in list(files)[::5]:
                with (root / name).open("r+b") as file:
                    file.write(b"changed")
                files[name] = b"changed" + files[name][7:]
    assert export.stop() == 0
    run("e2fsck", "-fn", export.volume)
    with mounted(export.volume, lab.dir / "check") as root:
        assert {path.name: path.read_bytes() for path in root.glob("file*")} == files
