"""`validate --input` and `what-if` on a million routes against a million VRPs."""

import argparse
import json
import random
import subprocess
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measure import RPVALIDATOR, loopback_environment, machine, measure, report
from rpvalidator.lab.authority import Practice, trust_anchor
from rpvalidator.lab.repository import Repository
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import HOUR

_VRPS_IN_A_ROA = 5_000
_FIRST_ASN = 100_000


def _vrps(count: int) -> Iterator[tuple[Prefix, int]]:
    """A quarter are IPv6. In each block one VRP covers three more, all of one AS."""
    for block in range(count // 4):
        if block % 4 == 3:
            outer = Prefix(128, (0x2A00 << 112) + (block << 96), 44)
        else:
            outer = Prefix(32, (16 << 24) + (block << 12), 20)
        asn = _FIRST_ASN + block % max(1, count // _VRPS_IN_A_ROA)
        yield outer, asn
        for inner in (1, 2, 3):
            length = outer.length + 4
            yield Prefix(outer.width, outer.address + (inner << outer.width - length), length), asn


def _publish(root: Path, count: int) -> None:
    repository = Repository("rsync://127.0.0.1:9/routes/", None)
    practice = Practice(int(time.time()) - HOUR)
    anchor = trust_anchor("routes", practice, repository, "0.0.0.0/0", "::/0")
    by_origin: dict[int, list[str]] = {}
    for prefix, asn in _vrps(count):
        by_origin.setdefault(asn, []).append(str(prefix))
    for asn, prefixes in by_origin.items():
        anchor.roa(asn, *prefixes)
    anchor.publish()
    repository.write_tree(root / "mirror")
    (root / "routes.tal").write_text(anchor.tal())
    places = ["--tal", root / "routes.tal", "--mirror", root / "mirror", "--data-dir", root]
    subprocess.run([*RPVALIDATOR, "sync", *places], env=loopback_environment(), check=True)


def _routes(count: int) -> tuple[list[tuple[str, int]], Counter[str]]:
    """One for each VRP, in no order, and how many there are by construction in each state."""
    chance, routes, states = random.Random(0), [], Counter[str]()
    for (width, address, length), asn in _vrps(count):
        roll = chance.random()
        if roll < 0.55:
            state = "valid"
        elif roll < 0.60:
            state, asn = "invalid", asn - _FIRST_ASN + 1
        elif roll < 0.65:
            state, length = "invalid", length + 1
        else:
            state, address = "not-found", address | 1 << width - 1
        routes.append((str(Prefix(width, address, length)), asn))
        states[state] += 1
    chance.shuffle(routes)
    return routes, states


def _slurm(filters: list[dict], assertions: list[dict]) -> dict[str, object]:
    return {
        "slurmVersion": 1,
        "validationOutputFilters": {"prefixFilters": filters, "bgpsecFilters": []},
        "locallyAddedAssertions": {"prefixAssertions": assertions, "bgpsecAssertions": []},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1)
    count = round(1_000_000 * parser.parse_args().scale)
    print(machine(), flush=True)
    with TemporaryDirectory(prefix="rpvalidator-bench-") as name:
        root = Path(name)
        _publish(root, count)
        routes, states = _routes(count)
        (root / "csv").write_text("".join(f"{prefix},AS{asn}\n" for prefix, asn in routes))
        (root / "json").write_text(json.dumps([{"prefix": p, "asn": asn} for p, asn in routes]))

        def timed(*arguments: str | Path):
            command = [*RPVALIDATOR, *arguments, "--data-dir", root]
            return measure(["sh", "-c", 'exec "$@" >"$0"', root / "output", *command])

        baseline = timed("export", "--format", "csv")
        print(f"For comparison, exporting the VRPs as CSV: {baseline}")
        for style, pattern in (("csv", ",{},"), ("json", '"{}"')):
            cost = timed("validate", "--input", root / style, "--format", style)
            output = (root / "output").read_text()
            found = Counter({state: output.count(pattern.format(state)) for state in states})
            if found != states:
                raise SystemExit(f"The states are wrong: {found}, and should be {states}")
            ratio = cost.cpu / baseline.cpu
            print(f"{len(routes):,} routes, {style}: {cost}; {ratio:.1f} times the export's CPU")
            report("  time", cost.wall, 15, " s")
            report("  memory", cost.megabytes, 600, " MB")

        validating = timed("validate", "--input", root / "csv", "--format", "csv")
        # None makes a route invalid, so that the command exits 0.
        wrong = [(prefix, asn) for prefix, asn in routes if asn < _FIRST_ASN]
        assertions = [{"prefix": prefix, "asn": asn} for prefix, asn in wrong]
        (root / "slurm").write_text(json.dumps(_slurm([], assertions)))
        everything = [{"prefix": "0.0.0.0/0"}, {"prefix": "::/0"}]
        (root / "filters").write_text(json.dumps(_slurm(everything, [])))
        for changed, *change in (
            (1, "--add-roa", "{} AS{}".format(*wrong[0])),
            (len(wrong), "--slurm", root / "slurm"),
            (states["valid"] + states["invalid"], "--slurm", root / "filters"),
        ):
            cost = timed("what-if", "--input", root / "csv", "--format", "csv", *change)
            if (root / "output").read_text().count(",origin,") != changed:
                raise SystemExit(f"what-if should list {changed:,} routes")
            ratio = cost.cpu / validating.cpu
            print(f"what-if {change[0]}, {changed:,} changed: {cost}")
            print(f"  {ratio:.2f} times the CPU of validate, which took {validating.cpu:.1f} s")


if __name__ == "__main__":
    main()
