"""The list of disks that a daemon keeps."""

import os
from contextlib import closing
from pathlib import Path

import pytest

from bassline.common.eager import detach
from bassline.common.errors import BasslineError, BusyError, InvalidError
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.host.disks import Disks
from bassline.initiator.host.sockets import Sockets
from bassline.initiator.host.spec import DiskSpec
from bassline.initiator.host.stacks import Stacks
from bassline.initiator.host.statefolder import StateFolder
from bassline.initiator.source import parse_source

SAMPLE = (Path(__file__).parent / "disks-v1.json").read_text()
WEB = DiskSpec(
    name="web",
    source=parse_source("bass://storage/web.img"),
    migratable=True,
    iops=2000,
    bandwidth=100 << 20,
    socket=Path("/run/vms/web.sock"),
    owner=64055,
    group=108,
)
BASE = DiskSpec(name="débian", source=Path("/srv/debian.img"), format="qcow2", read_only=True)


def remembered(folder):
    with closing(StateFolder(folder)) as state:
        return list(state.specs.values())


async def test_version_1_is_written_and_read_as_it_always_was(tmp_path):
    with closing(StateFolder(tmp_path)) as state:
        await state.remember(WEB)
        await state.remember(BASE)
    assert (tmp_path / "disks.json").read_text() == SAMPLE
    assert (tmp_path / "disks.json").stat().st_mode & 0o777 == 0o600
    assert remembered(tmp_path) == [WEB, BASE]


async def test_names_that_are_not_text_come_back_as_they_were(tmp_path):
    odd = [Path(os.fsdecode(b"/srv/\xff \n")), parse_source("bass://a,[::1]:9/%FF%3F%20")]
    specs = [DiskSpec(name=f"odd{number}", source=source) for number, source in enumerate(odd)]
    with closing(StateFolder(tmp_path)) as state:
        for spec in specs:
            await state.remember(spec)
    assert remembered(tmp_path) == specs


async def test_a_change_that_cannot_be_written_is_not_made(lab):
    folder = lab.small_disk(8192)
    with closing(StateFolder(folder)) as state:
        await state.remember(WEB)
        (folder / "filler").write_bytes(bytes(4096))
        with pytest.raises(BasslineError, match="No space"):
            await state.remember(BASE)
        assert list(state.specs) == ["web"]
    assert remembered(folder) == [WEB]


async def test_a_change_that_is_under_way_at_a_stop_ends_first_and_is_the_last(tmp_path):
    with closing(StateFolder(tmp_path)) as state:
        change = detach(state.remember(WEB))
        await state.seal()
        assert change.done()
        with pytest.raises(BusyError, match="stopping"):
            await state.forget("web")
    assert remembered(tmp_path) == [WEB]


async def test_an_add_that_a_stop_overtakes_says_that_the_disk_is_remembered(tmp_path):
    class Overtaken(StateFolder):
        async def remember(self, spec):
            await super().remember(spec)
            await disks.close()

    (spec := DiskSpec(name="v", source=tmp_path / "v")).source.write_bytes(bytes(4096))
    async with Opener(Settings()) as opener:
        disks = Disks(Stacks(opener, False, adjustable=True), Sockets(), tmp_path / "nbd", None)
        with closing(Overtaken(tmp_path)) as state:
            await disks.restore(state)
            with pytest.raises(BusyError, match="will serve v once it is back"):
                await disks.add(spec, force=False)
    assert remembered(tmp_path) == [spec]


def test_one_daemon_has_the_folder_at_a_time(tmp_path):
    with closing(StateFolder(tmp_path)), pytest.raises(BusyError, match="its own --state"):
        StateFolder(tmp_path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "not valid JSON"),
        (SAMPLE[:200], "not valid JSON"),
        ("{}", "not a list of Bassline's disks"),
        (SAMPLE.replace('"version": 1', '"version": 2'), "upgrade"),
        (SAMPLE.replace('"version": 1', '"version": 0'), "mend it"),
        (SAMPLE.replace("null}\n", "null},\n"), "not valid JSON at line [34]"),
        (SAMPLE.replace("2000", '"many"'), "disk 1 .web.: 'iops'"),
        (SAMPLE.replace('"socket": null', '"sokcet": "/run/a"'), "disk 2 .* no field 'sokcet'"),
        (SAMPLE.replace('"read_only": true', '"readonly": true'), "no field 'readonly'"),
        (SAMPLE.replace('"name": "d', '"socket": "/run/a", "name": "d'), "'socket' twice"),
        (SAMPLE.replace('"socket": null', '"socket": "/run/vms/web.sock"'), "web has /run"),
        (SAMPLE.replace("/srv/debian.img", "bass://storage/web.img"), "web has bass:"),
        (SAMPLE.replace("2000", "-1"), "rate limit"),
        (SAMPLE.replace("/srv/", ""), "not an absolute path"),
        (SAMPLE.replace("d\\u00e9bian", "web"), "there is a disk web already"),
    ],
    ids=lambda text: text[:20],
)
def test_a_list_that_cannot_be_read_is_refused_and_left_alone(tmp_path, content, cause):
    (tmp_path / "disks.json").write_text(content)
    with pytest.raises(InvalidError, match=cause):
        StateFolder(tmp_path)
    assert (tmp_path / "disks.json").read_text() == content
