"""The periods of a route: which VRPs covered it, and what began each period."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from math import inf
from typing import NamedTuple

from rpvalidator.model.errors import InputError
from rpvalidator.model.payloads import Vrp
from rpvalidator.model.resources import Prefix
from rpvalidator.model.text import counted
from rpvalidator.model.times import format_time
from rpvalidator.routes.origin import validate_origin
from rpvalidator.store.result.history import Cause, Event, cause_of, events
from rpvalidator.store.result.past import Why, blanks, history_begins
from rpvalidator.store.result.published import Published

_MOST_LISTED = 200_000  # VRPs in all periods together, since a CA can issue and change many
_CAUSES_NAMED = 3

_Triple = tuple[int, str, int]


class TooLongError(InputError):
    """The timeline would list too many VRPs."""


class Period(NamedTuple):
    start: int
    end: int | None  # the start of the next period, if there is one
    state: str | None  # an origin state, no-data or unknown; None for a prefix without an origin
    vrps: tuple[_Triple, ...] | None  # None with no-data and unknown
    cause: str | None
    cause_uri: str | None


def timeline(
    published: Published, prefix: Prefix, origin: int | None, since: int = 0
) -> list[Period]:
    """Oldest first, from the period that holds `since`."""
    begins, now = history_begins(published), published.now
    happenings = defaultdict[int, list[Event]](list, {begins: []})
    for event in events(published, prefix):
        happenings[max(event.at, begins)].append(event)
    edges = defaultdict[int, Counter[Why]](Counter)
    for first, last, reason in blanks(published, begins, now):
        edges[max(first, begins)][reason] += 1
        edges[last + 1][reason] -= 1

    served, reasons = Counter[_Triple](), Counter[Why]()  # each VRP has a count of trust anchors
    changed: dict[_Triple, Event] = {}  # since the last period with an answer
    periods: list[Period] = []
    last_why, listed = None, 0
    instants = sorted(each for each in {*happenings, *edges} if each <= max(now, begins))
    # The period that began last. Finding causes is dear, so it waits until it reaches `since`.
    waiting: tuple[int, Why | None, list[Event]] | None = None
    for instant, following in zip(instants, [*instants[1:], inf], strict=True):
        reasons.update(edges[instant])
        why = next((each for each in Why if reasons[each]), None)
        _apply(happenings[instant], served, changed)
        if instant == begins or (why and not why.means_no_data):
            changed = {vrp: each for vrp, each in changed.items() if each.at >= instant and not why}
        if instant == begins or why != last_why or (changed and not why):
            waiting = instant, last_why, [] if why else list(changed.values())
            changed, last_why = changed if why else {}, why
        if not waiting or following <= since:
            continue
        if listed > _MOST_LISTED:
            raise TooLongError(f"the VRPs of {prefix} changed too often; give a later --since")
        start, before, causes = waiting
        if why:
            state = "no-data" if why.means_no_data else "unknown"
            periods.append(Period(start, None, state, None, why.words, None))
        else:
            vrps, cause = tuple(sorted(served)), _cause(published, prefix, origin, causes, before)
            periods.append(Period(start, None, _state(prefix, origin, vrps), vrps, *cause))
        waiting, listed = None, listed + len(served)
    ends = [*(each.start for each in periods[1:]), None]
    return [each._replace(end=end) for each, end in zip(periods, ends, strict=True)]


def _apply(
    happened: Iterable[Event], served: Counter[_Triple], changed: dict[_Triple, Event]
) -> None:
    """A change that undoes an earlier one leaves neither in `changed`."""
    for event in happened:
        served[event.vrp] += 1 if event.is_served else -1
        if served[event.vrp] == event.is_served and not changed.pop(event.vrp, None):
            changed[event.vrp] = event
        if not served[event.vrp]:
            del served[event.vrp]


def _state(prefix: Prefix, origin: int | None, vrps: Iterable[_Triple]) -> str | None:
    covering = (Vrp(*each, "", 0) for each in vrps)
    return None if origin is None else validate_origin(prefix.length, origin, covering).state


def _cause(
    published: Published,
    prefix: Prefix,
    origin: int | None,
    changes: list[Event],
    before: Why | None,
) -> tuple[str | None, str | None]:
    """A VRP that matches the route comes first, and then losses."""
    changes.sort(key=lambda each: (_state(prefix, origin, [each.vrp]) != "valid", each.is_served))
    causes = [cause_of(published, each) for each in changes[:_CAUSES_NAMED]]
    if more := len(changes[_CAUSES_NAMED:]):
        causes.append(Cause(f"{counted(more, 'more VRP')} changed", None))
    if before:
        resumed = (
            "there was a whole result again" if before.means_no_data else "the history resumes"
        )
        causes.insert(0, Cause(resumed, None))
    uris = (each.uri for each in causes if each.uri)
    return "; ".join(each.text for each in causes) or "the history begins", next(uris, None)


def period_record(period: Period) -> Mapping[str, object]:
    start, end, state, vrps, cause, cause_uri = period
    listed = [{"asn": asn, "prefix": prefix, "maxLength": most} for asn, prefix, most in vrps or ()]
    return {
        "from": format_time(start),
        "until": end and format_time(end),
        **({"state": state} if state else {}),
        "vrps": None if vrps is None else listed,
        "cause": cause,
        "cause_uri": cause_uri,
    }
