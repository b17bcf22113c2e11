"""Swapping names on a file system that cannot do it in one step."""

from contextlib import suppress

import pytest

from bassline.common.disk import swap
from bassline.common.errors import ExistsError


class CrashError(Exception):
    pass


@pytest.mark.parametrize(
    ("syncs", "left"),
    [
        (0, {"a": "old", "b": "new", "b.swapping": "old"}),
        (1, {"a": "new", "b.swapping": "old"}),
        (2, {"a": "new", "b": "old"}),
    ],
)
def test_each_step_is_synced_and_leaves_both_files_a_name(tmp_path, monkeypatch, syncs, left):
    (a := tmp_path / "a").write_text("old")
    (b := tmp_path / "b").write_text("new")
    allowed = iter(range(syncs))

    def sync_folder(_):
        if next(allowed, None) is None:
            raise CrashError

    monkeypatch.setattr(swap, "_rename_at_once", lambda *_: False)
    with monkeypatch.context() as patch:
        patch.setattr(swap, "sync_folder", sync_folder)
        with pytest.raises(CrashError):
            swap.swap_files(a, b)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == left

    b.touch()
    with suppress(ExistsError):
        swap.swap_files(a, b)
    assert {"old", "new"} <= {path.read_text() for path in tmp_path.iterdir()}
    assert (tmp_path / "b.swapping").exists() == (syncs == 1)


def test_the_first_name_keeps_its_permissions(tmp_path):
    (a := tmp_path / "a").touch()
    (b := tmp_path / "b").touch(0o600)
    a.chmod(0o664)
    swap.swap_files(a, b)
    assert a.stat().st_mode == b.stat().st_mode == 0o100664


def test_a_rename_in_steps_replaces_nothing_and_can_be_run_again(tmp_path, monkeypatch):
    monkeypatch.setattr(swap, "_rename_at_once", lambda *_: False)
    for name in "ab":
        (tmp_path / name).write_text(name)
    with pytest.raises(ExistsError):
        swap.rename_file(tmp_path / "a", tmp_path / "b")
    (tmp_path / "c").hardlink_to(tmp_path / "a")  # its first step
    swap.rename_file(tmp_path / "a", tmp_path / "c")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"b": "b", "c": "a"}
