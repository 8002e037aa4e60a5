"""A sync from nothing, after churn and with no change, beside rpki-client. `make bench`."""

import argparse
from collections import defaultdict
from pathlib import Path
from statistics import median
from time import time

from benchmarks.churn import steps
from benchmarks.measure import RPVALIDATOR, Cost, disk_bytes, machine, measure, median_cost, report
from benchmarks.peer import FOR_TUNING, Peer, add_peer_options, chosen_peer, given_cost
from benchmarks.real_cache import compare_on_cache
from benchmarks.stage import Stage, exported_vrps, staged
from benchmarks.world import load_world
from rpvalidator.model.times import parse_time

EMPTY, CHURNED, UNCHANGED = "Empty cache", "After churn", "Nothing changed"

Costs = dict[str, list[Cost]]  # by the work done


def run_round(stage: Stage, peer: Peer | None, ours: Costs, theirs: Costs) -> None:
    (step,) = steps(stage.world, 1)
    stage.rewind()
    if peer:
        peer.empty_cache(stage)
    for work in (EMPTY, CHURNED, UNCHANGED):
        if work == CHURNED:
            stage.publish(step)
        ours[work].append(stage.run_ours(export=work != UNCHANGED))
        print(f"{work}: ours {ours[work][-1]}", flush=True)
        if work != UNCHANGED:
            stage.check_vrps("our export", set(exported_vrps(stage.export)))
        if peer:
            theirs[work].append(peer.run(stage))
            same = f"both find the same {peer.compare(stage):,} VRPs"
            print(f"{work}: rpki-client {theirs[work][-1]}; {same}", flush=True)


def summarise(ours: Costs, theirs: Costs, given: Cost | None) -> None:
    for work in (EMPTY, CHURNED, UNCHANGED):
        our_cost = median_cost(ours[work])
        print(f"{work}, median of {len(ours[work])}: ours {our_cost}")
        their_cost = median_cost(theirs[work]) if theirs[work] else given
        if theirs[work]:
            print(f"{work}, median of {len(theirs[work])}: rpki-client {their_cost}")
        if their_cost:
            what = f"{work}, over the peer's time{FOR_TUNING if given else ''}"
            ratio = our_cost.wall / their_cost.wall
            if work == CHURNED:
                report(what, ratio, 0.045)
            else:
                print(f"{what}: {ratio:.3f}")
    report("Memory", max(median_cost(costs).megabytes for costs in ours.values()), 600, " MB")


def queries(stage: Stage) -> None:
    holders = stage.world.shape.holders
    holder = holders[len(holders) // 2]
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
    parser.add_argument("--runs", type=int, default=1, help="how many of ours to take medians of")
    parser.add_argument("--peer-runs", type=int, default=1, help="and how many of the peer's")
    parser.add_argument("--cache", type=Path, help="time this rpki-client cache instead, offline")
    parser.add_argument("--at", type=parse_time, help="the time at which that cache was made")
    add_peer_options(parser)
    options = parser.parse_args()
    if options.runs < 1 or not 0 <= options.peer_runs <= options.runs:
        parser.error("--runs must be at least 1, and no less than --peer-runs")
    if options.cache:
        compare_on_cache(
            options.cache, options.at or int(time()), chosen_peer(options), options.runs
        )
        return
    peer, world = chosen_peer(options), load_world(options.scale)
    print(f"Scale {options.scale:g} on {machine()}; {peer or 'no peer is run'}\n{world}")
    print("The targets are for scale 1.", flush=True)

    ours: Costs = defaultdict(list)
    theirs: Costs = defaultdict(list)
    with staged(world) as stage:
        for number in range(options.runs):
            run_round(stage, peer if number < options.peer_runs else None, ours, theirs)
        print()
        summarise(ours, theirs, given_cost(options))
        report("Disk, over the objects' size", disk_bytes(stage.data_dir) / stage.object_bytes, 2)
        queries(stage)


if __name__ == "__main__":
    main()
