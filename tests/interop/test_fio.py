import json

import pytest

from bassline.common.limits import MIB
from tests.support.programs import run


@pytest.mark.parametrize(
    "policy", ["--cache=writeback", "--cache=writethrough", "--cache=none", "--legacy"]
)
def test_fio_verifies_its_writes_through_the_export_and_in_the_pool(lab, policy):
    lab.volume("v", 12 * MIB)
    export = lab.export(lab.target().uri("v"), "--cache-size", "2M", policy)

    def bytes_verified(*where):
        job = "--name=job", "--rw=randwrite", "--bsrange=512-32k", "--size=12M", "--iodepth=32"
        checks = "--verify=crc32c", "--verify_fatal=1", "--output-format=json", "--output=report"
        run("fio", *job, *checks, *where, cwd=lab.dir)
        report = (lab.dir / "report").read_text()
        return json.loads(report[report.index("{") :])["jobs"][0]["read"]["io_bytes"]

    assert bytes_verified("--ioengine=nbd", f"--uri={export.uri}") == 12 * MIB
    assert export.stop() == 0
    assert bytes_verified(f"--filename={lab.pool / 'v'}", "--verify_only") == 12 * MIB
