"""A local disk that is backed up in this process, with QEMU as its writer and as the judge."""

import random

import uvloop

from bassline.common.limits import KIB, MIB
from bassline.initiator.disks.backup.disk import StoppedDisk
from bassline.initiator.disks.backup.job import back_up
from bassline.initiator.disks.backup.listing import list_backups
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from tests.support import qemu
from tests.support.reshaping import backing_names


def with_opener(job):
    async def main():
        async with Opener(Settings(cache="none")) as opener:
            return await job(opener)

    return uvloop.run(main())


class BackedUpDisk:
    def __init__(self, folder, name="vm.qcow2", size=MIB, **options):
        (home := folder / "disks").mkdir(parents=True, exist_ok=True)
        self.path, self.safe = qemu.create(home / name, size, **options), folder / "safe"
        self.taken, self._rng = {}, random.Random(name)
        self.scribble()

    def scribble(self):
        a, b = (self._rng.randrange(400) * KIB for _ in "ab")
        qemu.io(self.path, f"write -P {self._rng.randrange(1, 256)} {a} 70k", f"write -z {b} 64k")

    def run(self, folder=None, **options):
        def job(opener):
            disk = StoppedDisk(opener, self.path, None)
            return back_up(opener, disk, folder or self.safe, **options)

        return with_opener(job)

    def back_up(self, folder=None, *, trouble=False, **options):
        """Has QEMU compare the result with the disk."""
        content, made = qemu.content(self.path), self.run(folder, **options)
        assert bool(made.trouble) == trouble, made.trouble
        qemu.assert_same(qemu.content(made.image), content)
        self.taken[made.image] = content
        return made

    def listed(self, folder=None):
        return with_opener(lambda opener: list_backups(opener, folder or self.safe))

    def layers(self):
        return backing_names(self.path)

    def check_all(self, *, leaks=False):
        for entry in self.listed():
            qemu.check(entry.image, leaks=leaks)
            qemu.assert_same(qemu.content(entry.image), self.taken[entry.image])
