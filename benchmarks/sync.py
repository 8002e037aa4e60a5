"""A sync from nothing, after churn and with no change, beside rpki-client. `make bench`."""

import argparse
from statistics import median

from benchmarks.measure import RPVALIDATOR, Cost, disk_bytes, machine, measure, report
from benchmarks.stage import Stage, peer_version, staged
from benchmarks.world import load_world


def step(stage: Stage, name: str, target: float, *, peer: bool, export: bool = True) -> Cost:
    ours = stage.run_ours(export=export)
    print(f"{name}: ours {ours}", flush=True)
    if peer:
        theirs = stage.run_peer()
        print(f"{name}: rpki-client {theirs}; both find the same {stage.compare():,} VRPs")
        report(f"{name}, as a ratio", ours.wall / theirs.wall, target)
    return ours


def queries(stage: Stage) -> None:
    holder, _ = stage.world.holders[len(stage.world.holders) // 2]
    for query in (
        ["vrps", "--prefix", holder.prefix(0)],
        ["vrps", "--asn", str(holder.asn)],
        ["keys"],
        ["status"],
    ):
        command = [*RPVALIDATOR, *query, "--data-dir", str(stage.data_dir)]
        report(" ".join(query[:2]), median(measure(command).wall for _ in range(5)), 0.5, " s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="1 is the global RPKI")
    parser.add_argument("--no-peer", dest="peer", action="store_false", help="skip rpki-client")
    options = parser.parse_args()
    print(
        f"Scale {options.scale:g} on {machine()}",
        *([peer_version()] if options.peer else []),
        sep="; ",
    )
    print("The targets are for scale 1.")

    with staged(load_world(options.scale)) as stage:
        world = stage.world
        objects = sum(len(each.files) for each in world.repositories)
        print(f"{objects:,} objects, {world.object_bytes / 1e6:.0f} MB", flush=True)
        costs = [step(stage, "Empty cache", 0.30, peer=options.peer)]
        world.churn()
        stage.publish()
        costs.append(step(stage, "After churn", 0.04, peer=options.peer))
        costs.append(step(stage, "Nothing changed", 0.01, peer=options.peer, export=False))
        report("Memory", max(cost.megabytes for cost in costs), 600, " MB")
        report("Disk, over the objects' size", disk_bytes(stage.data_dir) / world.object_bytes, 2)
        queries(stage)

    with staged(load_world(options.scale / 10)) as stage:
        tenth = stage.run_ours()
        print(f"Empty cache at a tenth of the scale: ours {tenth}")
        report("Growth in time from a tenth of the scale", costs[0].wall / tenth.wall, 11, " times")


if __name__ == "__main__":
    main()
