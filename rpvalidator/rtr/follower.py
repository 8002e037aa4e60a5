"""Keeps the routers' table equal to the published result, without the expired payloads."""

import asyncio
import threading
import time
from array import array
from bisect import bisect_left
from collections.abc import Callable
from pathlib import Path

from rpvalidator.listening import log
from rpvalidator.model.errors import Error, NoResultError
from rpvalidator.model.payloads import Aspa
from rpvalidator.model.times import format_time
from rpvalidator.rtr.payload_pdus import ADDRESS_SIZES, MOST_PROVIDERS, other_records
from rpvalidator.rtr.table import CacheVersion, Table
from rpvalidator.store.result import all_vrps
from rpvalidator.store.result.all_vrps import VrpRecords
from rpvalidator.store.result.published import Published, Results, Stamp
from rpvalidator.store.result.served_payloads import united_aspas
from rpvalidator.store.runs import Counts, Run

_POLL_INTERVAL = 0.2
_RETRY_INTERVAL = 2


class ExpiringPayloads:
    """The published payloads in memory, each with the expiry that the store gives it.

    Expired payloads are held too. So the table follows the clock in either direction, even while
    the database cannot be read.
    """

    def __init__(self, published: Published) -> None:
        self.run, self._database = published.run, published.database
        self._vrps = {
            kind: list(all_vrps.vrp_records(published, 8 * size))
            for kind, size in ADDRESS_SIZES.items()
        }
        self._keys, self._providers = all_vrps.router_keys(published), all_vrps.providers(published)
        of_others = {row.not_after for rows in (self._keys, self._providers) for row in rows}
        of_vrps = (part.expiries for parts in self._vrps.values() for part in parts)
        self._expiries = array("q", sorted(of_others.union(*of_vrps)))

    def is_of(self, published: Published) -> bool:
        return (published.run, published.database) == (self.run, self._database)

    def expiries_before(self, now: int) -> int:
        """The table stays the same while this number does."""
        return bisect_left(self._expiries, now)

    def aspas(self, now: int) -> list[Aspa]:
        rows = (row for row in self._providers if row.not_after >= now)
        return list(united_aspas(rows, self.run.most_providers))

    def table(self, now: int) -> Table:
        vrps = {kind: [_unexpired(part, now) for part in self._vrps[kind]] for kind in self._vrps}
        keys = (row for row in self._keys if row.not_after >= now)
        return Table(vrps, frozenset(other_records(keys, self.aspas(now))))


def _unexpired(part: VrpRecords, now: int) -> bytes:
    fields, expiries = part
    if min(expiries) >= now:
        return fields
    size = len(fields) // len(expiries)
    starts = (place * size for place, expires in enumerate(expiries) if expires >= now)
    return b"".join([fields[start : start + size] for start in starts])


class Follower:
    """If the database cannot be read, the payloads in memory are served until they expire."""

    def __init__(self, data_dir: Path) -> None:
        self.why_no_data: str | None = "there is no result yet"
        self._version: CacheVersion | None = None  # the last one offered, so that serials go on
        self.problem: str | None = None  # why the last look failed
        self.looked_at = time.monotonic()  # when the last look ended
        self.results = Results(data_dir)
        self._payloads: ExpiringPayloads | None = None
        self._offered: int | None = None  # `expiries_before`, of the table made of those payloads
        self._stamp: Stamp | None = None  # of the files at the last look, unless that failed
        self._retry_at = 0.0
        self._left_out: set[int] = set()  # the customers that have been logged

    @property
    def cache_version(self) -> CacheVersion | None:
        return None if self.why_no_data else self._version

    async def follow(self, offer: Callable[[CacheVersion | None], None]) -> None:
        """One thread does all the polling, because a hand-over costs more than most polls."""
        loop, stop = asyncio.get_running_loop(), threading.Event()

        def watch() -> None:
            while not stop.wait(_POLL_INTERVAL):
                before = self.cache_version
                self.look(time.time())
                if self.cache_version is not before:
                    loop.call_soon_threadsafe(offer, self.cache_version)

        try:
            await asyncio.to_thread(watch)
        finally:
            stop.set()

    def look(self, clock: float) -> None:
        """Read any new result. Then update the table for the clock, which may have gone back."""
        self._read(int(clock))
        if payloads := self._payloads:
            why = _why_unfit(payloads.run, int(clock))
            if why and why != self.why_no_data:
                log.warning("routers get No Data: %s", why)
            elif not why and self._offered != payloads.expiries_before(int(clock)):
                self._update_table(payloads, int(clock))
            self.why_no_data = why
        self.looked_at = time.monotonic()

    def _read(self, now: int) -> None:
        stamp = self.results.stamp()
        if (stamp == self._stamp and stamp.is_settled) or time.monotonic() < self._retry_at:
            return
        try:
            with self.results.open(now) as published:
                if not (self._payloads and self._payloads.is_of(published)):
                    self._payloads, self._offered = ExpiringPayloads(published), None
        except Exception as error:  # a damaged database must not stop the server
            problem = str(error) if isinstance(error, Error) else f"cannot read a run: {error!r}"
            if self._payloads or not isinstance(error, NoResultError):
                self._retry_at = time.monotonic() + _RETRY_INTERVAL
                if problem != self.problem:
                    log.error("%s", problem)
            self.problem, self._stamp = problem, None
        else:
            self.problem, self._stamp = None, stamp

    def _update_table(self, payloads: ExpiringPayloads, now: int) -> None:
        before, table = self._version, payloads.table(now)
        left_out = {
            each.customer for each in payloads.aspas(now) if each.providers[MOST_PROVIDERS:]
        }
        for customer in sorted(left_out - self._left_out):
            why = f"it has more than {MOST_PROVIDERS:,} providers"
            log.warning("the ASPA of AS%d is not sent to routers, because %s", customer, why)
        self._left_out, self._offered = left_out, payloads.expiries_before(now)
        self._version = before.followed_by(table) if before else CacheVersion(table)
        if before is None or before.serial != self._version.serial:
            held = Counts(*table.counts()).of_payloads()
            log.info("serial %d: %s, from run %d", self._version.serial, held, payloads.run.id)


def _why_unfit(run: Run, now: int) -> str | None:
    if run.fixed_time:
        return f"the result was made with --at {format_time(run.validated_at)}"
    return None if run.is_whole_at(now) else run.why_not_whole
