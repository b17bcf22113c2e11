import json
import os
import pty
import signal
import subprocess
from contextlib import nullcontext, suppress

import pytest

from bassline.common.errors import StorageError
from bassline.initiator.cache.device import CachedDevice
from bassline.initiator.disks.settings import Settings
from bassline.initiator.replay.experiment import Plan, replay_trace
from bassline.initiator.replay.trace import load_trace
from tests.support.programs import environment, refused, run

# Of five writes one is whole, two are partial and cached, one is cold, and one has gone cold.
TRACE = """fio version 3 iolog
0 a write 0 4096
1 a write 100 10
2 a read 8192 4096
3 a write 8200 10
4 b write 50 10
5 a sync 0 0
4000000000 a write 100 10
"""


@pytest.fixture
def trace(tmp_path):
    (path := tmp_path / "trace").write_text(TRACE)
    return path


def test_a_piped_trace_is_compared_on_a_scratch_target_that_is_then_gone(lab):
    argv = "bassline", "replay", "-", "--compare", "--verify", "--json"
    report = json.loads(run(*argv, input=TRACE, env={"TMPDIR": lab.pool}))
    legacy = report.pop("legacy")
    assert legacy.keys() == report.keys()
    assert [report[key] for key in ("reads", "writes", "flushes", "files")] == [1, 5, 1, 2]
    assert (report["partial_write_share"], report["partial_uncached_write_share"]) == (0.8, 0.4)
    assert list(report["latency_us"]["write"]) == ["mean", "p50", "p90", "p99", "p999"]
    # The read finds data, and only the baseline fetches the cold page as well.
    assert 4096 < report["wire_received_bytes"] < 8192 < legacy["wire_received_bytes"]
    assert report["verified_bytes"] == legacy["verified_bytes"] > 0
    assert not list(lab.pool.iterdir())


def test_a_source_is_changed_only_with_consent_and_a_sound_trace(lab, trace):
    before, small, target = lab.volume("v", 1 << 20), lab.volume("small", 4096), lab.target()
    (bad := lab.dir / "bad").write_text(TRACE + "6 a write x 1\n")
    replay = "bassline", "replay"
    assert "--overwrite" in refused(*replay, trace, target.uri("v"))
    assert "line 9 " in refused(*replay, bad, target.uri("v"), "--overwrite")
    assert "resize" in refused(*replay, trace, target.uri("small"), "--overwrite")
    assert "same file" in refused(*replay, trace, trace, "--overwrite")
    assert [(lab.pool / name).read_bytes() for name in ("v", "small")] == [before, small]
    shown = run(*replay, trace, target.uri("v"), "--overwrite", "--no-sync", "--compare")
    assert all(words in shown for words in ("5 writes", "0 flushes", "80.0%", "legacy"))
    after = (lab.pool / "v").read_bytes()
    assert after[:4096] != before[:4096]
    assert after[16384:] == before[16384:]


async def test_verification_finds_writes_that_never_left_the_cache(lab, trace, monkeypatch):
    async def forget(self):
        pass

    monkeypatch.setattr(CachedDevice, "_flush", forget)
    lab.volume("v", 1 << 16)
    plan, stages = Plan(verify=True), lambda title: nullcontext(lambda *_: None)
    with load_trace(trace) as loaded, pytest.raises(StorageError, match="after the closing flush"):
        await replay_trace(loaded, lab.pool / "v", Settings(), plan, stages)


def test_a_terminal_shows_progress_and_ctrl_c_leaves_nothing_behind(lab, trace):
    ours, theirs = pty.openpty()
    argv, env = (
        ["bassline", "replay", trace, "--timing"],
        environment(TMPDIR=lab.pool, TERM="xterm"),
    )
    with subprocess.Popen(argv, stderr=theirs, env=env) as process, open(ours, "rb", 0) as terminal:
        os.close(theirs)
        shown = b""
        try:
            while b"replaying" not in shown:
                shown += terminal.read(4096)
        finally:
            process.send_signal(signal.SIGINT)
        with suppress(OSError):
            while chunk := terminal.read(4096):
                shown += chunk
    assert process.returncode > 0
    assert b"Traceback" not in shown
    assert not list(lab.pool.iterdir())
