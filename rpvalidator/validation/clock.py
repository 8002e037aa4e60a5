"""The validation time, and the period for which a result that used that time stays true."""

from rpvalidator.model.times import NEVER


class Clock:
    """Answers questions about one instant, and notes the span that would give the same answers.

    Validation sees the time only through `before` and `after`, so no boundary can be forgotten
    when a stored result is reused, whichever way the real clock has moved.
    """

    __slots__ = ("_now", "since", "until")

    def __init__(self, now: int) -> None:
        self._now = now
        self.since = -NEVER  # the first instant with the same answers
        self.until = NEVER  # the first later instant with a different answer

    def before(self, instant: int) -> bool:
        if self._now < instant:
            if instant < self.until:
                self.until = instant
            return True
        if instant > self.since:
            self.since = instant
        return False

    def after(self, instant: int) -> bool:
        """RFC 5280 4.1.2.5: a period includes its last second."""
        return not self.before(instant + 1)
