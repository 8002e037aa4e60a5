"""The CPU time of `export`, against another checkout's. `make bench-exports ARGS=PATH`."""

import argparse
import filecmp
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from shutil import copytree
from tempfile import TemporaryDirectory

from benchmarks.measure import Cost, machine, measure, report
from rpvalidator.store.connection import DATABASE_NAME

TARGETS = {"json": 0.5, "bird": 0.5, "csv": None, "openbgpd": None}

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
UPDATE point_vrps SET not_after = (SELECT min(expires) FROM point_expiries) WHERE asn % 101 = 0;
"""


def python(checkout: Path, *arguments: str | Path) -> Cost:
    return measure([sys.executable, "-P", *arguments], {"PYTHONPATH": str(checkout.resolve())})


def export(checkout: Path, data_dir: Path, name: str) -> Cost:
    options = "--format", name, "--data-dir", data_dir, "--output", data_dir / "exported"
    return python(checkout, "-m", "rpvalidator", "export", *options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout that is no newer than this one")
    parser.add_argument("--vrps", type=int, default=1_000_000)
    parser.add_argument("--runs", type=int, default=3)
    given = parser.parse_args()
    print(f"On {machine()}")
    with TemporaryDirectory() as scratch:
        theirs, ours = Path(scratch, "theirs"), Path(scratch, "ours")
        python(given.other, "-c", _PUBLISH, theirs, str(given.vrps))
        with closing(sqlite3.connect(theirs / DATABASE_NAME)) as connection:
            connection.executescript(_VARY)
        copytree(theirs, ours)
        export(_HERE, ours, "openmetrics")  # brings the copy up to this checkout's format

        for name, target in TARGETS.items():
            pairs = [
                (export(given.other, theirs, name), export(_HERE, ours, name))
                for _ in range(given.runs)
            ]
            if not filecmp.cmp(theirs / "exported", ours / "exported", shallow=False):
                raise SystemExit(f"the two checkouts write different {name}")
            # Other work on the machine can only add to a figure.
            old, new = (min(costs, key=lambda cost: cost.cpu) for costs in zip(*pairs, strict=True))
            ratio = new.cpu / old.cpu
            print(f"{name}: the other took {old}, and this one {new}")
            if target:
                report(f"{name}, over the other's CPU time", ratio, target)
            else:
                print(f"{name}, over the other's CPU time: {ratio:.3g}")


if __name__ == "__main__":
    main()
