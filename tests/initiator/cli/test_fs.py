import json
import os
import signal
import subprocess
import tarfile

import pytest

from tests.support.lab import eventually
from tests.support.programs import attempt, environment, refused, require_root, run
from tests.support.trees import HOLE, ODD_NAME, Layout, awkward_folder, describe_folder, tar_of

FS = "bassline", "fs"


def build(*arguments, **options):
    return json.loads(run(*FS, "build", "--json", *arguments, **options))["digest"]


def small_image(folder, *entries):
    (folder / "small.tar").write_bytes(tar_of(*entries))
    build(folder / "small.tar", folder / "small.bfs")
    return folder / "small.bfs"


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = awkward_folder(tmp_path_factory.mktemp("folder"))
    image = tmp_path_factory.mktemp("image") / "image.bfs"
    return folder, image, build(folder, image)


def test_a_folder_and_its_piped_tar_give_one_image_on_a_target_too(built, lab):
    folder, image, digest = built
    uri = lab.target().uri("piped.bfs")
    command = ["tar", "--format=pax", "--xattrs", "--acls", "-czC", folder, "."]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as tar:
        assert build("-", uri, stdin=tar.stdout) == digest
    assert [path.read_bytes() for path in lab.pool.glob("piped*")] == [image.read_bytes()]
    assert digest in run(*FS, "verify", uri, "--digest", digest)


def test_extracting_keeps_all_that_cp_keeps(built, tmp_path):
    folder, image, _ = built
    (out := tmp_path / "out").mkdir()
    attempt("setfacl", "-m", "d:u:5:r", out)
    assert json.loads(run(*FS, "extract", "--json", image, out))["omitted"] == []
    assert describe_folder(out) == describe_folder(folder)
    assert (out / "sparse").stat().st_blocks * 512 < HOLE / 4


def test_extracting_without_privilege_says_what_it_left_out(built, tmp_path):
    require_root()
    folder, image, _ = built
    done = attempt("setpriv", "--bounding-set=-all", *FS, "extract", image, out := tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert "owners (1, first big)" in done.stderr
    assert "special files (1, first device)" in done.stderr
    assert (out / "big").stat().st_mode & 0o7777 == 0o755
    assert (out / "big").read_bytes() == (folder / "big").read_bytes()


def test_extracting_touches_nothing_outside_its_folder(tmp_path):
    (outside := tmp_path / "outside").mkdir()
    (outside / "file").write_text("mine")
    before = describe_folder(outside)
    entries = f"l->{outside}", "l/file=1", "../outside/file=2", f"f->{outside}/file", "g=>f"
    image = small_image(tmp_path, *entries)
    run(*FS, "extract", image, tmp_path / "out")
    assert "is a symlink" in refused(*FS, "extract", image, tmp_path / "out/l")
    assert "not empty" in refused(*FS, "extract", image, outside)
    assert describe_folder(outside) == before


def test_listings_escape_names_and_json_keeps_them(built):
    folder, image, _ = built
    assert r"caf\xe9\n\x1b[31m" in run(*FS, "ls", image).splitlines()
    assert run(*FS, "ls", "-l", image, "far").startswith("lrwxrwxrwx   2 ")
    found = {row["path"]: row for row in json.loads(run(*FS, "ls", "-R", "--json", image))}
    assert found.keys() == describe_folder(folder).keys() - {"."}
    assert found[ODD_NAME]["size"] == 3


def test_cat_follows_symlinks_inside_the_image(tmp_path):
    image = small_image(tmp_path, "etc/passwd=ours", "a/up->../../etc", "l->/a/up/passwd", "o->o")
    assert run(*FS, "cat", image, "l", "/a/../etc/passwd") == "oursours"
    assert "loop of symlinks" in refused(*FS, "cat", image, "o")
    assert "not a regular file" in refused(*FS, "cat", image, "etc")
    assert "there is no /bin/sh" in refused(*FS, "cat", image, "/bin/sh")


def test_cat_fills_holes_and_ends_quietly_when_its_reader_does(built):
    folder, image, _ = built
    argv = [*FS, "cat", image, "sparse", "big"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(argv, env=environment(), **pipes) as cat:
        assert cat.stdout.read(HOLE) == (folder / "sparse").read_bytes()
        cat.stdout.close()
        assert cat.stderr.read() == b""


def test_verify_refuses_damage_and_another_digest(built, tmp_path):
    _, image, _ = built
    assert "digest" in refused(*FS, "verify", image, "--digest", "0" * 64)
    damaged = bytearray(image.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    (tmp_path / "damaged").write_bytes(damaged)
    assert "damaged" in refused(*FS, "verify", tmp_path / "damaged")


def test_only_a_finished_build_with_overwrite_replaces_an_image(tmp_path):
    old = (image := small_image(tmp_path, "a=old")).read_bytes()
    layout = Layout(tmp_path / "layout")
    layout.publish(good=layout.image(tar_of("a=new")), bad=layout.image(tar_of("n" * 256)))
    assert "--overwrite" in refused(*FS, "build", layout.folder, image, "--tag=good")
    assert "a name must" in refused(*FS, "build", layout.folder, image, "--tag=bad", "--overwrite")
    assert image.read_bytes() == old
    build(layout.folder, image, "--tag=good", "--overwrite", "--compression=lz4")
    assert run(*FS, "cat", image, "a") == "new"
    assert sorted(os.listdir(tmp_path)) == ["layout", "small.bfs", "small.tar"]


def endless_tar(folder):
    info = tarfile.TarInfo("endless")
    info.size = 1 << 40
    with (source := folder / "endless.tar").open("wb") as file:
        file.truncate(file.write(info.tobuf()) + info.size + 1024)
    return source


@pytest.mark.parametrize("remote", [False, True])
def test_a_build_clears_what_a_crash_left_but_no_draft_in_use(lab, remote):
    image = lab.target().uri("image") if remote else lab.pool / "image"
    (lab.pool / (live := "image.00000000.building")).write_bytes(bytes(4096))
    lab.export(f"{image}.00000000.building")
    others = ["image.mine.building", "image2.0123abcd.building"]
    for name in "image.0123abcd.building", "image.89abcdef.building.swapping", *others:
        (lab.pool / name).write_text("draft")
    (lab.pool / "image").touch()
    (folder := lab.dir / "folder").mkdir()
    build(folder, image)
    assert {path.name for path in lab.pool.glob("image*")} == {"image", live, *others}


@pytest.mark.parametrize("remote", [False, True])
def test_an_image_in_use_is_refused_before_the_build(lab, remote):
    lab.volume("image", 4096)
    image = lab.target().uri("image") if remote else lab.pool / "image"
    lab.export(image, "--read-only")
    line = refused(*FS, "build", endless_tar(lab.dir), image, "--overwrite", timeout=20)
    assert ("read" if remote else "locked") in line
    assert os.listdir(lab.pool) == ["image"]


def test_an_interrupted_build_leaves_the_old_image(lab):
    (image := lab.pool / "image").write_text("old")
    building = lab.spawn(*FS, "build", endless_tar(lab.dir), image, "--overwrite")
    eventually(lambda: list(lab.pool.glob("*.building")))
    building.signal(signal.SIGTERM)
    assert building.wait() == 128 + signal.SIGINT
    assert [path.read_text() for path in lab.pool.iterdir()] == ["old"]


def test_a_mount_builds_the_image_that_it_shows(built, lab):
    _, image, digest = built
    mount = lab.mount(image)
    assert build(mount.point, lab.dir / "again") == digest
    assert "locked" in refused(*FS, "build", mount.point, image, "--overwrite")
    assert os.listdir(image.parent) == [image.name]
