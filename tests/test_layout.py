"""The folders are layers, and every import points down. Late and typing-only ones count too."""

import ast
from graphlib import TopologicalSorter

from tests.support.programs import ROOT

# From the top to the bottom.
INITIATOR = [
    *("__main__", "cli", "api", "host", "containers", "replay"),
    *("disks", "formats", "cache", "remote", "batch", "source"),
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for part in ("common", "initiator", "target")
    for path in (ROOT / part).rglob("*.py")
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner.removeprefix("bassline.") in MODULES else node.module


IMPORTS = {
    module: {n.removeprefix("bassline.") for n in imports_of(path) if n.startswith("bassline.")}
    for module, path in MODULES.items()
}
EDGES = [(user.split("."), used.split(".")) for user in IMPORTS for used in IMPORTS[user]]


def test_the_two_daemons_share_nothing_but_common():
    assert [(user, used) for user, used in EDGES if used[0] not in ("common", user[0])] == []


def test_the_initiator_has_these_layers_and_none_imports_a_higher_one():
    assert {m.split(".")[1] for m in MODULES if m.startswith("initiator.")} == set(INITIATOR)
    inside = [(a, b) for a, b in EDGES if a[0] == b[0] == "initiator" and len(a) > 1]
    assert [(a, b) for a, b in inside if INITIATOR.index(b[1]) < INITIATOR.index(a[1])] == []


def test_there_is_no_cycle():
    assert set(TopologicalSorter(IMPORTS).static_order()) >= MODULES.keys()
