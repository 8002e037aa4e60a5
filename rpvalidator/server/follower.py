"""Keeps the routers' table equal to the published result, less what has expired."""

import asyncio
import time
from collections.abc import Callable
from pathlib import Path

from rpvalidator.model.errors import Error, NoResultError
from rpvalidator.model.resources import IPV4_WIDTH, IPV6_WIDTH
from rpvalidator.model.times import NEVER
from rpvalidator.rtr.edition import Edition
from rpvalidator.rtr.pdu import Type
from rpvalidator.rtr.table import Prefixes, Table
from rpvalidator.server.log import log
from rpvalidator.store import bulk, payloads
from rpvalidator.store.published import Published, open_published
from rpvalidator.store.records import Counts, Run

_POLL_INTERVAL = 0.2
_RETRY_INTERVAL = 2
_REST_FACTOR = 5


def read_table(published: Published) -> Table:
    return Table.of(
        Prefixes.of(Type.IPV4_PREFIX, bulk.packed_vrps(published, IPV4_WIDTH)),
        Prefixes.of(Type.IPV6_PREFIX, bulk.packed_vrps(published, IPV6_WIDTH)),
        payloads.router_keys(published),
        payloads.aspas(published),
    )


class Follower:
    """If the database cannot be read, the table in memory serves on, and still expires."""

    def __init__(self, data_dir: Path) -> None:
        self.edition: Edition | None = None
        self.problem: str | None = None  # why the last look failed
        self._data_dir = data_dir
        self._run: Run | None = None
        self._stands_until = NEVER
        self._retry_at = self._rest_until = 0.0

    async def follow(self, offer: Callable[[Edition], None]) -> None:
        while True:
            await asyncio.sleep(_POLL_INTERVAL)
            before = self.edition
            await asyncio.to_thread(self.look, time.time())
            if self.edition and self.edition is not before:
                offer(self.edition)

    def look(self, clock: float) -> None:
        """Take up a new run, or withdraw what has expired."""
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
        table = None
        try:
            with open_published(self._data_dir, now) as published:
                if again or published.run != self._run:
                    table = read_table(published)
        except Exception as error:  # nothing that is wrong with the file may end the serving
            problem = str(error) if isinstance(error, Error) else f"cannot read a run: {error!r}"
            if self.edition or not isinstance(error, NoResultError):
                self._retry_at = time.monotonic() + _RETRY_INTERVAL
                if problem != self.problem:
                    log.error("%s", problem)
            self.problem = problem
            return None
        self._run, self.problem = published.run, None
        return table

    def _adopt(self, table: Table) -> None:
        assert self._run
        before, counts = self.edition, table.counts()
        if before is None and not any(counts) and any(self._run.counts[:3]):
            log.warning("all of the stored result has expired; routers get No Data until a sync")
            return
        self.edition = before.followed_by(table) if before else Edition(table)
        self._stands_until = NEVER if self._run.fixed_time else table.first_expiry()
        if before is None or before.serial != self.edition.serial:
            held = Counts(*counts).of_payloads()
            log.info("serial %d: %s, from run %d", self.edition.serial, held, self._run.id)
