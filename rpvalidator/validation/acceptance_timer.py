"""The 30 days for which a successor key must stay verified (RFC 9691 4).

A trust anchor's manifest may last for months, so it stays valid under a clock that leaps. Time
therefore counts only in short steps, or as far as a date that the trust anchor has signed.
"""

from typing import NamedTuple

from rpvalidator.model.times import DAY, HOUR

ACCEPTANCE_PERIOD = 30 * DAY
_LONGEST_STEP = DAY + HOUR  # so that a daily sync loses no time


class AcceptanceTimer(NamedTuple):
    started_at: int
    seen_at: int  # when the successor was last verified
    uncounted: int = 0  # seconds by which the clock has leapt

    @property
    def ends_at(self) -> int:
        return self.started_at + self.uncounted + ACCEPTANCE_PERIOD

    @property
    def has_expired(self) -> bool:
        return self.seen_at >= self.ends_at

    def moved_to(self, now: int, signed_at: int) -> "AcceptanceTimer":
        """`signed_at` is the thisUpdate of the trust anchor's manifest."""
        unproved, uncounted = now - max(self.seen_at, signed_at), self.uncounted
        if now < self.seen_at:  # a leap may have been corrected
            uncounted = max(uncounted - (self.seen_at - now), 0)
        elif unproved > _LONGEST_STEP and not self.has_expired:
            uncounted += unproved
        return AcceptanceTimer(self.started_at, now, uncounted)
