"""Publishes given rows with no repository behind them, as new runs and as renewals in place."""

from itertools import count

from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import DAY, NEVER
from rpvalidator.store import schema
from rpvalidator.store.connection import DATABASE_NAME, connect
from rpvalidator.store.database import Database

_PAYLOADS = """
    SELECT 'vrp', asn, packed, max_length FROM point_vrps
    UNION SELECT 'aspa', customer, NULL, provider FROM point_providers
    UNION SELECT 'router_key', asn, NULL, 0 FROM point_router_keys"""


def _blank(table, **values):
    required = (each.name for each in table.columns if not each.nullable)
    return dict.fromkeys(required, 0) | values


class Publishing:
    def __init__(self, data_dir, now):
        self.data_dir, self.now, self.path = data_dir, now, data_dir / DATABASE_NAME
        self._files, self._journalled = count(1), set()
        data_dir.mkdir(exist_ok=True)
        with Database(self.path):
            pass
        self._driver = connect(self.path, "mode=rw")
        self._driver.execute("PRAGMA synchronous = OFF")
        self.execute = self._driver.execute
        self.execute("BEGIN")
        run = _blank(
            schema.runs, id=1, counts="[0,0,0,0,0,0]", trust_anchors="[]", most_providers=3
        )
        self._put("runs", **run | {"published_at": now, "transports": "", "whole_until": NEVER})
        self.path_ends(0, NEVER)

    def point(self, point, vrps=(), providers=(), keys=(), ends=None, ta="test"):
        """With t for notAfter, they are (AS, prefix, t), (customer, provider, t) and (AS, t)."""
        self._begin()
        for table in ("point_vrps", "point_providers", "point_router_keys"):
            self.execute(f"DELETE FROM {table} WHERE point_id = ?", (point,))
        for asn, text, not_after in vrps:
            prefix, file = Prefix.parse(text), next(self._files) if point else 0
            row = {"packed": prefix.pack(), "prefix": text, "max_length": prefix.length + asn % 2}
            self._put(
                "point_vrps", point_id=point, file_id=file, asn=asn, not_after=not_after, **row
            )
        for customer, provider, not_after in providers:
            row = {"customer": customer, "provider": provider, "not_after": not_after}
            self._put("point_providers", point_id=point, file_id=0, **row)
        for asn, not_after in keys:
            row = {"asn": asn, "ski": bytes(20), "public_key": b"key", "not_after": not_after}
            self._put("point_router_keys", point_id=point, file_id=0, **row)
        return self.path_ends(point, (ends or self.now + DAY) if point else NEVER, ta)

    def path_ends(self, point, when, ta="test"):
        self._begin()
        self._put("path_expiries", point_id=point, expires=when, ta=ta if point else "slurm")
        self.execute("UPDATE runs SET revision = revision + 1")
        return self

    def commit(self):
        self._begin()
        payloads = set(self.execute(_PAYLOADS))
        cursor = self.execute("SELECT * FROM runs ORDER BY id DESC")
        run = dict(zip((each[0] for each in cursor.description), cursor.fetchall()[0], strict=True))
        if payloads != self._journalled:
            vrps = sum(each[0] == "vrp" for each in payloads)
            run |= {"id": run["id"] + 1, "published_at": self.now}
            run["counts"] = f"[{vrps},0,0,0,0,0]"
        for payload in payloads ^ self._journalled:
            row = dict(zip(("kind", "asn", "packed"), payload[:3], strict=True))
            self._put("changes", run_id=run["id"], ta="", gained=payload in payloads, **row)
        self._put("runs", **run | {"validated_at": self.now})
        self.execute("COMMIT")
        self._journalled = payloads

    def close(self):
        self._driver.close()

    def _begin(self):
        if not self._driver.in_transaction:
            self.execute("BEGIN")

    def _put(self, table, **row):
        marks = ",".join("?" * len(row))
        self.execute(f"REPLACE INTO {table} ({','.join(row)}) VALUES ({marks})", list(row.values()))
