"""A data directory that publishes given VRPs, with no repository behind them."""

import bz2
import json
import random
import time
from collections.abc import Iterable
from pathlib import Path

from rpvalidator.model.limits import Limits
from rpvalidator.model.payloads import VrpRow
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import DAY
from rpvalidator.model.version import VERSION
from rpvalidator.slurm.local_exceptions import LocalExceptions
from rpvalidator.store.connection import DATABASE_NAME
from rpvalidator.store.database import Database
from rpvalidator.store.publishing.points import insert_results
from rpvalidator.store.publishing.publisher import Publisher
from rpvalidator.store.publishing.rows import PointRows, encode_payloads
from rpvalidator.store.runs import Counts, Run, last_run

REAL = Path(__file__).parents[2] / "shared/data/vrps/rpki-client-2025-07-20.json.bz2"
REAL_COUNT = 723_521

_POINTS = 50_000

Triple = tuple[int, str, int]


def real_vrps() -> list[Triple]:
    roas = json.loads(bz2.decompress(REAL.read_bytes()))["roas"]
    return [(each["asn"], each["prefix"], each["maxLength"]) for each in roas]


def invented_vrps(count: int) -> list[Triple]:
    """A fifth are IPv6, as in the real RPKI."""
    chance = random.Random(count)
    return [
        (chance.randrange(1, 400_000), str(Prefix(32, number << 8, 24)), 24)
        if index % 5
        else (chance.randrange(1, 400_000), str(Prefix(128, 1 << 125 | number << 80, 48)), 48)
        for index, number in enumerate(chance.sample(range(1 << 16, 224 << 16), count))
    ]


def publish(data_dir: Path, vrps: Iterable[Triple]) -> float:
    """Add VRPs in one run, at as many new points as the RPKI has. Gives the time of the commit."""
    now = int(time.time())
    data_dir.mkdir(exist_ok=True)
    with Database(data_dir / DATABASE_NAME) as database:
        previous = last_run(database.reader)
        number = previous.id + 1 if previous else 1
        run = Run(number, now, now, now, False, 0, VERSION, "rfc9286", "", 10_000, Counts(), ())
        by_point: dict[int, list[VrpRow]] = {}
        for asn, prefix, most in vrps:
            point = (number - 1) * _POINTS + 1 + asn % _POINTS
            row = VrpRow(Prefix.parse(prefix).pack(), prefix, most, asn, now + 365 * DAY)
            by_point.setdefault(point, []).append(row)

        with database.transaction() as connection:
            connection.executemany(
                "REPLACE INTO path_expiries (point_id, expires, ta) VALUES (?, ?, 'bench')",
                [(point, now + DAY + point) for point in by_point],
            )
            publisher = Publisher(connection, run, previous, Limits())
            results = (
                (PointRows(point, payloads=encode_payloads({VrpRow: rows})), "")
                for point, rows in by_point.items()
            )
            insert_results(connection, results, publisher.findings, is_first=not previous)
            publisher.record_run(LocalExceptions(), (), may_renew=False)
            publisher.finish(0)
        return time.perf_counter()
