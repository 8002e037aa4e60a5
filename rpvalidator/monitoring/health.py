"""The one judgement of whether all is well.

`status`, `status --check`, `report`, `/healthz`, the metrics and the web page all show its answer.
"""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from rpvalidator.model.errors import StoreError
from rpvalidator.model.rules import OUR_OWN, WATCHED, Rule, Severity
from rpvalidator.model.times import HOUR, format_duration, format_time
from rpvalidator.store.attempts import Outcome, last_attempt
from rpvalidator.store.result import listings, served_payloads
from rpvalidator.store.result.published import STALE_AFTER, Published
from rpvalidator.store.watched import expired_routes

CRITICAL_AGE = 12 * HOUR


class HealthState(IntEnum):
    """The numbers are the exit codes of a Nagios plugin."""

    OK = 0
    WARNING = 1
    CRITICAL = 2

    @property
    def word(self) -> str:
        return self.name.lower()


class Problem(NamedTuple):
    code: str  # a finding's code, or a word for what no finding can say
    state: HealthState
    message: str
    is_unfit: bool = False  # routers should not rely on this validator

    @property
    def is_finding(self) -> bool:
        return "." in self.code


class Health(NamedTuple):
    problems: tuple[Problem, ...]  # those of watched routes, then the most serious

    @property
    def state(self) -> HealthState:
        return max((each.state for each in self.problems), default=HealthState.OK)

    @property
    def is_fit(self) -> bool:
        return not any(each.is_unfit for each in self.problems)

    @property
    def reasons(self) -> str:
        return "; ".join(each.message for each in self.problems)

    def record(self) -> dict[str, object]:
        problems = [
            {"code": each.code, "state": each.state.word, "message": each.message}
            for each in self.problems
        ]
        return {"state": self.state.word, "problems": problems}


def judge_health(
    published: Published,
    of_the_server: Iterable[Problem] = (),
    *,
    warning_age: int = STALE_AFTER,
    critical_age: int = CRITICAL_AGE,
) -> Health:
    """`of_the_server` is what only a running `serve` can know, such as that its child has died."""
    problems = [
        *_of_the_age(published, warning_age, critical_age),
        *of_the_server,
        *_of_the_last_attempt(published),
        *_of_the_result(published),
        *_of_the_fetches(published, warning_age),
        *_of_the_findings(published),
    ]
    problems.sort(key=lambda each: (not each.code.startswith("watch"), -each.state))
    return Health(tuple(problems))


def without_result(why: StoreError) -> Health:
    return Health((Problem("no-result", HealthState.CRITICAL, str(why), True),))


def _of_the_age(published: Published, warning_age: int, critical_age: int) -> Iterator[Problem]:
    age, words = published.age, published.age_in_words
    if published.is_ahead_of_clock:
        yield Problem("clock", HealthState.WARNING, f"the result is {words}; check the clock", True)
    elif age > min(warning_age, critical_age):
        state = HealthState.CRITICAL if age > critical_age else HealthState.WARNING
        yield Problem("stale", state, f"the result is stale: it is {words}", published.is_stale)


def _of_the_last_attempt(published: Published) -> Iterator[Problem]:
    attempt = last_attempt(published.connection)
    if attempt and attempt.reason:
        code, what = "failed", "the last sync failed"
        if attempt.outcome is Outcome.HELD:
            code, what = "held", "a result is held back"
        when = format_time(attempt.last_at)
        yield Problem(code, HealthState.WARNING, f"{what} ({when}): {attempt.reason}")


def _of_the_result(published: Published) -> Iterator[Problem]:
    if not published.is_whole:
        yield Problem("expired", HealthState.CRITICAL, published.run.why_not_whole, True)
    elif not published.run.counts.vrps:
        yield Problem("empty", HealthState.WARNING, "there are no VRPs")
    if expired := expired_routes(published.connection, published.now):
        covered = [
            each for each in expired if any(served_payloads.vrps(published, prefix=each.prefix))
        ]
        first, *more = covered or expired
        message = f"the VRP of the watched route {first.prefix} AS{first.asn} has expired"
        state = HealthState.CRITICAL if covered else HealthState.WARNING
        yield Problem("watch-expired", state, _and_more(message, len(more)))
    for anchor in published.run.trust_anchors:
        if anchor.points and not anchor.usable:  # without points, it has the finding `ta.unusable`
            message = f"the trust anchor {anchor.name} is unusable: its publication point failed"
            yield Problem("anchor", HealthState.WARNING, message)


def _of_the_fetches(published: Published, warning_age: int) -> Iterator[Problem]:
    """An offline run is new, but its files are as old as they were."""
    fetches = listings.fetches(published)
    if fetches and all(each.error for each in fetches):
        yield Problem("unreachable", HealthState.WARNING, "no repository answers")
    elif fetches and all(each.state == "held" for each in fetches):
        age = published.now - max(each.fetched_at or 0 for each in fetches)
        if age > warning_age and not published.run.fixed_time:
            message = f"nothing has been fetched for {format_duration(age)}"
            yield Problem("unreachable", HealthState.WARNING, message)


def _of_the_findings(published: Published) -> Iterator[Problem]:
    """One problem for each code. Publishers' troubles count only if they reach a watched route."""
    codes = [rule.code for rule in OUR_OWN | WATCHED if rule.severity is not Severity.NOTICE]
    for code, same in groupby(listings.messages_with_codes(published, codes), itemgetter(0)):
        (_, message), *more = same
        state = HealthState.CRITICAL if code == Rule.WATCH_INVALID else HealthState.WARNING
        yield Problem(code, state, _and_more(message, len(more)))


def _and_more(message: str, more: int) -> str:
    return f"{message} (and {more:,} more)" if more else message
