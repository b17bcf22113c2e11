"""A real file system on a real disk that can be made to fail writes to blocks it has never had."""

import os
import shutil

from tests.support.programs import attempt, run

MIB = 1 << 20
_MKFS = {
    "ext4": (32 * MIB, "-b", 4096, "-E", "lazy_itable_init=0,lazy_journal_init=0"),
    "xfs": (300 * MIB,),
}


class ThinDisk:
    """The file system at `folder` thinks that it has room, so only write-back finds out."""

    def __init__(self, lab, kind="ext4"):
        size, *options = _MKFS[kind]
        self._room = size + MIB
        self._below = lab.small_disk(self._room)
        self._image, self.folder = self._below / "image", lab.dir / f"thin-{kind}"
        self.folder.mkdir()
        run("truncate", "--size", size, self._image)
        run(f"mkfs.{kind}", "-q", *options, self._image)
        run("fallocate", "--length", size, self._image)  # so that only data blocks are missing
        self._mount()
        lab.callback(attempt, "umount", self.folder)
        run("fstrim", self.folder)

    def _mount(self):
        run("mount", "-o", "loop", self._image, self.folder)

    def volume(self, name, size):
        """Its first megabyte has blocks, and the rest is a hole."""
        (path := self.folder / name).write_bytes(b"o" * MIB)
        os.truncate(path, size)
        return path

    def fail(self):
        run("sync", "--file-system", self.folder)
        run("mount", "-o", f"remount,size={shutil.disk_usage(self._below).used}", self._below)

    def mend(self):
        run("mount", "-o", f"remount,size={self._room}", self._below)

    def stored(self, name):
        """A file as the disk has it, without the page cache. Nobody may have one open."""
        run("umount", self.folder)
        self._mount()
        return (self.folder / name).read_bytes()
