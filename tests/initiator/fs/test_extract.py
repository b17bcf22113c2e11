import random

from bassline.common.disk.device import FileDevice
from bassline.initiator.fs.extract import extract_image
from bassline.initiator.fs.image.build import write_image
from bassline.initiator.fs.image.reader import FsImage
from bassline.initiator.fs.sources.folder import FolderTree
from tests.support.trees import describe_folder


async def test_small_files_do_not_cost_a_round_trip_for_each_chunk(tmp_path, monkeypatch):
    rng = random.Random(1)
    (folder := tmp_path / "folder").mkdir()
    for number in range(300):
        (folder / f"{number:03}").write_bytes(rng.randbytes(rng.randrange(9, 80_000)))
    (folder / "150-large").write_bytes(rng.randbytes(5_000_000))
    (folder / "copy").write_bytes((folder / "001").read_bytes())
    (tmp_path / "image").touch()
    async with await FileDevice.open(tmp_path / "image", writable=True) as device:
        await write_image(FolderTree(folder), device)
        image = await FsImage.open(device)
        reads, read = [], FileDevice.read
        monkeypatch.setattr(FileDevice, "read", lambda *args: reads.append(args) or read(*args))
        await extract_image(image, tmp_path / "out", lambda done, total: None)
    assert describe_folder(tmp_path / "out") == describe_folder(folder)
    assert 0 < len(reads) < image.chunk_count / 8
