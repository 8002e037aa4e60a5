"""Refuses to publish when the dates that CAs have signed show that our clock is wrong.

One expired manifest says nothing about the clock, because CAs do stop. Each CA's evidence counts
for its share of the tree. So no single CA can hold up a result by misdating what it signs.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from rpvalidator.model.ca_tree import Point
from rpvalidator.model.errors import NotPublishedError
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import counted
from rpvalidator.model.times import DAY, HOUR, format_time
from rpvalidator.store.runs import Run
from rpvalidator.sync.anchors import Anchor
from rpvalidator.sync.collector.collector import Collector
from rpvalidator.sync.validator.walk import Unpublished, Walk
from rpvalidator.sync.workers.jobs import Timing

CONFIRMS_FOR = DAY  # a manifest confirms a clock that is this near to its thisUpdate

_SMALLEST_LEAP = HOUR  # sooner than this after the last result, expiries are taken as real
_FEWEST_WITNESSES = 3  # CAs needed to show that a clock is behind, if it has not gone back
_TIMING_OF = {Rule.PATH_NOT_YET_VALID.code: Timing.PREMATURE, Rule.PATH_EXPIRED.code: Timing.LAPSED}


def is_confirmed(walk: Walk, now: int) -> bool:
    """In the real RPKI, some CA signs a manifest every few seconds."""
    return abs(now - walk.signed_at) <= CONFIRMS_FOR


def check_clock(
    walk: Walk, collector: Collector, anchors: Iterable[Anchor], previous: Run | None, now: int
) -> None:
    """Refuse a result that a wrong clock has spoilt.

    Points whose repositories fail lapse by any clock. They count neither for it nor against it.
    """
    failing = (s for s in collector.sources if s.copy and collector.error_of(s.copy.address))
    unanswered = {point for source in failing for point in source.points}
    judged = {point: was for point, was in walk.unpublished.items() if point.reached}
    served = {each.name for each in previous.trust_anchors if each.usable} if previous else set()
    causes = [each.rejected.code for each in anchors if each.tal.name in served and each.rejected]
    lost_anchors = [_TIMING_OF[code] for code in causes if code in _TIMING_OF]
    evidence = _Evidence(walk.roots, lost_anchors, judged)
    premature = evidence.dated(Timing.PREMATURE)
    lapsed = [point for point in evidence.dated(Timing.LAPSED) if point not in unanswered]

    if previous and now < previous.validated_at:
        harmed = [each for each in premature if _products(each) < judged[each].products_before]
        share = evidence.share(harmed, Timing.PREMATURE)
        is_most = share > 1 / 2 or _had_most_vrps(harmed, previous)
        if is_most or (share and not evidence.outvote(premature)):
            last = format_time(previous.validated_at)
            _refuse(
                f"the last result is of {last}, and objects that it used are not valid yet", now
            )

    unusable = [point for point in premature if not point.usable]
    if len(unusable) >= _FEWEST_WITNESSES and evidence.share(unusable, Timing.PREMATURE) > 1 / 2:
        _refuse(f"the manifests of {counted(len(unusable), 'CA')} are not valid yet", now)

    if previous and now > previous.validated_at + _SMALLEST_LEAP:
        harmed = [each for each in lapsed if judged[each].products_before and not _products(each)]
        # A manifest that arrives expired is strong evidence. A stored one may simply be old.
        enough = 1 / 2 if evidence.newly_arrived(lapsed) else 3 / 4
        silent = [each for each in unanswered if each in judged and not each.usable]
        enough *= 1 - evidence.share(silent)
        is_most = evidence.share(harmed, Timing.LAPSED) > enough and not evidence.outvote(lapsed)
        if is_most or (_had_most_vrps(lapsed, previous) and not is_confirmed(walk, now)):
            _refuse("most manifests have lapsed at once, and no newer ones are current", now)


class _Evidence(NamedTuple):
    roots: Mapping[str, Point]
    lost_anchors: list[Timing]
    judged: Mapping[Point, Unpublished]

    def dated(self, timing: Timing) -> list[Point]:
        return [point for point, was in self.judged.items() if was.timing is timing]

    def outvote(self, misdated: list[Point]) -> bool:
        """Whether, of what has newly arrived, more agrees with the clock than is misdated."""
        return self.share(self.dated(Timing.RENEWED)) > self.share(self.newly_arrived(misdated))

    def newly_arrived(self, points: list[Point]) -> list[Point]:
        return [p for p in points if self.judged[p].files_before != (p.directory_id, p.version)]

    def share(self, points: list[Point], of_anchors: Timing | None = None) -> float:
        """How much of the tree lies at or below them, or below an anchor with that timing."""
        if not (points or self.lost_anchors):
            return 0
        shares = [self._below(root, set(points)) for root in self.roots.values()]
        shares += [timing is of_anchors for timing in self.lost_anchors]
        return _mean(shares) or 0

    def _below(self, point: Point, points: set[Point]) -> float | None:
        """None for a CA that gives no payloads and gave none."""
        if point in points:
            return 1
        was = self.judged.get(point)
        has_own = point.payload_count or (was and was.products_before and not point.children)
        shares = [self._below(child, points) for child in point.children]
        return _mean([*shares, 0 if has_own else None])


def _mean(shares: list[float | None]) -> float | None:
    known = [each for each in shares if each is not None]
    return sum(known) / len(known) if known else None


def _had_most_vrps(points: list[Point], previous: Run) -> bool:
    return 2 * sum(each.owed for each in points) > previous.counts.vrps


def _products(point: Point) -> int:
    return point.payload_count + len(point.children)


def _refuse(evidence: str, now: int) -> None:
    raise NotPublishedError(
        f"{evidence}; is the time really {format_time(now)}? The last result stands. If the clock "
        "is right, `rpvalidator sync --accept-drop` with the same options publishes the new one"
    )
