import json

from bassline.common.limits import MIB
from tests.support.programs import attempt, run


def qemu_io(uri, *commands):
    output = run("qemu-io", "-f", "raw", *(word for c in commands for word in ("-c", c)), uri)
    assert "failed" not in output, output


def test_qemu_io_reads_back_bytes_zeros_and_the_largest_request(export):
    qemu_io(
        export.uri,
        *("write -P 1 0 40M", "write -f -P 2 4095 3", "write -z 5000 70000", "write -z -u 1M 2M"),
        *("discard 8M 1M", "aio_write -P 3 50M 1", "aio_flush", "read -P 1 9M 31M"),
        *("read -P 2 4095 3", "read -P 1 4098 902", "read -P 0 5000 70000", "read -P 0 1M 2M"),
    )
    content = export.volume.read_bytes()
    assert (content[4094:4099], content[50 * MIB]) == (b"\1\2\2\2\1", 3)


def test_qemu_img_converts_compares_and_maps(export, image):
    qemu_io(export.uri, "write -P 9 30M 1M")
    assert (
        attempt("qemu-img", "compare", "-f", "raw", "-F", "raw", image, export.uri).returncode == 1
    )
    run("qemu-img", "convert", "-n", "-W", "-f", "raw", "-O", "raw", image, export.uri)
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, export.uri)
    extents = json.loads(run("qemu-img", "map", "-f", "raw", "--output=json", export.uri))
    data = [(extent["start"], extent["length"]) for extent in extents if not extent["zero"]]
    assert data == [(MIB, 12 * MIB), (63 * MIB, MIB)]
    assert export.volume.read_bytes() == image.read_bytes()
