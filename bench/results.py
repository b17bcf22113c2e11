"""The stored results. Each scenario keeps its own machine, as they can be run apart."""

import json
import os
import platform
import re
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from pathlib import Path

from bassline.common.errors import BasslineError
from bench.rig import execute
from bench.scenario import Samples

_FORMAT = {"format": "bassline-bench", "version": 1}


@dataclass
class Result:
    """`not_run` gives the reason if there are no samples."""

    samples: Samples = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    not_run: str = ""
    date: str = ""
    took_seconds: float = 0
    effort: dict[str, float] = field(default_factory=dict)
    machine: dict[str, str] = field(default_factory=dict)


def load(path: Path) -> dict[str, Result]:
    if not path.exists():
        return {}
    try:
        stored = json.loads(path.read_text())
        if any(stored[key] != value for key, value in _FORMAT.items()):
            raise ValueError
        return {name: Result(**result) for name, result in stored["scenarios"].items()}
    except (ValueError, KeyError, TypeError):
        raise BasslineError(f"{path} does not hold results of this suite; remove it") from None


def store(path: Path, name: str, result: Result) -> None:
    """Replaces one scenario's result, but never figures with the lack of them."""
    results = load(path)
    if result.not_run and name in results and results[name].samples:
        return
    results[name] = result
    scenarios = {name: asdict(results[name]) for name in sorted(results)}
    text = json.dumps(_FORMAT | {"scenarios": scenarios}, indent=1)
    text = re.sub(r"\[\n[-+\d\s.,e]+\]", lambda row: json.dumps(json.loads(row[0])), text)
    (draft := path.with_suffix(".new")).write_text(text + "\n")
    draft.replace(path)


def describe_machine(scratch: Path) -> dict[str, str]:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return {
        "Processor": f"{(models or [platform.machine()])[0]}, {len(os.sched_getaffinity(0))} cores",
        "Memory": f"{memory / 2**30:.0f} GiB",
        "Filesystem": execute("findmnt", "-no", "FSTYPE", "--target", scratch).split()[-1],
        "Linux": platform.release().split("-")[0],
        "TCP": Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip(),
        "Python": platform.python_version(),
        **{package: version(package) for package in ("bassline", "uvloop")},
        **{name: _version(name) for name in ("fio", "nbdkit", "qemu-nbd", "tgtd", "sqlite3")},
    }


def _version(program: str) -> str:
    try:
        return str(re.findall(r"\d+(?:\.\d+)+", execute(program, "--version"))[0])
    except (BasslineError, IndexError):
        return "missing"
