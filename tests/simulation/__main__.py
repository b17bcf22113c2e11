"""Runs fault schedules: `python -m tests.simulation [--handovers] FIRST [COUNT]`.

A single schedule is replayed with its log and its traceback.
"""

import argparse
import logging
import sys
from collections import Counter

from tests.simulation.handovers import run_handovers
from tests.simulation.schedule import run_schedule


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int, nargs="?", default=1, help="how many seeds")
    parser.add_argument("--handovers", action="store_true", help="those with migratable exports")
    arguments = parser.parse_args()
    run = run_handovers if arguments.handovers else run_schedule
    if arguments.count == 1:
        logging.basicConfig(level=logging.INFO, format="%(name)s: %(message)s")
        print(run(arguments.first))
        return 0
    logging.disable()
    faults, failures = Counter(), 0
    for seed in range(arguments.first, arguments.first + arguments.count):
        try:
            faults += run(seed).faults
        except Exception as error:
            failures += 1
            print(f"seed {seed}: {error!r} {error.__cause__ or ''}", flush=True)
    print(f"{failures} of {arguments.count} schedules failed; faults: {dict(faults)}")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
