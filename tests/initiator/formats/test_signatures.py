import pytest

from bassline.common.errors import InvalidError
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.signatures import require_format
from tests.support import qemu
from tests.support.programs import refused, run


@pytest.mark.parametrize("format", ["qcow2", "qed", "vmdk", "vdi", "vhdx", "vpc", "parallels"])
async def test_an_image_under_a_raw_name_leads_to_a_question(tmp_path, format):
    qemu.img("create", "-f", format, disk := tmp_path / "disk.img", "8M")
    async with Opener(Settings()) as opener:
        await require_format(opener, disk, "raw", "--format")
        with pytest.raises(InvalidError, match=f"looks like a {format} image"):
            await require_format(opener, disk, None, "--format")


def test_copy_and_resize_ask_for_the_format_of_a_cloud_image(lab):
    qemu.io(qemu.create(lab.pool / "cloud.qcow2", "1M"), "write -P 7 0 1M")
    before = (lab.pool / "cloud.qcow2").rename(file := lab.pool / "cloud.img").read_bytes()
    cloud, copy = lab.target().uri("cloud.img"), lab.dir / "copy.img"
    assert "--from-format qcow2" in refused("bassline", "copy", cloud, copy)
    run("bassline", "copy", cloud, copy, "--from-format", "qcow2")
    assert copy.read_bytes() == b"\7" * (1 << 20)
    assert "--to-format qcow2" in refused("bassline", "copy", copy, cloud, "--overwrite")
    assert "--format qcow2" in refused("bassline", "volume", "resize", file, "1G")
    assert file.read_bytes() == before
