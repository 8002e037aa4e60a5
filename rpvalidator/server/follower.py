"""Keeps the routers' table equal to the published result, less what has expired."""

import asyncio
import time
from collections.abc import Callable
from pathlib import Path

from rpvalidator.model.errors import Error, NoResultError
from rpvalidator.model.times import NEVER, format_time
from rpvalidator.rtr.edition import Edition
from rpvalidator.rtr.table import Table
from rpvalidator.server.log import log
from rpvalidator.server.tables import amend_table, read_table
from rpvalidator.store import payloads
from rpvalidator.store.published import open_published
from rpvalidator.store.records import Counts, Run

_POLL_INTERVAL = 0.2
_RETRY_INTERVAL = 2
_REST_FACTOR = 5
_ALL_EXPIRED = "the stored result has expired; routers get No Data until a sync"


class Follower:
    """If the database cannot be read, the table in memory serves on, and still expires."""

    def __init__(self, data_dir: Path) -> None:
        self.edition: Edition | None = None
        self.problem: str | None = None  # why the last look failed
        self._data_dir = data_dir
        self._run: Run | None = None
        self._stands_until = NEVER
        self._is_amended = False  # if so, its expiries are still the last run's
        self._retry_at = self._rest_until = 0.0

    async def follow(self, offer: Callable[[Edition], None]) -> None:
        while True:
            await asyncio.sleep(_POLL_INTERVAL)
            before = self.edition
            await asyncio.to_thread(self.look, time.time())
            if self.edition and self.edition is not before:
                offer(self.edition)

    def look(self, clock: float) -> None:
        """Take up a new run, or withdraw what has expired.

        A small change is applied by itself, for speed; the next look then reads everything.
        """
        now, started = int(clock), time.thread_time()
        # Left without syncs, something expires every second; that must not fill a core.
        expired = now > self._stands_until and time.monotonic() >= self._rest_until
        table = self._read(now, again=expired)
        if table is None and expired and self.edition:
            table = self.edition.table.as_of(now)
        if table is not None:
            self._adopt(table)
            self._rest_until = time.monotonic() + _REST_FACTOR * (time.thread_time() - started)

    def _read(self, now: int, *, again: bool) -> Table | None:
        """Reading again keeps the providers of a customer's other ASPAs when one expires."""
        if time.monotonic() < self._retry_at:
            return None
        table = amended = None
        try:
            with open_published(self._data_dir, now) as published:
                is_new = published.run != self._run
                if again or self._is_amended:
                    table = read_table(published)
                elif is_new and self.edition is None and payloads.all_expired(published):
                    log.warning(_ALL_EXPIRED)  # local assertions alone are no table to serve
                elif is_new:
                    if self.edition and self._run:
                        amended = amend_table(self.edition.table, self._run, published)
                    table = amended or read_table(published)
        except Exception as error:  # nothing that is wrong with the file may end the serving
            problem = str(error) if isinstance(error, Error) else f"cannot read a run: {error!r}"
            if self.edition or not isinstance(error, NoResultError):
                self._retry_at = time.monotonic() + _RETRY_INTERVAL
                if problem != self.problem:
                    log.error("%s", problem)
            self.problem = problem
            return None
        self._run, self.problem, self._is_amended = published.run, None, amended is not None
        return table

    def _adopt(self, table: Table) -> None:
        assert self._run
        before, counts = self.edition, table.counts()
        if before is None and not any(counts) and any(self._run.counts[:3]):
            log.warning(_ALL_EXPIRED)
            return
        self.edition = before.followed_by(table) if before else Edition(table)
        self._stands_until = NEVER if self._run.fixed_time else table.first_expiry()
        if before is None or before.serial != self.edition.serial:
            held = Counts(*counts).of_payloads()
            log.info("serial %d: %s, from run %d", self.edition.serial, held, self._run.id)
            if self._run.fixed_time:
                when = format_time(self._run.validated_at)
                log.warning("that run was made with --at %s, so nothing in it will expire", when)
