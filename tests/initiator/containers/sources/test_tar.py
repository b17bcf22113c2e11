import bz2
import gzip
import lzma
import os
import random
import stat
import tarfile
import tracemalloc

import pytest
import zstandard

from bassline.common.errors import BasslineError, InvalidError
from bassline.initiator.containers.sources.opening import open_tree
from tests.support.programs import run
from tests.support.trees import HOLE, awkward_folder, sha, tar_of

PAX = "tar --format=pax --sparse --acls"
PACKERS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "zstd": zstandard.compress,
    "xz": lzma.compress,
    "bzip2": bz2.compress,
}


def facts(nodes, *, whole=True):
    first_names = {}
    return {
        path: (
            (node.mode, node.uid, node.gid, node.rdev, node.target),
            first_names.setdefault(node, path),
            stat.S_ISREG(node.mode) and sha(node.content),
            (node.mtime_ns, node.xattrs) if whole else node.mtime_ns // 10**9,
        )
        for path, node in sorted(nodes.items())
    }


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return awkward_folder(tmp_path_factory.mktemp("folder"))


@pytest.mark.parametrize(
    "command",
    [
        f"{PAX} --xattrs",
        f"{PAX} --xattrs --xattrs-include=user.* --sparse-version=0.0",
        f"{PAX} --xattrs --xattrs-exclude=system.* --sparse-version=0.1 --zstd",
        "tar --format=gnu --sparse --label=backup",
        "bsdtar --format=pax",
    ],
)
def test_an_archive_reads_like_its_folder(folder, tmp_path, read, command):
    run(*command.split(), "-cf", archive := tmp_path / "archive", "-C", folder, ".")
    assert archive.stat().st_size < HOLE
    got, expected = (facts(read(each), whole="pax" in command) for each in (archive, folder))
    if command.startswith("bsdtar"):  # it misspells fractions of a second before 1970
        del got["empty"], expected["empty"]
    assert got == expected


def test_a_ustar_prefix_is_part_of_the_path(listing):
    info = tarfile.TarInfo(path := "p" * 90 + "/" + "n" * 90)
    assert listing(info.tobuf(tarfile.USTAR_FORMAT) + bytes(1024)).endswith(f" {path}=")


@pytest.mark.parametrize("packer", PACKERS)
def test_an_archive_that_is_cut_short_is_refused(listing, packer):
    plain = tar_of("a=1", "b=2")[:2560]
    packed = PACKERS[packer](plain[:700]) + PACKERS[packer](plain[700:])
    assert listing(packed) == "a=1 b=2"
    for length in {*range(0, len(packed), 1 + len(packed) // 40), len(packed) - 1, 1024, 2048}:
        if length < len(packed):
            with pytest.raises(InvalidError, match=r"cut short|not a tar|damaged"):
                listing(packed[:length])


@pytest.mark.parametrize("damage", [bytes(512), b"x" * 512])
def test_a_damaged_header_is_not_taken_for_the_end(listing, damage):
    plain = tar_of("a=1", "b=2")
    with pytest.raises(InvalidError, match="damaged"):
        listing(plain[:1024] + damage + plain[1536:])


def test_any_pax_record_is_read_or_refused(read):
    rng = random.Random(1)
    keys = "size uid mtime path linkpath SCHILY.acl.access LIBARCHIVE.xattr.a GNU.sparse.map"
    keys += " GNU.sparse.size GNU.sparse.major"
    values = ["", "1", "-1", "0,1", "5,0,1,0", "9" * 30, "a\0", "..", "u::r,g::r,o::r,m:1:r", "é"]
    refused = 0
    for _ in range(300):
        info = tarfile.TarInfo("a")
        info.pax_headers = {key: rng.choice(values) for key in rng.sample(keys.split(), 2)}
        try:
            read(tar_of(info))
        except BasslineError:
            refused += 1
    assert 0 < refused < 300


def test_names_in_acls_are_those_of_the_archives_own_accounts(read):
    info = tarfile.TarInfo("a")
    info.pax_headers = {"SCHILY.acl.access": "user::rw-,user:app:r--,group::---,mask::r,other::-"}
    node = read(tar_of(info, "etc/passwd=app:x:258:1::/:"))["a"]
    assert b"\2\0\4\0\2\1\0\0" in node.xattrs[b"system.posix_acl_access"]
    with pytest.raises(InvalidError, match="names the user app"):
        read(tar_of(info))


@pytest.mark.parametrize("packer", ["gzip", "zstd"])
def test_memory_does_not_grow_with_a_files_size(tmp_path, packer):
    pack = PACKERS[packer]
    info = tarfile.TarInfo("big")
    info.size = 48 << 20
    megabyte = pack(random.Random(2).randbytes(4096) * 256)
    (path := tmp_path / "big").write_bytes(pack(info.tobuf()) + megabyte * 48 + pack(bytes(1024)))
    tracemalloc.start()
    try:
        tree, files = open_tree(path)
        with files:
            ((_, pieces),) = tree.contents(tree.root.children.values())
            assert sum(map(len, pieces)) == info.size
        assert tracemalloc.get_traced_memory()[1] < 12 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("change", ["grow", "symlink", "fifo"])
def test_a_file_that_changes_under_a_build_fails_it(tmp_path, change):
    (file := tmp_path / "file").write_text("one")
    tree, _ = open_tree(tmp_path)
    if change == "grow":
        file.write_text("three")
    else:
        file.rename(tmp_path / "moved")
        os.mkfifo(file) if change == "fifo" else file.symlink_to("moved")
    with pytest.raises(BasslineError, match=r"cannot read .*/file: "):
        [list(pieces) for _, pieces in tree.contents(tree.root.children.values())]
