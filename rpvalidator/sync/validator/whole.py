"""The one rule for whether a result is whole.

A missing VRP is not neutral. A provider's VRP without its customer's makes a good route invalid.
So a result is neither published nor used once our own faults cost it a hundredth of its VRPs.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from math import inf

from rpvalidator.model.ca_tree import Point
from rpvalidator.model.times import NEVER, format_time
from rpvalidator.store.runs import REPAIRED, LastCounts, Run
from rpvalidator.sync.collector.collector import Collector
from rpvalidator.sync.collector.fair_tries import FairTries
from rpvalidator.sync.validator.clock_check import is_confirmed
from rpvalidator.sync.validator.walk import Walk

_MAY_LACK = 1 / 100


def whole_until(
    roots: Iterable[Point], excused_until: Callable[[Point], int], missing: float = 0
) -> int:
    """The last instant at which the result is whole.

    A lapse at a point is its CA's own fault up to `excused_until`. That is 0 if the point has not
    had a fair try. `missing` counts other VRPs that the result lacks through our fault.
    """
    lapsing = Counter[int]()  # VRPs, by the last instant at which they are served
    pending = [(root, NEVER) for root in roots]
    while pending:
        point, end = pending.pop()
        excused = excused_until(point)
        end = min(end, max(min(point.not_after, point.crl_expires), excused))
        lapsing[end] += point.vrp_count
        if not excused:
            lapsing[0] += point.owed
        pending += [(child, end) for child in point.children]

    allowed = _MAY_LACK * lapsing.total()
    if missing > allowed:
        return 0
    for end in sorted(lapsing):
        missing += lapsing[end]
        if missing > allowed:
            return end
    return NEVER


class Wholeness:
    """Puts that question about the walk as it stands, after the result that was last published."""

    def __init__(
        self,
        anchors: Collection[str],
        walk: Walk,
        collector: Collector,
        tries: FairTries,
        previous: Run | None,
        last_counts: LastCounts | None,
    ) -> None:
        self._anchors, self._walk, self._collector, self._tries = anchors, walk, collector, tries
        self._last_counts = last_counts
        self._is_rebuilt = previous is None or previous.fingerprint == REPAIRED
        reports = previous.trust_anchors if previous else ()
        self._given_up = {anchor.name for anchor in reports if not anchor.usable}
        roots = (each for each in walk.tree if each.parent_id is None and each.expires is not None)
        self._served = {root for root in roots if root.usable}

    def has_had_a_fair_try(self, now: int) -> Callable[[Point], bool]:
        """A point that is cut by a limit has no repository to wait for."""
        fair = {None, *self._tries.sources(is_clock_confirmed=is_confirmed(self._walk, now))}
        waiting, source_of = set(self._walk.unjudged()), self._collector.sources.wanted_by.get
        return lambda point: point.reached and point not in waiting and source_of(point) in fair

    def whole_until(
        self, now: int, is_tried: Callable[[Point], bool] | None, *, has_time: bool
    ) -> int:
        """Until the next sync is due, a lapse at a point that we have tried is its CA's fault.

        Without `is_tried`, the operator has accepted all that the result lacks.
        """
        roots, excused = self._walk.roots.values(), now + self._tries.next_sync_within
        if is_tried is None:
            return whole_until(roots, lambda point: excused)
        if not all(point.usable for point in self._walk.killed):  # it may lack any number
            return 0
        missing = sum(self._missing(name, now, is_tried, has_time) for name in self._anchors)
        if missing == inf:  # the tree need not be read
            return 0
        missing += self._walk.moves.vrps_under_way(is_tried)
        return whole_until(roots, lambda point: excused if is_tried(point) else 0, missing)

    def _missing(
        self, name: str, now: int, is_tried: Callable[[Point], bool], has_time: bool
    ) -> float:
        """The VRPs of a trust anchor's points that have never had a result, through our fault.

        Their number is unknown. What the anchor had in the last result stands in for it.
        """
        walk, collector, root = self._walk, self._collector, self._walk.roots.get(name)
        points = root.subtree if root else tuple
        before = self._last_counts.by_anchor.get(name, 0) if self._last_counts else 0

        if root not in self._served:
            if name in self._given_up and not (root and root.usable):
                return 0
            # The anchor is new, has a new key, or has come back. It joins the result in one piece.
            is_judging = any(each.ta == name and not each.usable for each in walk.unjudged())
            if (
                is_judging
                or collector.is_anchor_coming(name)
                or not all(each.usable or is_tried(each) for each in points())
            ):
                return inf if has_time and (is_judging or collector.can_fetch) else before

        # Damage may have cost the copy that would have stood in for a failing server.
        if self._is_rebuilt and self._last_counts and now <= self._last_counts.whole_until:
            sources = map(collector.sources.wanted_by.get, points())
            if root is None or any(source and source.copy is None for source in sources):
                return max(before - sum(each.vrp_count for each in points()), 0)
        return 0


def why_not_whole(collector: Collector, walk: Walk, now: int) -> str:
    if any(walk.killed):
        cause = "worker processes were killed; check the memory"
    elif walk.is_judging:
        cause = "there was no time to validate every publication point"
    elif collector.nothing_answers:
        cause = "no repository could be fetched; check the network"
    elif not collector.wanted:
        cause = "stored copies have lapsed; sync without --offline"
    else:
        errors = ((each.uri, collector.error_of(each)) for each in sorted(collector.wanted))
        failed = next((f" ({uri}: {error.message})" for uri, error in errors if error), "")
        cause = (
            f"not every repository had a fair try{failed}; check the network, and that today is "
            f"really {format_time(now)[:10]}"
        )
    return (
        "the result could lack over a hundredth of the VRPs, so good routes would be invalid: "
        f"{cause}. `rpvalidator sync --accept-drop` publishes it anyway"
    )
