"""The collector's record of each thing that it fetches, and of our own network."""

from dataclasses import dataclass, field
from math import inf

from rpvalidator.model.repository import Address
from rpvalidator.model.shares import Lineage
from rpvalidator.objects.tal import Tal
from rpvalidator.sync.collector.fetcher import AnchorFetch
from rpvalidator.sync.collector.sources import Source

ON_SCHEDULE = "on schedule"


@dataclass(slots=True, eq=False, kw_only=True)
class Poll:
    """The times are readings of the timer."""

    due: float = -inf  # when the next fetch begins
    cause: str = ON_SCHEDULE  # of the next fetch, for the log
    awaited_since: float | None = None  # if a result may wait for this fetch or the next
    is_for_a_ca: bool = False  # the awaited fetch may bring products that a CA has lost
    began: float = -inf  # the last fetch that has ended
    ended: float = -inf

    @property
    def has_ended(self) -> bool:
        return self.ended > -inf

    def bring_forward(self, when: float, cause: str) -> None:
        if when < self.due:
            self.due, self.cause = when, cause

    def claims(self) -> list[Lineage]:
        """On a slot. A trust anchor's certificate goes ahead of every CA."""
        return [()]


@dataclass(slots=True, eq=False)
class AnchorPoll(Poll):
    tal: Tal
    fetch: AnchorFetch | None = None  # the last one


@dataclass(slots=True, eq=False)
class RepositoryPoll(Poll):
    address: Address
    sources: list[Source] = field(default_factory=list)  # that want it; empty if none does
    had_no_time: bool = False
    is_behind: bool = False  # one of its CAs was certified anew after the last success
    pause_logged: float = 0  # the end of that pause
    # The directories that rsync is to fetch alone. None until the last answer has been judged.
    lapsing: list[Address] | None = field(default_factory=list)

    def claims(self) -> list[Lineage]:
        return [each for source in self.sources for each in source.claims()]


class Uplink:
    """Whether our own network works. Only other servers' answers can show that."""

    def __init__(self) -> None:
        self._up_since = self._answered = -inf

    def went_down(self) -> None:
        self._up_since = inf

    def answered(self, timer: float) -> None:
        self._up_since, self._answered = min(self._up_since, timer), timer

    def was_up_during(self, poll: Poll) -> bool:
        return self._up_since <= poll.began and poll.ended <= self._answered

    def came_up_after(self, poll: Poll) -> bool:
        return poll.began < self._up_since < inf
