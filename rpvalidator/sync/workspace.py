"""What the parts of one engine share: its settings, its database and its clock."""

from rpvalidator.store.cache.reader import CacheReader
from rpvalidator.store.cache.writer import CacheWriter
from rpvalidator.store.database import Database
from rpvalidator.sync.events import Events, SystemClock
from rpvalidator.sync.settings import Settings


class Workspace:
    def __init__(
        self, settings: Settings, database: Database, clock: SystemClock, *, continuous: bool
    ) -> None:
        self.settings, self.limits = settings, settings.policy.limits
        self.continuous = continuous  # as in `serve`; or else each repository is fetched once
        self.clock, self.events = clock, Events(clock)
        self.database = database
        self.cache = CacheWriter(database, self.limits, clock.now)
        self.reader = CacheReader(database.reader)  # for the engine's own thread

    def validation_time(self) -> int:
        return int(self.clock.now()) if self.settings.at is None else self.settings.at
