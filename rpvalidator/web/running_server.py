"""The running server, as its HTTP side sees it."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from rpvalidator.model.errors import StoreError
from rpvalidator.monitoring.health import Health, HealthState, Problem, judge_health, without_result
from rpvalidator.rtr.follower import Follower
from rpvalidator.rtr.listener import Routers
from rpvalidator.store.attempts import last_attempt
from rpvalidator.store.result.published import Published


class BackgroundSync(Protocol):
    outcomes: Counter[str]
    failure: str | None  # why the last attempt failed, if it did
    failed_at: int

    def sync_now(self) -> None: ...


@dataclass(frozen=True, slots=True)
class RunningServer:
    data_dir: Path
    follower: Follower
    routers: Routers
    sync_process: BackgroundSync | None

    def result(self) -> AbstractContextManager[Published]:
        return self.follower.results.open(int(time.time()))

    def health(self, published: Published) -> Health:
        return judge_health(published, self._own_problems(published))

    def health_without_result(self, why: Exception) -> Health:
        """A server that syncs by itself knows better than to advise a sync."""
        reason = str(why)
        if child := self.sync_process:
            failed = child.failure and f"the last sync failed: {child.failure}"
            instead = failed or "the first sync is under way"
            reason = reason.replace("run `rpvalidator sync` first", instead)
        return without_result(StoreError(reason))

    def _own_problems(self, published: Published) -> Iterator[Problem]:
        if self.follower.problem:
            yield Problem("unreadable", HealthState.CRITICAL, self.follower.problem, True)
        elif why := self.follower.why_no_data:
            yield Problem("no-data", HealthState.CRITICAL, f"routers get No Data: {why}", True)
        if (child := self.sync_process) and child.failure:
            # A child cannot record that it was killed, or that its configuration is wrong.
            last = last_attempt(published.connection)
            if last is None or (not last.reason and last.last_at <= child.failed_at):
                message = f"the last sync failed: {child.failure}"
                yield Problem("failed", HealthState.WARNING, message)
