"""The running server, as its HTTP side sees it."""

import time
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from rpvalidator.server.routers.follower import Follower
from rpvalidator.server.routers.listener import Routers
from rpvalidator.server.sync_process import SyncProcess
from rpvalidator.store.result import payloads
from rpvalidator.store.result.published import Published


@dataclass(frozen=True, slots=True)
class State:
    data_dir: Path
    follower: Follower
    routers: Routers
    sync_process: SyncProcess | None

    def result(self) -> AbstractContextManager[Published]:
        return self.follower.results.open(int(time.time()))

    def health_problem(self, published: Published) -> str | None:
        """Why routers should not rely on this server, or None if it is healthy."""
        cache_version = self.routers.cache_version
        if published.is_ahead_of_clock:
            return f"the result is {published.age_in_words}; check the clock"
        if published.is_stale:
            return f"the result is stale: it is {published.age_in_words}"
        if self.follower.problem and cache_version:
            return self.follower.problem
        if cache_version is None:
            return "routers have no data yet"
        if payloads.all_expired(published):
            return "every VRP has expired"
        return None
