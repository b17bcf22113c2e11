"""Other seeds: `python -m tests.simulation --handovers FIRST COUNT`."""

import gc
import logging
import sys
from collections import Counter

import pytest

from bassline.common.errors import BasslineError
from bassline.target import admission, handover
from tests.simulation.handovers import run_handovers

_SEEDS = 40


@pytest.fixture(autouse=True)
def _without_logs(caplog):
    caplog.set_level(logging.CRITICAL, "bassline")


def test_no_fault_during_a_handover_gives_an_error_or_a_stale_byte():
    struck = sum((run_handovers(seed).faults for seed in range(_SEEDS)), Counter())
    assert struck.keys() >= {"power loss", "kill", "stop", "cut", "silence", "failing write"}
    assert struck["handover"] > 10 * _SEEDS


def test_a_seed_replays_exactly():
    assert run_handovers(1) == run_handovers(1)


def test_the_simulation_fails_without_custody(monkeypatch):
    for module in admission, handover:
        monkeypatch.setattr(module, "require_out_of_custody", lambda *_: None)
    monkeypatch.setattr(sys, "unraisablehook", lambda _: None)  # of the requests left half-way
    with pytest.raises((AssertionError, BasslineError), match=r"wrong byte|fenced"):
        list(map(run_handovers, range(5 * _SEEDS)))
    gc.collect()
