"""A small root, its image, and a way to compare a mount with a plain folder."""

import ctypes
import os
import random
import stat
import struct

from tests.support.programs import run

libc = ctypes.CDLL(None, use_errno=True)
ACCESS_ACL, DEFAULT_ACL = "system.posix_acl_access", "system.posix_acl_default"


def checked(result):
    if result:
        raise OSError(number := ctypes.get_errno(), os.strerror(number))


def rename(old, new, flags):
    checked(libc.renameat2(-100, os.fsencode(old), -100, os.fsencode(new), flags))


def fallocate(fd, mode, offset, length):
    checked(libc.fallocate(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def acl(owner, user, group, mask, other):
    """`user` is what user 1234 may do."""
    entries = [(1, owner, -1), (2, user, 1234), (4, group, -1), (16, mask, -1), (32, other, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


def plant(root):
    rng = random.Random(1)
    for folder in "a", "a/b", "a/b/c", "d", "d/e":
        (root / folder).mkdir(parents=True)
        for name, size in ("f", 300_000), ("g", 5000), ("h", 0):
            (root / folder / name).write_bytes(rng.randbytes(size))
    os.link(root / "a/f", root / "d/twin")
    os.symlink("a/f", root / "link")
    os.link(root / "link", root / "d/link", follow_symlinks=False)
    os.setxattr(root / "a/g", "user.x", b"from the image")
    os.setxattr(root / "d", DEFAULT_ACL, acl(7, 6, 5, 7, 0))
    os.chown(root / "a/b", 7, 8)
    (root / "a/b").chmod(0o2775)
    return root


def build(tree):
    run("bassline", "fs", "build", tree, image := tree.with_suffix(".image"))
    return image


def describe(root):
    """Everything but times. Hard links show as the first name of their inode."""
    facts, first_names = {}, {}
    for path in sorted(root.rglob("*")):
        status, name = path.lstat(), str(path.relative_to(root))
        keys = os.listxattr(path, follow_symlinks=False)
        fact = facts[name] = [oct(status.st_mode), status.st_uid, status.st_gid, status.st_nlink]
        fact += [status.st_rdev, first_names.setdefault(status.st_ino, name)]
        fact.append({key: os.getxattr(path, key, follow_symlinks=False) for key in keys})
        if stat.S_ISREG(status.st_mode):
            fact += [status.st_size, hash(path.read_bytes())]
        elif stat.S_ISLNK(status.st_mode):
            fact += [status.st_size, os.readlink(path)]
    return facts


def fsync(path):
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


class Writable:
    """An image with an upper. `root` stays the same from one mount to the next."""

    def __init__(self, lab, image, upper=None, **options):
        self.lab, self.image, self.upper = lab, image, upper or lab.dir / "upper"
        self.root, self._options = lab.dir / "root", options
        self.root.mkdir()
        self.mount()

    def mount(self):
        arguments = self.image, "--upper", self.upper
        self.daemon = self.lab.mount(*arguments, point=self.root, **self._options)

    def remount(self):
        assert self.daemon.unmount() == 0, self.daemon.log
        self.mount()

    def kill(self):
        self.daemon.kill()
        run("umount", "--lazy", self.root)

    def crash(self):
        self.kill()
        self.mount()

    def data_files(self):
        return sorted(os.listdir(self.upper / "data"))
