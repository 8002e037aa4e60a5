"""Keep a world served, for running and profiling a validator by hand. `make bench-manual`."""

import argparse
import os
import shlex
import signal

from benchmarks.churn import OBJECTS_AN_HOUR, steady, steps
from benchmarks.stage import staged
from benchmarks.world import load_world

_SIGNALS = {signal.SIGUSR1, signal.SIGUSR2, signal.SIGHUP, signal.SIGINT, signal.SIGTERM}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="1 is the global RPKI")
    churn = parser.add_mutually_exclusive_group()
    churn.add_argument("--steps", type=int, default=5, help="how many churn steps to prepare")
    churn.add_argument("--minutes", type=float, help="prepare a steady churn instead of steps")
    options = parser.parse_args()
    world = load_world(options.scale)
    if options.minutes:
        rate = round(OBJECTS_AN_HOUR * options.scale)
        changes = [steady(world, round(options.minutes * 60), rate)]
    else:
        changes = steps(world, options.steps)

    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)  # before any thread starts
    with staged(world) as stage:
        pid, pending = os.getpid(), iter(changes)
        print(f"{world}\n\n{shlex.join(map(str, stage.sync_command(export=True)))}\n")
        print("Fill the data directory before any churn: only the first serial has snapshots.")
        print(f"kill -USR1 {pid}  {'starts the churn' if options.minutes else 'publishes a step'}")
        print(f"kill -USR2 {pid}  makes a sixth of the repositories fail, for good")
        print(f"kill -HUP {pid}   takes back the steps, and empties the data directory")
        print(f"kill {pid}        stops, and deletes {stage.root}", flush=True)
        while (received := signal.sigwait(_SIGNALS)) not in (signal.SIGINT, signal.SIGTERM):
            if received == signal.SIGUSR2:
                stage.fail_a_sixth()
                print("A sixth of the repositories are failing", flush=True)
            elif received == signal.SIGHUP and options.minutes:
                print("A steady churn cannot be taken back", flush=True)
            elif received == signal.SIGHUP:
                stage.rewind()
                pending = iter(changes)
                print("Back at the start", flush=True)
            elif (deltas := next(pending, None)) is None:
                print("No churn is left", flush=True)
            else:
                (stage.publish_on_schedule if options.minutes else stage.publish)(deltas)
                print(f"Churn of {sum(each.objects for each in deltas):,} objects", flush=True)


if __name__ == "__main__":
    main()
