import json

from bassline.common.limits import MIB
from tests.support.libnbd import Client
from tests.support.programs import attempt, run


def test_nbdinfo_lists_the_export_and_what_it_can_do(export):
    info = json.loads(run("nbdinfo", "--list", "--json", export.uri))
    (found,) = info["exports"]
    assert (info["protocol"], found["export-name"]) == ("newstyle-fixed", "v")
    assert (found["export-size"], found["contexts"]) == (64 * MIB, ["base:allocation"])
    assert (found["block_size_minimum"], found["block_size_maximum"]) == (1, 32 * MIB)
    for ability in ("cache", "df", "fast_zero", "flush", "fua", "multi_conn", "trim", "zero"):
        assert found[f"can_{ability}"], ability


def test_nbdcopy_goes_in_and_out_on_several_connections_and_keeps_holes(lab, export, image):
    run("nbdcopy", "--connections=4", "--threads=4", image, export.uri)
    assert export.volume.read_bytes() == image.read_bytes()
    extents = json.loads(run("nbdinfo", "--map", "--json", export.uri))
    data = [(extent["offset"], extent["length"]) for extent in extents if not extent["type"]]
    assert data == [(MIB, 12 * MIB), (63 * MIB, MIB)]
    run("nbdcopy", export.uri, copy := lab.dir / "copy")
    assert copy.read_bytes() == image.read_bytes()


def test_a_sparse_copy_has_the_bytes_that_are_still_dirty(lab, export):
    with Client(export.uri) as client:
        client.write(20 * MIB + 1, b"dirty")
        run("nbdcopy", export.uri, copy := lab.dir / "copy")
    assert copy.read_bytes()[20 * MIB : 20 * MIB + 7] == b"\0dirty\0"


def test_nbdcopy_cannot_write_to_a_read_only_export(lab):
    model = lab.volume("v", MIB)
    export = lab.export(lab.target().uri("v"), "--read-only")
    run("nbdinfo", "--is", "read-only", export.uri)
    (small := lab.dir / "small").write_bytes(b"x" * 512)
    assert attempt("nbdcopy", small, export.uri).returncode
    assert (lab.pool / "v").read_bytes() == model
