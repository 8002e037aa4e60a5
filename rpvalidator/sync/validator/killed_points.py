"""The points whose workers were killed from outside. They are tried again after a pause.

Meanwhile they stay unjudged, as do the points for which a run has no time left.
"""

from collections.abc import Iterator

from rpvalidator.model.ca_tree import Point
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import counted
from rpvalidator.model.times import MINUTE, NEVER

_PAUSE = MINUTE


class KilledPoints:
    def __init__(self) -> None:
        self.points: set[Point] = set()
        self._pause: range | None = None

    def __iter__(self) -> Iterator[Point]:
        return (point for point in self.points if point.reached)

    @property
    def pause_ends(self) -> int:
        return self._pause.stop if self._pause else NEVER

    def add(self, point: Point) -> None:
        """The pause is to begin again."""
        self.points.add(point)
        self._pause = None

    def begin_pause(self, now: int) -> None:
        if self.points and not self._pause:
            self._pause = range(now, now + _PAUSE)

    def end_pause_if_over(self, now: int) -> None:
        if self._pause and now not in self._pause:
            self.points, self._pause = set(), None

    def why_unjudged(self, point: Point) -> Rule:
        return Rule.LOCAL_WORKER_KILLED if point in self.points else Rule.LIMIT_RUN_TIME

    def findings_about(self, unjudged: list[Point]) -> Iterator[Finding]:
        """For those that keep their last result. Each of the others has a finding of its own."""
        standing = [point for point in unjudged if point.usable]
        for rule in dict.fromkeys(map(self.why_unjudged, standing)):
            directories = [each.directory for each in standing if self.why_unjudged(each) is rule]
            what = Reason.of(rule, f"{counted(len(directories), 'point')}, such as this")
            yield Finding(what, min(directories), Action.LAST_RESULT)
