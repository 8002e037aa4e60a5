"""The CPU time of `export`, against another checkout's. `make bench-exports ARGS=PATH`.

With `--data-dir`, also that of a CCR, `jsonext` and `diff --against` over JSON's. These need a
synced result, for its manifests and ROAs.
"""

import argparse
import filecmp
import sqlite3
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from shutil import copytree
from tempfile import TemporaryDirectory

from benchmarks.measure import Cost, machine, measure, report
from rpvalidator.store.connection import DATABASE_NAME

FORMATS = ("json", "bird", "csv", "openbgpd")
OVER_JSON = {"ccr": 2, "jsonext": 15, "diff --against": 8}

_HERE = Path(__file__).parents[1]
_PUBLISH = """
import sys
from pathlib import Path
from benchmarks import vrp_table
vrp_table.publish(Path(sys.argv[1]), vrp_table.invented_vrps(int(sys.argv[2])))
"""
# As in the real RPKI, a few VRPs in a hundred are given twice, and a few end before their path.
_VARY = """
INSERT OR IGNORE INTO point_vrps
    SELECT packed, max_length, asn, point_id, 1, prefix, not_after FROM point_vrps
    WHERE asn % 31 = 0;
UPDATE point_vrps SET not_after = (SELECT min(expires) FROM path_expiries) WHERE asn % 101 = 0;
"""


def python(checkout: Path, *arguments: str | Path) -> Cost:
    return measure([sys.executable, "-P", *arguments], {"PYTHONPATH": str(checkout.resolve())})


def export(checkout: Path, data_dir: Path, name: str, output: Path | None = None) -> Cost:
    options = "--format", name, "--data-dir", data_dir, "--output", output or data_dir / "exported"
    return python(checkout, "-m", "rpvalidator", "export", *options)


def compare_with_json(data_dir: Path, runs: int) -> None:
    with TemporaryDirectory() as scratch:
        files = {name: Path(scratch, name) for name in ("json", "ccr", "jsonext")}
        diff = "diff", "--against", files["json"], "--data-dir", data_dir
        rounds = [
            [
                *(export(_HERE, data_dir, name, file) for name, file in files.items()),
                python(_HERE, "-m", "rpvalidator", *diff),
            ]
            for _ in range(runs)
        ]
    json, *others = least_costs(rounds)
    print(f"json took {json}")
    for (name, target), cost in zip(OVER_JSON.items(), others, strict=True):
        print(f"{name} took {cost}")
        report(f"{name}, over the CPU time of json", cost.cpu / json.cpu, target)


def least_costs(pairs: Sequence[Sequence[Cost]]) -> list[Cost]:
    """Other work on the machine can only add to a figure."""
    return [min(costs, key=lambda cost: cost.cpu) for costs in zip(*pairs, strict=True)]


def compare_with_checkout(other: Path, vrps: int, runs: int) -> None:
    with TemporaryDirectory() as scratch:
        theirs, ours = Path(scratch, "theirs"), Path(scratch, "ours")
        python(other, "-c", _PUBLISH, theirs, str(vrps))
        with closing(sqlite3.connect(theirs / DATABASE_NAME)) as connection:
            connection.executescript(_VARY)
        copytree(theirs, ours)
        export(_HERE, ours, "openmetrics")  # brings the copy up to this checkout's format

        for name in FORMATS:
            pairs = [(export(other, theirs, name), export(_HERE, ours, name)) for _ in range(runs)]
            if not filecmp.cmp(theirs / "exported", ours / "exported", shallow=False):
                raise SystemExit(f"the two checkouts write different {name}")
            old, new = least_costs(pairs)
            ratio = new.cpu / old.cpu
            print(f"{name}: the other took {old}, and this one {new}")
            print(f"{name}, over the other's CPU time: {ratio:.3g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, nargs="?", help="a checkout no newer than this one")
    parser.add_argument("--data-dir", type=Path, help="a synced result, which is only read")
    parser.add_argument("--vrps", type=int, default=1_000_000)
    parser.add_argument("--runs", type=int, default=3)
    given = parser.parse_args()
    if not given.other and not given.data_dir:
        parser.error("give another checkout, or --data-dir")
    print(f"On {machine()}")
    if given.other:
        compare_with_checkout(given.other, given.vrps, given.runs)
    if given.data_dir:
        compare_with_json(given.data_dir, given.runs)


if __name__ == "__main__":
    main()
