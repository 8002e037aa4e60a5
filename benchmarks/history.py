"""The size of a month of `serve`'s history, and how long it takes to ask. `make bench-history`."""

import argparse
import random
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.measure import RPVALIDATOR, machine, measure
from benchmarks.vrp_table import invented_vrps, publish
from rpvalidator.model.limits import Limits
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import DAY
from rpvalidator.store.connection import DATABASE_NAME, connect
from rpvalidator.store.publishing.journal import Journal
from rpvalidator.store.run_history import forget_runs, save_run
from rpvalidator.store.runs import AnchorReport, Counts, last_run
from tests.support.serving import serving

_MONTH = 30 * DAY
_CHANGES_OF_A_RUN = 4
_VRPS = 1_030_000
_ANCHORS = tuple(
    AnchorReport(name, True, 11_200, 114_000, 120, 15, 206_000)
    for name in ("afrinic", "apnic", "arin", "lacnic", "ripe")
)
_ASN, _PREFIX = 64496, Prefix.parse("192.0.2.0/24")


def invented_changes(run_id: int, chance: random.Random) -> Iterator[tuple[object, ...]]:
    """Half are losses, and a tenth of those have a finding. URIs are as long as real ones."""
    for number in range(_CHANGES_OF_A_RUN):
        asn, prefix = chance.randrange(1, 80_000), Prefix(32, chance.getrandbits(24) << 8, 24)
        if run_id % 1000 == 0 and number == 0:
            asn, prefix = _ASN, _PREFIX
        uri = f"rsync://rpki.example.net/repository/{asn:040x}/{chance.getrandbits(128):032x}.roa"
        gained, cause = number % 2, ("the object was withdrawn", uri, None)
        if gained:
            cause = (None, None, None)
        elif chance.random() < 0.1:
            message = "the certificate has expired: its notAfter is 2026-01-31T12:00:00Z"
            cause = (message, uri, "path.expired")
        yield run_id, gained, asn, prefix.pack(), str(prefix), uri, *cause


def write_month(connection: sqlite3.Connection, count: int) -> None:
    chance, run = random.Random(count), last_run(connection)
    assert run
    start, vrps = run.published_at - _MONTH, _VRPS
    connection.execute("BEGIN")
    for number in range(1, count + 1):
        at, vrps = start + number * _MONTH // count, vrps + chance.randrange(-4, 5)
        run = replace(
            run,
            id=number,
            started_at=at,
            published_at=at,
            validated_at=at,
            seconds=round(chance.random(), 3),
            fingerprint="f" * 64,
            counts=Counts(vrps, 300, 4000, 600, 150, 900),
            trust_anchors=_ANCHORS,
            vrps_gained=2,
            vrps_lost=2,
            transports="rrdp rsync",
        )
        save_run(connection, run)
        connection.executemany(
            "INSERT INTO changes (run_id, gained, asn, packed, prefix, uri, cause, cause_uri, "
            "cause_code, kind, max_length, ta) VALUES (?,?,?,?,?,?,?,?,?, 'vrp', 24, 'ripe')",
            invented_changes(number, chance),
        )
    connection.execute("COMMIT")


def write_past(connection: sqlite3.Connection) -> None:
    """Each change has its row of the past."""
    connection.execute(
        "INSERT INTO past_vrps (packed, max_length, asn, prefix, ta, expires, at, run_id, point_id,"
        " signed_at) SELECT packed, max_length, asn, prefix, ta, (NOT gained) * (published_at - 1),"
        " published_at, run_id, 0, published_at FROM changes JOIN runs ON runs.id = run_id"
    )


def time_the_past(count: int) -> None:
    """With as many VRPs as the real RPKI has."""
    with TemporaryDirectory() as directory:
        publish(Path(directory), invented_vrps(_VRPS))
        with closing(connect(Path(directory, DATABASE_NAME), "mode=rw")) as connection:
            write_month(connection, count)
            write_past(connection)
            show_sizes(connection)
        at = int(time.time()) - _MONTH + DAY
        for query in (
            f"validate {_PREFIX} {_ASN}",
            f"validate {_PREFIX} {_ASN} --at {at}",
            f"vrps --asn {_ASN} --at {at}",
            f"timeline {_PREFIX} {_ASN}",
            f"export --format csv --at {at}",
        ):
            command = [*RPVALIDATOR, *query.split(), "--data-dir", directory]
            print(f"  {query}: {measure(command).cpu:.2f} s CPU", flush=True)


def show_sizes(connection: sqlite3.Connection) -> None:
    for table, size in connection.execute(
        "SELECT tbl_name, sum(pgsize) FROM dbstat JOIN sqlite_master USING (name) "
        "WHERE tbl_name IN ('runs', 'changes', 'past_vrps') GROUP BY 1"
    ).fetchall():
        (rows,) = connection.execute(f"SELECT count(*) FROM {table}").fetchone()
        each = size / max(rows, 1)
        print(f"{rows:,} {table}: {size / 1e6:.1f} MB with indexes, {each:.0f} bytes each")


def time_bookkeeping(connection: sqlite3.Connection, times: int = 200) -> None:
    run = last_run(connection)
    assert run
    started = time.process_time()
    for _ in range(times):
        connection.execute("BEGIN")
        Journal(connection, run, run).record(Limits())
        save_run(connection, run)
        forget_runs(connection, run.started_at - _MONTH)
        connection.execute("COMMIT")
    cost = (time.process_time() - started) / times
    print(f"The history's share of an empty publication: {cost * 1000:.1f} ms CPU", flush=True)


def time_commands(data_dir: Path, last: int) -> None:
    theirs = data_dir / "theirs.csv"
    theirs.write_text(f"ASN,IP Prefix,Max Length\nAS{_ASN},{_PREFIX},24\n")
    for query in (
        f"vrps --asn {_ASN}",  # what any command costs
        "history --within 1h",
        "history",
        "diff",
        f"diff {last - last // 30} {last}",
        f"diff 1 {last}",
        f"diff --against {theirs}",
        f"explain {_ASN}",
        f"explain {_PREFIX}",
        "explain rsync://rpki.example.net/repository/absent.roa",
        "report",
        f"report --asn {_ASN} --format json",
    ):
        command = [*RPVALIDATOR, *query.split(), "--data-dir", str(data_dir)]
        print(f"  {query}: {median(measure(command).cpu for _ in range(3)):.2f} s CPU", flush=True)


def time_pages(data_dir: Path, last: int) -> None:
    with serving("--no-sync", "--data-dir", data_dir) as server:

        def seconds(path: str) -> float:
            started = time.perf_counter()
            server.get(path).raise_for_status()
            return time.perf_counter() - started

        for path in ("/", "/changes", f"/changes?offset={last - 100}", f"/changes?run={last // 2}"):
            print(f"  GET {path}: {median(seconds(path) for _ in range(3)):.2f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100_000)
    count = parser.parse_args().runs
    print(f"A month of history on {machine()}")
    with TemporaryDirectory() as directory:
        data_dir = Path(directory)
        publish(data_dir, invented_vrps(1000))
        with closing(connect(data_dir / DATABASE_NAME, "mode=rw")) as connection:
            write_month(connection, count)
            show_sizes(connection)
            time_bookkeeping(connection)
        time_commands(data_dir, count)
        time_pages(data_dir, count)
    time_the_past(count)


if __name__ == "__main__":
    main()
