"""The two Android traces that the paper replays."""

import json

from bench.peers import BASSLINE, LEGACY
from bench.rig import NotRunError, execute
from bench.runner import Run
from bench.scenario import Goal, Scenario

WRITE, WIRE = "Mean write latency, µs", "Wire KiB"
GOALS = {"Facebook": 0.33, "Twitter": 0.40}


def measure(run: Run) -> None:
    if run.traces is None:
        raise NotRunError("no folder of traces was given with `--traces`")
    paths = {app: run.traces / f"mobigen-{app.lower()}.txt" for app in GOALS}
    if missing := [path.name for path in paths.values() if not path.exists()]:
        raise NotRunError(f"the folder of traces lacks {' and '.join(missing)}")
    for app, path in paths.items():
        for case, flags, repeats in (
            (app, [], run.effort.repeats),
            (f"{app}, without syncs", ["--no-sync"], run.effort.context_repeats),
        ):
            for _ in range(repeats):
                both = json.loads(
                    execute("bassline", "replay", path, "--compare", "--json", *flags)
                )
                for name, report in (BASSLINE, both), (LEGACY, both["legacy"]):
                    latency = report["latency_us"]["write"]["mean"]
                    run.record(case, name, {WRITE: latency, WIRE: report["wire_bytes"] / 1024})


SCENARIO = Scenario(
    "Phone traces",
    "`bassline replay --compare` on the file I/O of two Android apps (the paper's Figure 14).",
    measure,
    columns=[WRITE, WIRE],
    charted=[WRITE, WIRE],
    goals=[
        Goal(app, WRITE, LEGACY, bound, "lower", title=f"Mean write latency, {app} trace")
        for app, bound in GOALS.items()
    ],
    order=50,
)
