"""Whether a repository has had a fair try. Only then is a lapse there its publisher's fault.

A try is fair if the server answered, or failed while our own network worked. From then on we poll
on schedule, so the repository stays fairly tried until our network fails or we are away.
"""

import re
from math import inf

from rpvalidator.model.findings import Reason
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import HOUR
from rpvalidator.store.run_history import usual_gap
from rpvalidator.sync.collector.collector import Collector
from rpvalidator.sync.collector.polls import RepositoryPoll
from rpvalidator.sync.collector.sources import Source
from rpvalidator.sync.workspace import Workspace

LONGEST_PACE = HOUR  # a longer gap between syncs is downtime

# A download that does not fit our disk is not among these, since any publisher can send one.
_OF_OUR_NETWORK = (Rule.LOCAL_PROXY, Rule.LOCAL_CA_BUNDLE)
_ABOUT_DATES = re.compile("has expired|is not yet valid")  # OpenSSL's words for a certificate


class FairTries:
    def __init__(self, workspace: Workspace, collector: Collector) -> None:
        pace = 0 if workspace.continuous else usual_gap(workspace.database.reader)
        self.next_sync_within = int(1.5 * min(pace, LONGEST_PACE))
        self._collector, self._clock = collector, workspace.clock
        self._settings = workspace.settings
        self._fair: set[Source] = set()
        self._seen_at, self._forgot_at = self._clock.now(), -inf
        # A sync that comes on time goes on where the last one stopped.
        earliest = self._seen_at - self.next_sync_within
        is_on_time = collector.fetcher.answered_at > earliest
        self._last_sync = (earliest, self._seen_at) if is_on_time else None

    def notice_absence(self) -> None:
        """If the machine was suspended or its clock has leapt, earlier fetches prove little."""
        gap, self._seen_at = self._clock.now() - self._seen_at, self._clock.now()
        if gap > 2 * (self._settings.interval or 0) + self._settings.policy.limits.run_seconds:
            self._fair, self._last_sync, self._forgot_at = set(), None, self._clock.timer()
            self._collector.poll_everything("the clock has leapt")

    def sources(self, *, is_clock_confirmed: bool) -> set[Source]:
        """Those that have had a fair try."""
        collector = self._collector
        if collector.nothing_answers:
            self._fair, self._last_sync = set(), None
            return set()
        self._fair = {each for each in collector.sources if self._is_fair(each, is_clock_confirmed)}
        return self._fair

    def _is_fair(self, source: Source, is_clock_confirmed: bool) -> bool:
        polls = self._collector.polls_of(source)
        errors = [error for each in polls if (error := self._collector.error_of(each.address))]
        if len(errors) == len(polls) and any(_is_ours(e, is_clock_confirmed) for e in errors):
            return False
        if source in self._fair or self._was_tried_by_the_last_sync(source):
            return True
        return not self._settings.offline and all(map(self._has_had_a_fair_try, polls[-1:]))

    def _was_tried_by_the_last_sync(self, source: Source) -> bool:
        if self._last_sync is None:
            return False
        earliest, latest = self._last_sync
        dates = (self._collector.health(each).attempted_at for each in source.addresses)
        return any(date and earliest < date < latest for date in dates)

    def _has_had_a_fair_try(self, poll: RepositoryPoll) -> bool:
        collector = self._collector
        if collector.is_resting(poll):
            return True
        if poll.ended <= self._forgot_at or poll.had_no_time:
            return False
        return collector.error_of(poll.address) is None or collector.uplink.was_up_during(poll)


def _is_ours(error: Reason, is_clock_confirmed: bool) -> bool:
    """A wrong clock makes good TLS certificates seem out of date."""
    is_misdated = error.code == Rule.FETCH_TLS and _ABOUT_DATES.search(error.found) is not None
    return error.code in _OF_OUR_NETWORK or (is_misdated and not is_clock_confirmed)
