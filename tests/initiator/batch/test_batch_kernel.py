"""The oracle is the same job done with Python's own system calls."""

import errno
import os
import random
import stat
import struct

import pytest

from bassline.common.kernels import ffi, lib
from bassline.initiator.batch import kernel
from bassline.initiator.batch.files import File
from tests.support.kernels import exact
from tests.support.trees import describe_folder


@pytest.fixture
def root(tmp_path):
    (tmp_path / "root/sub").mkdir(parents=True)
    yield (fd := os.open(tmp_path / "root", os.O_PATH))
    os.close(fd)


def random_files(count):
    rng = random.Random(8)
    for number in range(count):
        kind = rng.choice([stat.S_IFREG] * 6 + [stat.S_IFLNK, stat.S_IFIFO])
        file = File(rng.choice([b"%d", b"sub/%d"]) % number, mode=kind | rng.randrange(0o10000))
        file.mode |= 0o400
        file.mtime_ns, file.atime_ns = rng.randrange(-(10**18), 10**18), rng.randrange(10**18)
        if os.geteuid() == 0:
            file.uid, file.gid = rng.randrange(3), rng.randrange(3)
        if kind == stat.S_IFREG:
            file.data = rng.randbytes(rng.choice([0, 1, 4096, 9000]))
            file.xattrs = {
                b"user.%d" % n: rng.randbytes(n) for n in range(rng.randrange(3))
            } or None
        elif kind == stat.S_IFLNK:
            file.target = b"t" * rng.choice([1, 4095])
        yield file


def create_plainly(folder, file):
    path = folder / file.path.decode()
    if file.target:
        os.symlink(file.target, path)
    elif stat.S_ISFIFO(file.mode):
        os.mkfifo(path)
    else:
        path.write_bytes(file.data)
    if file.uid is not None:
        os.lchown(path, file.uid, file.gid)
    for name, value in (file.xattrs or {}).items():
        os.setxattr(path, name, value)
    if not file.target:
        path.chmod(stat.S_IMODE(file.mode))
    os.utime(path, ns=(file.atime_ns, file.mtime_ns), follow_symlinks=False)


def same_but_for_folders(one, other):
    one, other = ({**describe_folder(each), ".": 0, "sub": 0} for each in (one, other))
    return one == other


def test_files_are_made_examined_read_and_shared_as_plain_calls_would(root, tmp_path):
    files = list(random_files(200))
    paths = [file.path for file in files]
    (plain := tmp_path / "plain").joinpath("sub").mkdir(parents=True)
    for file in files:
        create_plainly(plain, file)
    assert kernel.create(root, files, paths) == []
    found, failures = kernel.examine(root, paths)
    assert failures == kernel.read(root, [f for f in found if stat.S_ISREG(f.mode)]) == []
    for given, got in zip(files, found, strict=True):
        status = os.lstat(got.path, dir_fd=root)
        assert (got.mode, got.uid, got.gid) == (status.st_mode, status.st_uid, status.st_gid)
        assert got.origin[:3] == (status.st_dev, status.st_ino, status.st_nlink)
        for field in "data", "target", "xattrs", "mtime_ns", "atime_ns":
            assert getattr(got, field) == getattr(given, field)
        got.data = kernel.SHARED
    assert same_but_for_folders(tmp_path / "root", plain)

    (again := tmp_path / "again").joinpath("sub").mkdir(parents=True)
    fd = os.open(again, os.O_PATH)
    assert kernel.create(fd, found, paths, source=root) == []
    os.close(fd)
    assert same_but_for_folders(again, plain)


def test_a_shared_file_that_has_changed_is_not_made(root, tmp_path):
    (tmp_path / "root/file").write_text("before")
    (file,), _ = kernel.examine(root, [b"file"])
    (tmp_path / "root/file").write_text("and after")
    file.data = kernel.SHARED
    assert kernel.create(root, [file], [b"sub/x"], source=root) == [(file, "read", errno.ESTALE)]
    assert not os.listdir(tmp_path / "root/sub")


@pytest.mark.parametrize(
    "path", [b"out/x", b"../x", b"sub/../../x", b"..", b"n" * 5000 + b"/x", b"sub/" * 3000 + b"x"]
)
def test_no_path_leads_out_or_overruns(root, tmp_path, path):
    (tmp_path / "root/out").symlink_to(tmp_path)
    assert kernel.examine(root, [path])[0] == []
    assert [step for _, step, _ in kernel.create(root, [File(path)], [path])] == ["create"]
    assert os.listdir(tmp_path) == ["root"]


@pytest.mark.parametrize(
    ("paths", "size", "xattrs_size", "data"),
    [
        (b"a", 0, 0, b""),
        (b"a\0b\0", 0, 0, b""),
        (b"a\0", 2, 0, b"x"),
        (b"a\0", 0, 0, b"x"),
        (b"a\0", 2**64 - 1, 2, b"x"),
    ],
)
def test_lengths_that_disagree_are_refused(root, paths, size, xattrs_size, data):
    file = ffi.new("struct batch_file *", {"size": size, "xattrs_size": xattrs_size})
    arguments = root, text(paths), len(paths), file, 1, text(data), len(data)
    assert lib.batch_read(*arguments) == lib.batch_create(*arguments, -1) == errno.EINVAL


@pytest.mark.parametrize("xattrs", [b"\1", b"\0\0\0\0user.a", struct.pack("=I", 2) + b"user.a\0x"])
def test_a_cut_list_of_xattrs_is_not_read_past_its_end(root, xattrs):
    fields = {"mode": stat.S_IFREG | 0o600, "xattrs_size": len(xattrs)}
    file = ffi.new("struct batch_file *", fields)
    assert lib.batch_create(root, b"a\0", 2, file, 1, text(xattrs), len(xattrs), -1) == 0
    assert file.errors[lib.BATCH_XATTRS] == errno.EINVAL


def text(data):
    return ffi.from_buffer("char[]", ffi.buffer(exact(data)))
