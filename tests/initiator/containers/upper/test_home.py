import os
import sqlite3
import tarfile
from contextlib import closing
from pathlib import Path

from tests.support.programs import refused
from tests.support.uppers import Writable, build


def refusal(lab, image, upper):
    (point := lab.dir / "refused").mkdir(exist_ok=True)
    options = "--cache-dir", lab.dir / "cache", "--upper", upper
    return refused("bassline", "fs", "mount", image, point, *options, timeout=30)


def test_an_upper_serves_one_mount_of_one_image(lab, mount):
    (mount.root / "new").write_text("kept")
    assert "another mount" in refusal(lab, mount.image, mount.upper)
    assert mount.daemon.unmount() == 0
    (other := lab.dir / "other").mkdir()
    assert "another image" in refusal(lab, build(other), mount.upper)
    with closing(sqlite3.connect(mount.upper / "upper.db")) as database:
        database.execute("PRAGMA user_version = 2")
    assert "later version" in refusal(lab, mount.image, mount.upper)
    os.truncate(mount.upper / "upper.db", 0)
    assert "damaged" in refusal(lab, mount.image, mount.upper)
    assert len(mount.data_files()) == 1


def test_a_folder_that_holds_something_else_is_left_alone(lab, image):
    (folder := lab.dir / "folder").mkdir()
    (folder / "notes").write_text("mine")
    assert "something else" in refusal(lab, image, folder)
    assert os.listdir(folder) == ["notes"]


def test_a_folder_whose_name_reads_as_a_uri_holds_its_own_database(lab, image):
    Writable(lab, image, "file:changes?", cwd=lab.dir)
    assert (lab.dir / "file:changes?/upper.db").stat().st_size


def test_an_upper_of_version_1_still_opens(lab):
    with tarfile.open(Path(__file__).with_name("upper-v1.tar.gz")) as sample:
        for member in sample:
            (path := lab.dir / member.name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(sample.extractfile(member).read())
    root = Writable(lab, lab.dir / "image", lab.dir / "upper").root
    assert sorted(os.listdir(root)) == ["link", "moved", "new", "twin"]
    assert sorted(os.listdir(root / "moved")) == ["cut", "emptied", "patched"]
    assert (root / "twin").read_bytes() == b"l" * 5000 + b"patch" + b"l" * 4995 + b"more"
    assert (root / "twin").samefile(root / "moved/patched")
    assert (root / "moved/cut").read_bytes() == b"lll"
    assert (root / "moved/emptied").read_bytes() == b""
    assert (root / "link").read_text() == "new"
    assert os.getxattr(root / "new", "user.x") == b"y"
    status = (root / "new").stat()
    assert (status.st_mode, status.st_uid, status.st_gid, status.st_mtime) == (0o100640, 1, 2, 1000)
