"""Other seeds: `python -m tests.simulation FIRST COUNT`."""

import gc
import logging
import sys

import pytest

from bassline.initiator.cache.device import CachedDevice
from bassline.initiator.remote.attachment import Attachment
from bassline.initiator.remote.volume import RemoteVolume
from tests.simulation.schedule import run_schedule

_BATCH = 50


@pytest.fixture(autouse=True)
def _without_logs(caplog):
    caplog.set_level(logging.CRITICAL, "bassline")


@pytest.mark.parametrize("first", range(0, 250, _BATCH))
def test_no_fault_loses_a_flush_or_spoils_a_read(first):
    outcomes = [run_schedule(seed) for seed in range(first, first + _BATCH)]
    struck = {kind for outcome in outcomes for kind in outcome.faults}
    assert struck >= {"power loss", "kill", "cut", "silence", "damage", "failing flush"}


@pytest.mark.parametrize("method", ["_reads_around", "_writes_around"])
def test_some_streams_go_around_the_cache(method, monkeypatch):
    decide, answers = getattr(CachedDevice, method), set()

    def watch(*arguments):
        answers.add(answer := decide(*arguments))
        return answer

    monkeypatch.setattr(CachedDevice, method, watch)
    assert any(run_schedule(seed) and True in answers for seed in range(_BATCH))


def test_a_seed_replays_exactly():
    for seed in range(5):
        assert run_schedule(seed) == run_schedule(seed)


@pytest.mark.parametrize(
    ("kind", "method"), [(Attachment, "_resend"), (RemoteVolume, "_flush_journal")]
)
def test_the_simulation_fails_without(kind, method, monkeypatch):
    async def do_nothing(*_):
        pass

    monkeypatch.setattr(kind, method, do_nothing)
    # A schedule that fails leaves requests half-way, and they complain when they are collected.
    monkeypatch.setattr(sys, "unraisablehook", lambda _: None)
    assert "wrong byte" in _first_failure()
    gc.collect()


def _first_failure():
    try:
        for seed in range(_BATCH):
            run_schedule(seed)
    except AssertionError as error:
        return str(error)
    return "none"
