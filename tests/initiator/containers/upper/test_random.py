"""Seeded random operations on a mount and on a plain folder, which must not be told apart."""

import errno
import mmap
import os
import random
import stat
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.support import uppers
from tests.support.uppers import ACCESS_ACL, DEFAULT_ACL, Writable, acl, describe, fsync, plant

NAMES = ["a", "b", "f", "g", "new", "\udcff\udcfe", "long" * 60]
SIZES = [0, 1, 100, 4095, 4096, 5000, 70_000, 300_000, 2_200_000]


@contextmanager
def opened(path, flags=os.O_RDWR):
    fd = os.open(path, flags | os.O_NOFOLLOW, 0o664)
    try:
        yield fd
    finally:
        os.close(fd)


def offset(rng):
    return rng.randrange(rng.choice(SIZES) + 1)


def write(rng, path, other):
    flags = rng.choice([0, 0, 0, os.O_CREAT, os.O_APPEND, os.O_TRUNC, os.O_CREAT | os.O_EXCL])
    with opened(path, os.O_RDWR | flags) as fd:
        for _ in range(rng.randint(1, 3)):
            os.pwrite(fd, rng.randbytes(offset(rng) % 20_000), offset(rng))
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)  # so that the daemon has to answer
        return os.pread(fd, 50_000, offset(rng))


def create(rng, path, other):
    return write(rng, other, path)


def truncate(rng, path, other):
    with opened(path) as fd:
        os.ftruncate(fd, offset(rng))
        os.ftruncate(fd, offset(rng))


def allocate(rng, path, other):
    with opened(path) as fd:
        uppers.fallocate(fd, rng.choice([0, 1, 3, 3]), offset(rng), offset(rng) + 1)


def map_and_write(rng, path, other):
    with opened(path) as fd:
        if os.fstat(fd).st_size:
            with mmap.mmap(fd, 0) as view:
                for _ in range(5):
                    view[rng.randrange(len(view))] = rng.randrange(256)
                view.flush()


def use_after_unlink(rng, path, other):
    with opened(path) as fd:
        os.unlink(path)
        os.pwrite(fd, b"still here", offset(rng))
        os.fsync(fd)
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        return os.fstat(fd).st_nlink, os.pread(fd, 3_000_000, 0)


def move(rng, path, other):
    uppers.rename(path, other, rng.choice([0, 0, 0, 1, 2]))


def link(rng, path, other):
    os.link(path, other, follow_symlinks=False)


def make(rng, path, other):
    kind = rng.choice([stat.S_IFDIR] * 3 + [stat.S_IFLNK, stat.S_IFSOCK, stat.S_IFREG])
    if kind == stat.S_IFDIR:
        os.mkdir(other, rng.randrange(0o2000))
    elif kind == stat.S_IFLNK:
        os.symlink("nowhere" * rng.randint(1, 50), other)
    else:
        os.mknod(other, kind | rng.randrange(0o10000))


def remove(rng, path, other):
    rng.choice([os.unlink, os.rmdir])(path)


def change_owner(rng, path, other):
    os.lchown(path, rng.choice([-1, 0, 5, 2**32 - 2]), rng.choice([-1, 0, 6]))


def change_mode(rng, path, other):
    if not path.is_symlink():
        path.chmod(rng.randrange(0o10000))


def change_times(rng, path, other):
    os.utime(path, ns=(rng.getrandbits(60), rng.getrandbits(60)), follow_symlinks=False)
    return path.lstat().st_atime_ns, path.lstat().st_mtime_ns


def change_xattr(rng, path, other):
    name = rng.choice(["user.x", "trusted.y", ACCESS_ACL, DEFAULT_ACL])
    if rng.random() < 0.3:
        os.removexattr(path, name, follow_symlinks=False)
    elif name.startswith("system"):
        os.setxattr(path, name, acl(*rng.choices(range(8), k=5)), follow_symlinks=False)
    else:
        value, flags = rng.randbytes(rng.randrange(50)), rng.randrange(3)
        os.setxattr(path, name, value, flags, follow_symlinks=False)


def list_folder(rng, path, other):
    return sorted(os.listdir(path.parent))


OPERATIONS = [write, create, move, make] * 3 + [truncate, allocate, map_and_write, link, remove] * 2
OPERATIONS += [use_after_unlink, change_owner, change_mode, change_times, change_xattr, list_folder]


def outcome(operation, seed, path, other):
    try:
        return operation(random.Random(seed), path, other)
    except OSError as error:
        return errno.errorcode[error.errno]


def names_in(root):
    """All of them, and the folders."""
    names, folders = [], []
    for folder, subfolders, files in os.walk(root):
        folders.append(folder := os.path.relpath(folder, root))
        names += [f"{folder}/{name}" for name in subfolders + files]
    return sorted(names), sorted(folders)


def cramped(lab):
    """The environment of a daemon that forgets, closes and commits all the time."""
    (folder := lab.dir / "site").mkdir()
    (folder / "sitecustomize.py").write_text(
        "from bassline.initiator.containers.upper import catalog, flusher, datafiles, names\n"
        "catalog._REMEMBERED, flusher._BATCH, datafiles._MAX_OPEN, names._AT_ONCE = 8, 8, 2, 2\n"
    )
    return {"PYTHONPATH": folder}


def play(rng, root, oracle):
    for step in range(100):
        names, folders = names_in(oracle)
        path, other = rng.choice(names), f"{rng.choice(folders)}/{rng.choice(NAMES)}"
        other = rng.choice([other, other, rng.choice(names)])
        operation, dice = rng.choice(OPERATIONS), rng.random()
        ours, theirs = (outcome(operation, dice, r / path, r / other) for r in (root, oracle))
        assert ours == theirs, (step, operation.__name__, path, other)


def times(root):
    statuses = {path: path.lstat() for path in root.rglob("*")}
    return {path: (s.st_atime_ns, s.st_mtime_ns, s.st_ctime_ns) for path, s in statuses.items()}


@pytest.mark.parametrize("seed", range(int(os.environ.get("UPPER_SEEDS", 2))))
def test_a_mount_behaves_as_a_plain_folder_across_remounts_and_kills(lab, image, seed):
    """Two players work at once, each in its own folder."""
    mount = Writable(lab, image, env=cramped(lab) if seed % 2 else None)
    assert "sitecustomize" not in mount.daemon.log
    oracle = plant(lab.dir / "oracle")
    for root in oracle, mount.root:
        (root / "d/twin").rename(root / "a/twin")
    players = [(random.Random(f"{seed}{top}"), mount.root / top, oracle / top) for top in "ad"]
    for ending in mount.crash, mount.remount, mount.crash:
        with ThreadPoolExecutor() as pool:
            for game in [pool.submit(play, *player) for player in players]:
                game.result()
        expected = describe(oracle)
        assert describe(mount.root) == expected
        expected_times = times(mount.root)
        if ending == mount.crash:
            fsync(mount.root)
        ending()
        assert describe(mount.root) == expected
        assert times(mount.root) == expected_times
