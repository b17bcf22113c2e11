"""QEMU as the judge of what a qcow2 image holds, and of whether it is sound."""

import json
import tempfile
from pathlib import Path

from tests.support.programs import attempt, run


def format_of(path):
    return "qcow2" if str(path).endswith(".qcow2") else "raw"


def img(*arguments):
    return run("qemu-img", *arguments)


def create(path, size=None, backing=None, **options):
    """`backing` is a name beside `path`, and `options` are those of `qemu-img create -o`."""
    if backing is not None:
        options |= {"backing_file": backing, "backing_fmt": format_of(backing)}
    words = [f"{k}={('off', 'on')[v] if isinstance(v, bool) else v}" for k, v in options.items()]
    flags = ["-o", ",".join(words)] if words else []
    img("create", "-q", "-f", format_of(path), *flags, path, *([] if size is None else [size]))
    return path


def io(path, *commands):
    """Runs commands such as "write -P 7 0 4k", "write -z 0 64k" and "discard 0 64k"."""
    if commands:
        flags = [word for command in commands for word in ("-c", command)]
        output = run("qemu-io", "-f", format_of(path), "-t", "unsafe", "-d", "unmap", *flags, path)
        assert "failed" not in output, output


def chain(folder, size, *layers, **options):
    """Makes 0.qcow2, 1.qcow2 and so on, each by a list of io() commands. Gives the top."""
    below = None
    for number, commands in enumerate(layers):
        io(top := create(folder / f"{number}.qcow2", size, below, **options), *commands)
        below = top.name
    return top


def content(path, snapshot=None):
    """What a guest sees of a chain, or of an internal snapshot."""
    with tempfile.TemporaryDirectory() as folder:
        raw, flags = Path(folder) / "raw", ["-l", f"snapshot.name={snapshot}"] if snapshot else []
        img("convert", "-U", "-f", format_of(path), "-O", "raw", *flags, path, raw)
        return raw.read_bytes()


def info(path):
    return json.loads(img("info", "-U", "--output=json", "-f", format_of(path), path))


def check(path, *, leaks=False):
    """Fails on any complaint at all, except about leaked clusters if `leaks`. Gives the report."""
    done = attempt("qemu-img", "check", "-U", "--output=json", "-f", "qcow2", path)
    lines = done.stderr.splitlines()
    complaints = [line for line in lines if not (leaks and line.startswith("Leaked cluster"))]
    assert not complaints, f"{path}: {complaints[:10]}"
    assert done.returncode in (0, 3 * leaks), f"{path}: {done.stdout}"
    return {"leaks": 0, "allocated-clusters": 0, **json.loads(done.stdout)}


def assert_same(got, expected):
    """Says where two disks differ, without printing them."""
    assert len(got) == len(expected)
    if bytes(got) != bytes(expected):
        at = next(at for at, (a, b) in enumerate(zip(got, expected, strict=True)) if a != b)
        raise AssertionError(f"byte {at} is {got[at]}, not {expected[at]}")


def bitmaps(path):
    """The flags of each dirty bitmap in one file, by name."""
    listed = info(path)["format-specific"]["data"].get("bitmaps", [])
    return {bitmap["name"]: bitmap["flags"] for bitmap in listed}


def dirty(path, name):
    """The offset and length of each range that a bitmap has. It fails if that is inconsistent."""
    server = "[", "qemu-nbd", "-r", "-f", "qcow2", "-B", name, path, "]"
    extents = json.loads(run("nbdinfo", f"--map=qemu:dirty-bitmap:{name}", "--json", "--", *server))
    return [(extent["offset"], extent["length"]) for extent in extents if extent["type"]]
