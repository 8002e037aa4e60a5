"""100 repositories, of which 15 hang or refuse. `make bench-slow`."""

import threading
import time

from benchmarks.measure import machine
from benchmarks.stage import Stage, staged
from benchmarks.world import load_world
from rpvalidator.sync.run import synchronise
from rpvalidator.sync.settings import Settings
from rpvalidator.sync.walk import Progress

REFUSING, HANGING = 7, 8


def run(stage: Stage, name: str) -> list[tuple[float, int]]:
    """When each number of publication points had been judged."""
    started, timeline = time.perf_counter(), []

    def note(progress: Progress) -> None:
        timeline.append((time.perf_counter() - started, progress.points_done))

    tals, bundle = (stage.root / "tals",), stage.root / "ca.pem"
    settings = Settings(
        stage.root / name, tals, rsync=False, ca_bundle=bundle, allow_dubious_hosts=True
    )
    summary = synchronise(settings, note)
    failed = sum(fetch.state == "failed" for fetch in summary.fetches)
    print(f"{failed} of {len(summary.fetches)} failed: published after {summary.run.seconds:.1f} s")
    return timeline


def main() -> None:
    print(f"Scale 0.1 on {machine()}")
    with staged(load_world(0.1, delegated=95, refusing=REFUSING)) as stage:
        without_hangs = run(stage, "without-hangs")[-1][0]

        released = threading.Event()
        hanging = stage.world.repositories[-HANGING:]
        for repository in hanging:
            path = "/" + str(repository.notify).split("/", 3)[3]
            stage.server.answers[path] = lambda handler: released.wait(120)
        timeline = run(stage, "with-hangs")
        released.set()
        held_up = sum(authority.repository in hanging for _, authority in stage.world.holders)
        others_done = next(at for at, done in timeline if done >= timeline[-1][1] - held_up)
        print(f"Without the hangs, every point was judged after {without_hangs:.1f} s")
        print(f"With them, every other repository's points were judged after {others_done:.1f} s")


if __name__ == "__main__":
    main()
