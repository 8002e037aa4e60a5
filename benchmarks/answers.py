"""How long the other questions and the web pages take beside `vrps`. `make bench-answers`."""

import argparse
from statistics import median

from benchmarks.churn import revocation
from benchmarks.measure import RPVALIDATOR, machine, measure
from benchmarks.pages import time_pages
from benchmarks.shape import Holder
from benchmarks.stage import Stage, staged
from benchmarks.world import load_world


def seconds(stage: Stage, query: list[str]) -> float:
    command = [*RPVALIDATOR, *query, "--data-dir", str(stage.data_dir)]
    return median(measure(command).cpu for _ in range(3))


def ask(stage: Stage, name: str, holder: Holder) -> None:
    stage.run_ours(export=False)
    lookup = seconds(stage, ["vrps", "--prefix", holder.prefix(0)])
    print(f"{name}: vrps --prefix takes {lookup:.2f} s CPU", flush=True)
    for query in (
        ["explain", holder.prefix(0)],
        ["explain", str(holder.asn)],
        ["expiring", "--asn", str(holder.asn)],
        ["expiring"],
        ["objects", "--status", "invalid"],
        ["report", "--asn", str(holder.asn)],
        ["report"],
    ):
        cost = seconds(stage, query)
        print(f"  {' '.join(query)}: {cost:.2f} s CPU, {cost / lookup:.1f} times that", flush=True)
    time_pages(stage.data_dir)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="1 is the global RPKI")
    scale = parser.parse_args().scale
    print(f"Scale {scale:g} on {machine()}")
    with staged(load_world(scale)) as stage:
        holder = stage.world.shape.holders[0]
        ask(stage, "All valid", holder)
        stage.publish(revocation(stage.world))
        print(f"The sync that finds the largest registry revoked: {stage.run_ours(export=False)}")
        ask(stage, "One sync later", holder)


if __name__ == "__main__":
    main()
